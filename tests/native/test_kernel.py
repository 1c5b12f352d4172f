"""What a kernel promises beyond its results: the same bits anywhere, an end, and bounded needs."""

import concurrent.futures
import gc
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from native.random_programs import kernel_for, mismatches
from support import new_process

from jqn.native.kernel import Signals
from jqn.native.operators import Unsupported

both_modes = pytest.mark.parametrize("in_turn", [False, True], ids=["side by side", "in turn"])
# Only a fault makes a test wait for this long.
PATIENCE = 300


def rows_of(function, *arrays, in_turn=False):
    """The kernel for a row of each array."""
    types = [jax.ShapeDtypeStruct(v.shape[1:], v.dtype) for v in arrays]
    return kernel_for(function, types, [(0,)] * len(arrays), 1, in_turn)


def call(kernel, *arrays, workers=1):
    found = jax.jit(lambda *given: kernel(given, arrays[0].shape[:1], workers))(*arrays)
    return [np.asarray(v) for v in found]


def in_the_background(function):
    """A future whose thread cannot keep the process alive."""
    future = concurrent.futures.Future()

    def run():
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def descent(x, A):
    """It rounds at every step, and each run takes its own branches and number of steps."""

    def value(x):
        return jnp.sum(jnp.log1p((A @ x) ** 2)) + 0.1 * jnp.sum(jnp.sin(x)) + 1e-3 * x @ x

    def step(state):
        k, x, rate = state
        trial = x - rate * jax.grad(value)(x)
        x, rate = lax.cond(
            value(trial) < value(x), lambda: (trial, rate * 1.3), lambda: (x, rate / 3)
        )
        return k + 1, x, rate

    first, most = (0, x, jnp.ones((), x.dtype)), 10 + 10 * abs(A[0, 0])
    return lax.while_loop(lambda state: (state[0] < most) & (state[2] > 0.02), step, first)


@pytest.fixture(
    scope="module",
    params=[(3, "float32", False), (13, "float64", False), (13, "float32", True)],
    ids=["in registers", "in buffers", "in turn"],
)
def descents(request):
    """A kernel, its arrays for 101 runs, and its results."""
    n, dtype, in_turn = request.param
    rng = np.random.default_rng(0)
    arrays = [rng.normal(size=(101, *shape)).astype(dtype) for shape in [(n,), (n, n)]]
    # A sine takes another way for a large argument, which its neighbours must not notice.
    arrays[0][::7] *= 1e9
    kernel = rows_of(descent, *arrays, in_turn=in_turn)
    results = call(kernel, *arrays)
    assert len(set(results[0])) > 3
    return kernel, arrays, results


def assert_same_bits(actual, expected, rows=slice(None)):
    assert [v.tobytes() for v in actual] == [v[rows].tobytes() for v in expected]


def test_a_run_gives_the_same_bits_at_any_place_in_a_batch_of_any_length(descents):
    kernel, arrays, results = descents
    rng = np.random.default_rng(1)
    for length in 0, 1, 2, 7, 8, 9, 15, 16, 17, 33, 500:
        rows = rng.integers(101, size=length)
        assert_same_bits(call(kernel, *(v[rows] for v in arrays)), results, rows)


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e-40])
def test_a_run_gives_the_same_bits_beside_runs_that_fail(descents, poison):
    kernel, arrays, results = descents
    kept = np.random.default_rng(2).random(101) < 0.3
    spoiled = [v.copy() for v in arrays]
    for array in spoiled:
        array[~kept] = poison
    assert_same_bits([v[kept] for v in call(kernel, *spoiled)], results, kept)


@pytest.mark.parametrize("workers", [2, 3, 64])
def test_a_run_gives_the_same_bits_with_any_number_of_workers(descents, workers):
    kernel, arrays, results = descents
    rows = np.arange(5003) % 101
    assert_same_bits(call(kernel, *(v[rows] for v in arrays), workers=workers), results, rows)


def test_threads_that_call_at_once_all_finish(descents):
    kernel, arrays, results = descents
    compiled, ready = jax.jit(lambda *given: kernel(given, (101,), 4)), threading.Barrier(8)

    def calls(seed):
        ready.wait()
        for rows in np.random.default_rng(seed).integers(101, size=(25, 101)):
            found = compiled(*(v[rows] for v in arrays))
            assert_same_bits([np.asarray(v) for v in found], results, rows)
        return seed

    futures = [in_the_background(lambda seed=seed: calls(seed)) for seed in range(8)]
    assert [future.result(PATIENCE) for future in futures] == list(range(8))


def test_threads_that_compile_at_once_get_their_own_code():
    x = np.arange(5.0)

    def scaled(factor):
        return call(rows_of(lambda v: v * factor, x), x)[0]

    factors = [3, 3, 3, 5, 7, 11]
    futures = [in_the_background(lambda factor=factor: scaled(factor)) for factor in factors]
    np.testing.assert_array_equal([v.result(PATIENCE) for v in futures], np.outer(factors, x))


@both_modes
def test_each_array_has_its_own_axes_of_a_batch(in_turn):
    batch, axes = (3, 5, 7), [(0, 1, 2), (0, 2), (1,), (2,), ()]
    rng = np.random.default_rng(0)
    arrays = [rng.integers(99, size=(*(batch[k] for k in own), 11)) for own in axes]
    types = [jax.ShapeDtypeStruct((11,), int)] * len(axes)
    kernel = kernel_for(lambda *rows: jnp.stack(rows), types, axes, 3, in_turn)
    (found,) = jax.jit(lambda: kernel(arrays, batch, 2))()
    for k, (array, own) in enumerate(zip(arrays, axes, strict=True)):
        expected = np.expand_dims(array, [axis for axis in range(3) if axis not in own])
        np.testing.assert_array_equal(found[..., k, :], np.broadcast_to(expected, (*batch, 11)))


# Stopping


def endless(x):
    """For a positive x."""
    return lax.while_loop(lambda v: v > 0, lambda v: v % 5 + 1, x)


ENDLESS = {
    "alone": endless,
    "in a loop": lambda x: lax.while_loop(lambda v: v > 0, lambda v: endless(v) + 1, x),
    "in a scan": lambda x: lax.scan(lambda v, _: (endless(v), None), x, length=3)[0],
    "in every lane": lambda x: lax.cond(x > 0, lambda: endless(1), lambda: 0),
}


@both_modes
@pytest.mark.parametrize("name", ENDLESS)
def test_a_signal_ends_an_endless_loop(name, in_turn):
    x = (np.arange(200) >= 64).astype(int)
    kernel, signals = rows_of(ENDLESS[name], x, in_turn=in_turn), Signals()
    compiled = jax.jit(lambda x, words: kernel([x], x.shape, 2, words))
    future = in_the_background(lambda: np.asarray(compiled(x, signals.array)[0]))
    try:
        deadline = time.monotonic() + PATIENCE
        while signals.runs_done < 60 and not future.done() and time.monotonic() < deadline:
            time.sleep(0.005)
        assert signals.runs_done >= 60
        assert not future.done()
    finally:
        signals.stop()
    assert future.result(PATIENCE).shape == x.shape


@both_modes
def test_a_loop_that_is_endless_only_where_no_run_enters_it_ends(in_turn):
    x = np.arange(-20, 20)
    kernel = rows_of(lambda x: lax.cond(x > 0, lambda: x, lambda: endless(x)), x, in_turn=in_turn)
    np.testing.assert_array_equal(in_the_background(lambda: call(kernel, x)).result(PATIENCE), [x])


def test_the_signals_count_every_run(descents):
    kernel, arrays, _ = descents
    signals = Signals()
    jax.block_until_ready(jax.jit(lambda words: kernel(arrays, (101,), 3, words))(signals.array))
    assert signals.runs_done == 101


# Other processes

_TWICE = """
    import hashlib, sys
    sys.path.insert(0, "tests")
    from native.random_programs import generate, kernel_for
    from jqn.native.kernel import Signals

    hits = []
    jax.monitoring.register_event_listener(lambda event, **_: hits.append("cache_hits" in event))
    for seed in range(6):
        program = generate(seed)
        types = [jax.ShapeDtypeStruct(*kind) for kind in program.types]
        kernel = kernel_for(program.function(), types, [(0,)] * len(types), 1, seed % 3 == 0)
        arrays, signals = [np.ones((5, *v.shape), v.dtype) for v in types], Signals()
        compiled = jax.jit(lambda arrays, words: kernel(arrays, (5,), 2, words))
        text = compiled.lower(arrays, signals.array).as_text()
        found = b"".join(np.asarray(v).tobytes() for v in compiled(arrays, signals.array))
        print(kernel.name, hashlib.sha256(text.encode() + found).hexdigest(), signals.runs_done)
    print(sum(hits))
"""


def test_another_process_writes_the_same_program_and_finds_it_in_the_cache(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_ENABLE_X64": "1",
        "JAX_PLATFORMS": "cpu",
    }
    first, second = (new_process(_TWICE, PYTHONHASHSEED=k, **settings).splitlines() for k in "12")
    assert first[:-1] == second[:-1]
    assert int(second[-1]) - int(first[-1]) >= 6


# Deep and wide programs


def repeated(step, count):
    def function(x):
        for _ in range(count):
            x = step(x)
        return x

    return function


def nested(wrap, depth):
    """Each level is traced before the next, so that JAX itself does not recurse."""
    function = jax.jit(lambda x: x + 1)
    for _ in range(depth):
        function = jax.jit(wrap(function))
        function.trace(jax.ShapeDtypeStruct((9,), "int32"))
    return function


CHAINS = {
    "sums": repeated(lambda x: x * 3 + 1, 600),
    # Each node reads the last one twice, which a walk over all paths would never finish.
    "squares": repeated(lambda x: x * x, 100),
    "squares and views": repeated(lambda x: (x * x)[::-1], 100),
    "updates": repeated(lambda x: lax.dynamic_update_slice(x, x[:2] + 1, (x[3] & 7,)), 50),
    "gathers": repeated(lambda x: x.at[np.arange(9) * 2 % 9].get(mode="clip"), 40),
}


@pytest.mark.parametrize("name", CHAINS)
def test_a_long_chain_runs(name):
    assert not mismatches(CHAINS[name], [((9,), "int32")], varying=[True])


NESTS = {
    "calls": lambda inner: lambda x: inner(x),
    "branches": lambda inner: lambda x: lax.cond(x[0] >= 0, inner, lambda x: x, x),
    "loops": lambda inner: lambda x: lax.while_loop(lambda x: x[0] < 1, inner, x),
}


@pytest.mark.parametrize("name", NESTS)
@pytest.mark.parametrize("depth", [30, 600])
def test_a_deep_nest_runs_or_is_left_to_xla(name, depth):
    x = np.zeros((3, 9), np.int32)
    try:
        found = call(rows_of(nested(NESTS[name], depth), x), x)[0]
    except Unsupported:
        found = None
    assert (found is None and depth > 30) or np.array_equal(found, x + 1)


def widely(count):
    """So many scalars live at once that most of them lie on the stack."""

    def function(x):
        def step(_, state):
            return [a + b for a, b in zip(state, [*state[1:], state[0]], strict=True)]

        return sum(lax.fori_loop(0, x, step, [x + k for k in range(count)]))

    return function


def test_a_wide_program_runs_on_the_threads_of_xla():
    x = np.arange(3000) % 4
    (found,) = call(rows_of(widely(500), x), x, workers=4)
    np.testing.assert_array_equal(found, (500 * x + sum(range(500))) * 2**x)


def test_arrays_far_larger_than_a_stack_lie_elsewhere():
    def function(x):
        whole = lax.fori_loop(0, x, lambda k, v: v.at[k].set(x), jnp.ones(200_000, int))
        return whole.sum()

    x = np.arange(40)
    kernel = rows_of(function, x)
    assert kernel.scratch_bytes > 2**22
    np.testing.assert_array_equal(call(kernel, x, workers=3)[0], 200_000 + x * (x - 1))


def test_a_program_of_too_many_instructions_is_left_to_xla(monkeypatch):
    monkeypatch.setattr("jqn.native.llvm.code.MOST_INSTRUCTIONS", 1000)
    with pytest.raises(Unsupported, match="over 1,000 instructions"):
        rows_of(widely(500), np.arange(3))


@pytest.mark.long
@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="it reads Linux's /proc")
def test_memory_stays_level_but_for_the_machine_code():
    arrays, function = [np.ones((1, 3)), np.ones((1, 3, 3))], jax.jit(descent)

    def resident_after(numbers):
        names = set()
        for k in numbers:
            names.add(rows_of(lambda x, A, k=k: function(x + k, A), *arrays).name)
            # The suite collects so seldom that the cycles of dead graphs would look like a leak.
            gc.collect(1)
        assert len(names) == len(numbers)
        gc.collect()
        kilobytes = Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0]
        return int(kilobytes)

    before = resident_after(range(1, 31))
    each = (resident_after(range(31, 231)) - before) / 200
    print(f"{each:.0f} kB for each program")
    assert each < 100
