"""Basin hopping, what a search reports of its minima, and the restarts of a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jqn
from benchmarks.suites import search

pytestmark = pytest.mark.usefixtures("as_users_do")

CENTRE = np.float32([1.3, -2.2, 0.4, 3.1])
STARTS = np.random.default_rng(0).uniform(-5, 5, (8, 4))


def rastrigin(x, unit=1.0, f_unit=1.0):
    z = x / unit - CENTRE
    return f_unit * (1 + jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * np.pi * z)))


def test_hopping_finds_the_global_minimum_in_any_units():
    for unit, f_unit in [
        (np.ones(4), 1.0),
        (np.array([1e-5, 1, 1e3, 1e5]), 1e-9),
        (np.full(4, 1e-8), 1e9),
    ]:
        found = jqn.multistart(rastrigin, STARTS * unit, (unit, f_unit), key=0, hops=600)
        assert found.best.success
        close(found.best.x / unit, CENTRE, 1e-3)
        assert np.all(found.results.nfev > 600)


def test_a_target_ends_the_search_under_jit(capfd):
    def hop(starts, key):
        return jqn.multistart(rastrigin, starts, key=key, hops=10**6, target=1.0, progress=True)

    found = jax.jit(hop)(STARTS, jax.random.key(1))
    close(found.best.fun, 1, 1e-5)
    assert found.results.nfev.max() < 10**5
    jax.effects_barrier()
    assert capfd.readouterr().err.rstrip().endswith("lowest f = 1")


def test_walkers_keep_to_bounds_and_fixed_entries_and_survive_nan():
    def fun(p):
        return jnp.where(p["x"][0] < -2, jnp.nan, rastrigin(p["x"])) + (p["held"] - 1) ** 2

    starts = {"x": STARTS, "held": np.full(8, 3.0)}
    bounds, fixed = (
        jqn.Bounds(-5, {"x": np.array([5, 5, 5, 2.5]), "held": 5}),
        {"x": False, "held": True},
    )
    found = jqn.multistart(fun, starts, key=0, hops=600, bounds=bounds, fixed=fixed)
    close(found.best.x["x"], [1.3, -2.2, 0.4, 2.105], 1e-3)
    assert found.results.success.all()
    assert np.all(found.results.x["held"] == 3)


@pytest.mark.long
def test_walkers_keep_to_constraints():
    constraint = jqn.Constraint(lambda x: x[3], upper=2.5)
    found = jqn.multistart(rastrigin, STARTS, key=0, hops=600, constraints=constraint)
    close(found.best.x, [1.3, -2.2, 0.4, 2.105], 1e-3)


def test_a_hop_of_the_users():
    def along_first(key, x):
        return x.at[0].add(jax.random.rademacher(key, (), x.dtype))

    starts = CENTRE + np.float32([[-4, 2, 0, 0]])
    for hop in along_first, np.array([1.0, 0, 0, 0]):
        found = jqn.multistart(rastrigin, starts, key=0, hops=100, hop=hop, temperature=0)
        close(found.best.x - CENTRE, [0, 1.99, 0, 0], 1e-2)


@pytest.mark.long
def test_the_best_minimum_of_a_search_has_a_derivative():
    def least(unit):
        return jqn.multistart(rastrigin, STARTS, unit, key=0, hops=600).best.x

    close(jax.jacobian(least)(1.0), CENTRE, 1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hops": 5}, "To hop, multistart needs a key"),
        ({"hops": 5, "key": "0"}, "needs a key"),
        ({"hops": 5, "key": 0, "diff": "unroll"}, "no iterations to unroll"),
        ({"target": 0.0}, "Pass hops too"),
        ({"hops": -1, "key": 0}, "hops=-1 is out of range"),
        ({"hops": 5, "key": 0, "hop": -1.0}, "hop is out of range"),
        ({"hops": 5, "key": 0, "hop": np.ones(3)}, "hop has shape"),
        ({"hops": 5, "key": 0, "hop": lambda key, x: x[:2]}, "What hop returns"),
        ({"hops": 5, "key": 0, "temperature": -1}, "temperature=-1 is out of range"),
    ],
)
def test_wrong_calls(options, words):
    with pytest.raises(ValueError, match=words):
        jqn.multistart(rastrigin, STARTS, **options)


def test_unseen_is_the_chance_of_a_new_minimum():
    close(*search.unseen_and_new(1000, np.float32), 0.05)


@pytest.mark.parametrize(("method", "x64"), [("bfgs", False), ("lbfgs", True), ("lbfgs", False)])
def test_close_minima_are_told_apart(method, x64):
    t = 2 * np.pi * np.arange(1000.0)
    y = np.sin(0.2 * t)

    def loss(w):
        return jnp.sum((jnp.sin(w[0] * t) - y) ** 2)

    jax.config.update("jax_enable_x64", x64)
    found = jqn.multistart(loss, 2000, key=0, bounds=[(0.01, 0.49)], method=method)
    labels, values = found.labels, np.asarray(found.results.fun)
    assert max(np.ptp(values[labels == k]) for k in range(len(found.counts))) < 2
    # L-BFGS gives no curvature, so in float32 it merges neighbours whose values agree.
    if method == "bfgs" or x64:
        ends = np.sort(np.asarray(found.results.x)[labels >= 0, 0])
        assert len(found.counts) == 1 + np.sum(np.diff(ends) > 2e-4) > 100


@pytest.mark.parametrize(("level", "unit", "tilt"), [(1000.0, 1.0, 0.004), (0.0, 1e-5, 0.25)])
def test_close_values_are_told_apart(level, unit, tilt):
    def wells(x, level, unit, tilt):
        return level + unit * ((x**2 - 1) ** 2 + tilt * x)

    found = jqn.multistart(wells, np.linspace(-2, 2, 40), (level, unit, tilt), merge_by="fun")
    assert len(found.counts) == 2
    assert len(jqn.multistart(wells, found.minima, (level, unit, tilt)).counts) == 2


def test_a_lower_run_that_failed_is_mentioned():
    def kinked(x):
        return jnp.minimum(jnp.abs(x - 0.3) + (x - 0.3) / 2, 1 + (x - 5) ** 2)

    found = jqn.multistart(kinked, np.array([-1.0, 0.1, 4.5, 6]))
    assert found.lowest.fun < 1e-6
    assert found.best.fun < 1e-6 or ".lowest" in found.message
    stopped = jqn.multistart(
        lambda x: (x**2 - 1) ** 2 + x / 4, np.array([-1.5, 0.96714896]), maxiter=3
    )
    assert stopped.lowest.fun < 0 < stopped.best.fun
    assert "MAXITER" in stopped.message


def test_pictures_of_a_search():
    found = jqn.multistart(lambda x: rastrigin(jnp.tile(x, 2)), 500, key=0, bounds=[(-5, 5)] * 2)
    best = jqn.plot.minima(found).lines[-1]
    close(best.get_xydata(), [[found.best.fun, found.counts[0]]], 0)
    close(jqn.plot.basins(found).collections[-1].get_offsets(), [found.best.x], 0)


def test_the_convergence_of_a_model_with_other_leaves():
    run = jqn.minimize(lambda p: p["act"](p["w"]), {"w": 2.0, "act": jnp.cosh}, history=20)
    assert len(jqn.plot.convergence(run).lines[0].get_ydata()) == run.nit + 1


@pytest.mark.parametrize("bounded", [False, True])
def test_restarts_recover_sines_of_unknown_frequency(bounded):
    assert search.recovered_sines(200, 64, bounded, np.float32) >= 0.97


def test_of_equal_fits_the_nearest_to_the_start_wins():
    t = np.linspace(0, 10, 200)
    fit = jqn.curve_fit(lambda t, a, w: a * jnp.sin(w * t), t, 2 * np.sin(3.7 * t), restarts=64)
    close(fit.x, [2, 3.7], 1e-8)
    with pytest.raises(ValueError, match="shared takes no restarts"):
        jqn.curve_fit(lambda t, a: a * t, t, [t, t], batched=True, shared="a", restarts=4)
    with pytest.raises(ValueError, match="must not be drawn"):
        jqn.multistart(rastrigin, 8, key=0, bounds=[(0, 1)] * 4, fixed=np.arange(4) < 1)


def test_restarts_of_a_likelihood_leave_a_local_maximum():
    def cauchy(p, y):
        return jnp.sum(jnp.log1p((y - p["centre"]) ** 2))

    y = np.array([1.0, 1.2, -30, -30.5, -29.5])
    plain, *restarted = (
        jqn.max_likelihood(cauchy, {"centre": 1.0}, y, restarts=k) for k in (None, 32, 32)
    )
    assert plain.x > 0
    close(restarted[0].x, -30, 0.1)
    assert restarted[0].x == restarted[1].x
    assert restarted[0].result.nfev > 32
    with pytest.raises(ValueError, match="restarts=0 is out of range"):
        jqn.max_likelihood(cauchy, {"centre": 1.0}, y, restarts=0)
