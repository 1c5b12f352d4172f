"""What is traced and compiled again, and what is kept."""

import concurrent.futures
import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl, close, new_process

import jqn
from jqn.execution import cache

START = np.array([-1.2, 1.0])
TARGET = 0.0


def test_a_call_traces_the_value_once_and_settings_compile_nothing(compilations):
    traces = []

    def fun(x, shift):
        traces.append(x)
        return jnp.sum(jnp.arctan(x - shift) ** 2)

    jqn.minimize(fun, [0.0, 1.0], 0.5, gtol=1e-6, maxiter=50, method=jqn.Huang(1.0, 0.5))
    compilations.clear()
    run = jqn.minimize(fun, np.ones(2), 0.7, gtol=1e-9, maxiter=60, method=jqn.Huang(1.1, 0.7))
    assert (len(traces), compilations) == (2, [])
    close(run.x, 0.7)
    # Once in the descent, once for products with the Hessian, and in each of the two probes.
    assert jax.jit(lambda x: jqn.minimize(fun, x, 0.5)).lower(START).as_text().count("atan") <= 4


def test_a_jitted_objective_is_not_traced_again():
    traces = []
    fun = jax.jit(lambda x, shift: traces.append(x) or bowl(x - shift))
    for shift in (1.0, 2.0):
        close(jqn.minimize(fun, START, shift).x, [3 + shift, shift - 1])
    assert len(traces) == 1


def near_the_global(x):
    return jnp.sum((x - TARGET) ** 2)


def in_a_scan(x):
    return jax.lax.scan(lambda total, v: (total + (v - TARGET) ** 2, None), 0.0, x)[0]


@jax.custom_vjp
def only_its_gradient_knows(x):
    return jnp.sum(0 * x)


only_its_gradient_knows.defvjp(lambda x: (jnp.sum(0 * x), x), lambda x, g: (g * (x - TARGET),))


@pytest.mark.parametrize("fun", [near_the_global, in_a_scan])
@pytest.mark.sampled(2)
def test_a_changed_global_is_seen(fun, monkeypatch):
    for value in (1, 2.0, np.array([3.0, 3.0])[0]):
        monkeypatch.setitem(globals(), "TARGET", value)
        close(jqn.minimize(fun, START).x, value)
        close(jqn.compat.minimize(fun, START, method="BFGS").x, value, 1e-5)
        close(jqn.minimize_batch(fun, START[None]).x, value)


def test_a_global_that_only_a_derivative_rule_reads_is_seen(monkeypatch):
    for value in (1.0, 2.0):
        monkeypatch.setitem(globals(), "TARGET", value)
        close(jqn.minimize(only_its_gradient_knows, START, maxiter=0).jac, START - value)


def test_a_changed_setting_of_jax_is_seen():
    def draw(key):
        return jax.random.normal(key, (3,))

    key, found = jax.random.key(0), []
    for choice in (True, False):
        with jax.threefry_partitionable(choice):
            found.append(jqn.minimize(lambda x, k: jnp.sum((x - draw(k)) ** 2), np.ones(3), key).x)
            close(found[-1], draw(key))
    assert not np.allclose(*found)


def test_a_changed_object_is_seen_and_not_kept(compilations):
    @dataclasses.dataclass
    class Model:
        shift: np.ndarray

        def __call__(self, x):
            return bowl(x - self.shift)

    model = Model(np.zeros(2))
    close(jqn.minimize(model.__call__, START).x, [3, -1])
    compilations.clear()
    model.shift[0] = 1
    close(jqn.minimize(model, START).x, [4, -1])
    model.shift = np.ones(2)
    close(jqn.minimize(lambda x, model: model(x), START, model).x, [4, 0])
    assert compilations == []
    references = weakref.ref(model), weakref.ref(model.shift)
    del model
    gc.collect()
    assert references[0]() is None


@pytest.mark.parametrize(
    "make",
    [
        lambda v: lambda x: bowl(x - np.full(2, v)),
        lambda v: lambda x: bowl(x - v),
        lambda v: jax.jit(lambda x: bowl(x - np.full(2, v))),
        lambda v: jax.tree_util.Partial(lambda shift, x: bowl(x - shift), v),
        lambda v: lambda x: bowl(x - v) + jax.nn.relu(x[0] - 99),
    ],
    ids=["array", "float", "jit", "pytree", "library rule"],
)
def test_fresh_closures_share_a_compilation(make, compilations):
    jqn.minimize(make(0.5), START)
    compilations.clear()
    for shift in (1.0, 2.0, 3.0):
        close(jqn.minimize(make(shift), START).x, [3 + shift, shift - 1])
    assert compilations == []


def test_fresh_callbacks_share_a_compilation_and_each_is_called(compilations):
    jqn.minimize(bowl, START, callback=lambda _: None)
    compilations.clear()
    for seen in ([], []):
        run = jqn.minimize(bowl, START, callback=lambda it, seen=seen: seen.append(it.nit))
        assert seen == list(range(1, int(run.nit) + 1))
    assert compilations == []


def test_an_attribute_of_a_users_method_is_seen():
    class Damped(jqn.QuasiNewton):
        def update(self, H, secant):
            return self.share * H

    method = Damped()
    for method.share in (0.5, 0.25):
        run = jqn.minimize(bowl, START, method=method, hess_inv0=1.0, maxiter=1)
        close(run.hess_inv, method.share * np.eye(2))


@pytest.mark.long
def test_the_cache_is_bounded_and_safe_from_threads(monkeypatch):
    monkeypatch.setattr(cache, "CAPACITY", 2)

    def solve(k):
        return jqn.minimize(lambda x: jnp.sum((x - k) ** 2), np.zeros(1 + k % 3)).x[0]

    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        close(list(threads.map(solve, range(8))), range(8))
    assert len(cache._ENTRIES) == 2


@pytest.mark.long
def test_a_second_process_hits_the_persistent_cache(tmp_path):
    code = f"""
        jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
        jqn.minimize(lambda x: jnp.cosh(x - 1), 0.0)
        jqn.minimize_batch(lambda x: jnp.cosh(x - 1), np.zeros(9))
        print(*(sum(v.endswith(kind) for v in events) for kind in ("cache_hits", "cache_misses")))
    """
    hits, misses = map(int, new_process(code).split())
    assert (hits, misses >= 2) == (0, True)
    assert list(map(int, new_process(code).split())) == [misses, 0]


def test_a_mutable_argument_is_read_afresh():
    class Target:
        value = 0.0

    def fun(x, target):
        return (x - target.value) ** 2

    target = Target()
    for target.value in (1.0, 2.0):
        close(jqn.minimize(fun, 0.0, target).x, target.value)


@pytest.mark.long
def test_no_objective_or_tracer_is_kept_alive():
    with jax.checking_leaks():
        close(jax.jit(lambda a: jqn.minimize(lambda x: (x - a) ** 2, 0.0).x)(2.0), 2)

    def fun(x):
        return x**2

    jqn.minimize(fun, 1.0)
    reference = weakref.ref(fun)
    del fun
    gc.collect()
    assert reference() is None
