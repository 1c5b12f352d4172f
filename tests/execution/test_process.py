"""Compiled programs are never stale and never needless, on any thread."""

import concurrent.futures
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl, close, forget_programs, new_process, rosenbrock

import jqn


def test_a_derivative_rule_that_closes_over_data():
    def by_gradient(centre):
        @jax.custom_gradient
        def loss(x):
            return jnp.zeros(()) + x @ x * 0, lambda g: g * 2 * (x - centre)

        return loss

    def by_jvp(centre):
        loss = jax.custom_jvp(lambda x: 0 * x[0])
        loss.defjvp(lambda x, dx: (0 * x[0][0], 2 * (x[0] - centre) @ dx[0]))
        return loss

    for make in (by_gradient, by_jvp):
        for centre in np.array([[1.0, 2], [3, 5]]):
            close(jqn.minimize(make(centre), [0, 0], gtol=1e-9, verify=False).x, centre)


@pytest.mark.parametrize("mode", ["forward", "reverse", "under jit"])
@pytest.mark.sampled(3)
def test_a_derivative_rule_that_only_an_argument_passes_through(mode, compilations):
    def slope(k):
        forward, reverse = jax.custom_jvp(lambda a: a), jax.custom_vjp(lambda a: a)
        forward.defjvp(lambda a, da: (a[0], k * da[0]))
        reverse.defvjp(lambda a: (a, None), lambda _, g: (k * g,))
        same = reverse if mode == "reverse" else forward
        grad = jax.grad(lambda a: jqn.minimize(lambda x, a: (x - same(a)) ** 2, 0.0, a).x)
        return (jax.jit(grad) if mode == "under jit" else grad)(2.0)

    close([slope(1.0), slope(-1.0)], [1, -1])
    compilations.clear()
    close(slope(1.0), 1)
    assert len(compilations) == (mode == "under jit")


def test_a_callback_that_reads_a_loops_variable():
    def solve_both():
        found = []
        for centre in (1.0, 2.0):

            def on_host(x):
                return (x - centre) ** 2, 2 * (x - centre)  # noqa: B023

            def loss(x):
                return jax.pure_callback(on_host, (x, x), x)

            found.append(float(jqn.minimize(loss, 0.0, value_and_grad=True, gtol=1e-9).x))
        return found

    close(solve_both() + solve_both(), [1, 2, 1, 2])


def test_a_new_side_of_a_constraint_compiles_nothing(compilations):
    for side in (1.5, 1.0):
        compilations.clear()
        run = jqn.minimize(bowl, [0, 0], constraints=jqn.Constraint(jnp.sum, upper=side))
        close(np.sum(np.asarray(run.x)), side)
    assert not compilations


def test_threads_share_one_compilation(compilations):
    def solve(_):
        return jqn.minimize(rosenbrock, np.zeros(7)).x

    counts = []
    for threads in (1, 1, 4):
        forget_programs()
        compilations.clear()
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            close(list(pool.map(solve, range(threads))), 1)
        counts.append(len(compilations))
    assert counts[2] < 2 * counts[1]


@pytest.mark.parametrize(
    ("call", "shape"), [(jqn.minimize, 1), (jqn.minimize, 70), (jqn.minimize_batch, (9, 1))]
)
def test_a_run_that_stalls_short_of_its_tolerance_compiles_nothing(call, shape, compilations):
    def loss(x, kink):
        return jnp.sum(jnp.cosh(x - 0.3) + kink * abs(x - 0.3))

    def solve(kink):
        return jax.device_get(call(loss, np.full(shape, 2.0), kink, gtol=1e-4))

    first = solve(0.0)
    assert np.all(first.status == jqn.Status.GTOL)
    compilations.clear()
    assert np.all(solve(1.0).status > jqn.Status.GTOL)
    assert not compilations
    close(solve(0.0).x, first.x, 1e-14)


def test_a_thread_that_outlives_the_main_one():
    printed = new_process(
        """
        import threading

        def late():
            threading.main_thread().join()
            print(float(jqn.minimize_batch(jnp.cosh, np.ones(9)).fun.sum()))

        threading.Thread(target=late).start()
        """
    )
    assert float(printed) == 9


def test_a_pallas_kernel_in_the_objective():
    pallas = pytest.importorskip("jax.experimental.pallas")

    def kernel(x, out):
        out[...] = x[...] - 2

    def loss(x):
        gaps = pallas.pallas_call(kernel, jax.ShapeDtypeStruct(x.shape, x.dtype), interpret=True)(x)
        return gaps @ gaps / 2, gaps

    close(jqn.minimize(loss, np.zeros(4), value_and_grad=True).x, 2)


@pytest.mark.usefixtures("optimised")
def test_a_loop_that_carries_a_long_array():
    def loss(x):
        first = 0, jnp.full(32768, jax.lax.stop_gradient(x))
        rows = jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.cos(c[1])), first)[1]
        return (x - 2) ** 2 + 0 * rows[5]

    close(jqn.minimize(loss, 0.0).x, 2)


def test_the_ftol_of_compat_is_absolute():
    method = "l-bfgs-experimental-do-not-rely-on-this"
    run = jqn.compat.minimize(
        lambda x: rosenbrock(x) + 1e6, np.array([-1.2, 1]), method=method, options={"ftol": 1e-6}
    )
    assert run.fun - 1e6 < 1e-4


def test_advice_that_works():
    with pytest.raises(TypeError, match="nearest names are '"):
        jqn.minimize(bowl, [0, 0], iterations=5)
    with pytest.raises(ValueError, match="x_batched=True"):
        jqn.curve_fit(lambda t, a: a * t, np.ones((4, 5)), np.ones((4, 5)), batched=True)


def test_a_run_that_stalls_before_its_tolerance_reports_each_step_once():
    seen = []
    run = jqn.minimize(lambda x: jnp.cosh(x) + abs(x - 0.3), 2.0, gtol=1e-9, callback=seen.append)
    assert [int(iterate.nit) for iterate in seen] == list(range(1, int(run.nit) + 1))


@pytest.mark.usefixtures("either_path")
def test_a_stall_on_any_thread_leaves_the_other_runs_as_they_were(capsys):
    def loss(x, kink):
        return jnp.cosh(x - 0.3) + kink * abs(x - 0.3)

    kinks = 1.0 * (np.arange(400) % 200 == 199)
    forget_programs()
    runs = jqn.minimize_batch(loss, np.full(400, 2.0), kinks, args_axes=0, gtol=1e-6, progress=True)
    assert np.array_equal(runs.status == jqn.Status.GTOL, kinks == 0)
    counts = list(map(int, re.findall(r"(\d+)/400", capsys.readouterr().err)))
    assert counts == sorted(set(counts))
    assert counts[-1] == 400


def test_a_run_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        close(jqn.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(70)).x, 1, 1e-6)


def test_a_failed_compilation_is_tried_again(monkeypatch):
    def refuse(*_):
        raise MemoryError

    forget_programs()
    with monkeypatch.context() as patch, pytest.raises(MemoryError):  # noqa: PT012
        patch.setattr(jax.stages.Lowered, "compile", refuse)
        jqn.minimize(bowl, [0, 0])
    close(jqn.minimize(bowl, [0, 0]).x, [3, -1])
