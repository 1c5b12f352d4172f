"""No workload of the benchmarks falls from the native back end unnoticed."""

import functools

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, forget_programs, rosenbrock

import jqn
from benchmarks.problems.applications import MAKERS
from benchmarks.problems.curves import CURVES, SPOT
from benchmarks.problems.functions import speed_workloads


@pytest.fixture
def plans_of(back_ends):
    def of(ways, *inputs):
        """The first way is called, and the others are only lowered."""
        forget_programs()
        ways[0](*inputs)
        for way in ways[1:]:
            jax.jit(way).lower(*inputs)
        return back_ends()

    return of


def four_ways(one, many):
    mesh = jax.sharding.Mesh(jax.devices(), "starts")
    return [many, many, jax.vmap(one), functools.partial(many, mesh=mesh)]


@pytest.mark.sampled(3)
@pytest.mark.parametrize("workload", speed_workloads(), ids=lambda workload: workload.name)
def test_test_functions(workload, plans_of):
    fun = jax.jit(workload.fun)
    ways = four_ways(*(functools.partial(f, fun) for f in (jqn.minimize, jqn.minimize_batch)))
    assert plans_of(ways, workload.starts[:6]) == {"native"}


@pytest.mark.sampled(3)
@pytest.mark.parametrize("make", MAKERS, ids=lambda make: make.__name__)
def test_applications(make, plans_of):
    app = make(np.random.default_rng(0)).cast("float64", 6)
    ways = four_ways(
        lambda x0, row: jqn.minimize(app.fun, x0, (row,)),
        lambda x0s, rows, **mesh: jqn.minimize_batch(app.fun, x0s, (rows,), args_axes=0, **mesh),
    )
    assert plans_of(ways, app.starts, app.data) == {"native"}


@pytest.mark.sampled(3)
@pytest.mark.parametrize("curve", [*CURVES, SPOT], ids=lambda curve: curve.name)
def test_curve_fits(curve, plans_of):
    fit = functools.partial(
        jqn.curve_fit, functools.partial(curve.model, jnp), curve.t, p0=curve.p0
    )
    ways = four_ways(fit, functools.partial(fit, batched=True))
    assert plans_of(ways, curve.simulate(6)[1]) == {"native"}


@pytest.mark.parametrize(
    "options",
    [
        *({"method": name} for name in METHODS),
        {"bounds": jqn.Bounds(-2, 0.5)},
        {"l1": 0.1},
        {"constraints": jqn.Constraint(lambda x: x @ x, upper=1)},
    ],
    ids=lambda options: options.get("method", next(iter(options))),
)
@pytest.mark.sampled(3)
def test_every_kind_of_problem(options, plans_of):
    ways = (functools.partial(f, rosenbrock, **options) for f in (jqn.minimize, jqn.minimize_batch))
    assert plans_of(four_ways(*ways)[:2], np.zeros((6, 3))) == {"native"}


def test_errors_and_profiles(back_ends, caplog):
    t = np.linspace(0, 1, 9)
    jqn.curve_fit(lambda t, a, b: a + b * t, t, t**2, method="bfgs", intervals=0.9)
    assert all(f"takes {name}" in caplog.text for name in ("what follows each", "the profiles"))
    assert back_ends() == {"native"}


def test_the_log_says_why_xla_takes_a_call(back_ends, caplog, monkeypatch):
    def solve(fun):
        return jax.jit(lambda x: jqn.minimize(fun, x).x)

    solve(lambda x: jnp.sum(jnp.fft.fft(x).real ** 2)).lower(np.ones(3))
    jax.export.export(solve(rosenbrock))(np.ones(3))
    solve(rosenbrock).lower(np.ones(900))
    monkeypatch.setenv("JQN_NATIVE", "0")
    solve(rosenbrock).lower(np.ones(3))
    for reason in ("primitive fft", "is exported", "an array of 810,000", "JQN_NATIVE is 0"):
        assert reason in caplog.text
    assert back_ends() == {"XLA"}
