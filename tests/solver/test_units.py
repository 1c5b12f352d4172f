"""Units change neither the answer nor the verdict."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close, mostly_long

import jqn
from examples.lennard_jones import energy
from jqn import Status

pytestmark = pytest.mark.usefixtures("optimised")

BOTH = pytest.mark.parametrize("dtype", [np.float64, np.float32])
T = np.linspace(0, 4, 12)
Y = 3 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.cos(40 * T)


def decay(xp, p):
    return p[0] * xp.exp(-p[1] * T.astype(p.dtype)) + p[2] - Y.astype(p.dtype)


@BOTH
@pytest.mark.parametrize("bounded", [False, True], ids=["free", "bounded"])
@pytest.mark.parametrize(
    "method", mostly_long(["bfgs", "sr1", "dfp", "huang", "lbfgs", "newton", "lm"])
)
@pytest.mark.sampled(9)
def test_any_units_for_f_and_for_each_unknown(method, bounded, dtype):
    rng, count, decades = np.random.default_rng(0), 60, 8 if dtype == np.float32 else 40
    units = rng.choice([-1, 1], (count, 3)) * 10 ** rng.uniform(-decades, decades, (count, 3))
    heights = 10 ** rng.uniform(-decades, decades, count)
    starts = rng.uniform([1, 0.5, 0], [4, 1, 1], (count, 3)) * [1, 1, 0] ** (
        rng.random((count, 1)) < 0.3
    )
    lower, upper = np.array([0, 0, -9]), np.array([9, 1.1 if bounded else 9, 9])
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    expected = scipy.optimize.least_squares(
        lambda p: decay(np, p), [2, 1, 0], bounds=(lower, upper), **tight
    ).x

    def solve(start, unit, height):
        squares = jqn.SumOfSquares(lambda p: jnp.sqrt(height) * decay(jnp, p / unit))
        sides = jnp.sort(jnp.stack([lower * unit, upper * unit]), axis=0)
        return jqn.minimize(
            squares, start * unit, method=method, bounds=jqn.Bounds(*sides) if bounded else None
        )

    runs = jax.vmap(solve)(*(v.astype(dtype) for v in (starts, units, heights)))
    assert np.all(runs.success)
    close(runs.x / units - expected, 0, 3e-4 if dtype == np.float32 else 1e-6)


@BOTH
def test_a_tiny_unknown(dtype):
    runs = jqn.minimize_batch(lambda u: 10 * (u - 2e-11) ** 2, dtype([1e-10, 0, 1]))
    assert np.all(runs.success)
    close(runs.x / 2e-11, 1, 1e-5)


@BOTH
@pytest.mark.parametrize(("unit", "start"), [(1e-10, 1e-10), (1e-15, 1), (1e15, 1)])
def test_a_fit_in_any_units_and_from_far_away(unit, start, dtype):
    fit = jqn.curve_fit(
        lambda x, a: a * x, [1, 2, 3], unit * np.array([2.1, 3.9, 6.1]), dtype([start])
    )
    assert fit.success
    close([fit.x[0] / unit, fit.stderr[0] / unit], [2.014286, 0.031135], 1e-4)


def test_squares_beyond_the_dtype_name_its_range():
    def slope(x_unit, y_unit):
        x, y = np.float32([[1, 2, 3], [2.1, 3.9, 6.1]]) * np.float32([[x_unit], [y_unit]])
        return jqn.curve_fit(lambda x, a: a * x, x, y, np.float32([1 / x_unit]))

    assert "range" in slope(1, 1e19).result.message
    tiny = slope(1e20, 1)
    close([tiny.x[0] * 1e20, tiny.stderr[0] * 1e20], [2.014286, 0.031135], 1e-5)
    with pytest.warns(RuntimeWarning, match="range of float32"):
        _, _ = tiny


def test_a_huge_energy():
    def chain(p, unit):
        x, z = jnp.pad(p[:6], 1, constant_values=(0, 7)), jnp.pad(p[6:], 1)
        return unit * (50 * jnp.sum((jnp.hypot(jnp.diff(x), jnp.diff(z)) - 1) ** 2) + jnp.sum(z))

    start = np.r_[1:7, np.full(6, -0.1)]
    runs = jqn.minimize_batch(
        chain, np.float32([start] * 3), np.float32([1, 1e12, 1e-12]), args_axes=0
    )
    assert np.all(runs.success)
    close(runs.x - scipy.optimize.minimize(jax.jit(chain), start, 1.0, tol=1e-9).x, 0, 1e-4)


@pytest.mark.long
def test_a_cluster_in_metres_and_joules_ends_where_it_does_in_reduced_units():
    starts = np.random.default_rng(0).uniform(-1, 1, (20, 13, 3))
    # Powers of two near argon's σ and ε, so that both runs round alike.
    length, depth = 2.0**-31, 2.0**-69
    reduced = jqn.minimize_batch(energy, starts)
    physical = jqn.minimize_batch(lambda x: depth * energy(x / length), length * starts)
    assert np.all(reduced.success & physical.success)
    close(physical.fun / depth, reduced.fun)


@pytest.mark.parametrize("method", ["bfgs", "lm"])
def test_residuals_that_cancel_are_admitted(method):
    rng = np.random.default_rng(0)
    beacons = rng.normal([0, 0, 1], 1, (40, 8, 3))
    beacons *= 2e7 / np.linalg.norm(beacons, axis=-1, keepdims=True)
    ranges = np.linalg.norm(beacons - [10, 20, 5], axis=-1) + 3 * rng.normal(size=(40, 8))
    misfit = jqn.SumOfSquares(lambda p, at, d: (jnp.linalg.norm(at - p, axis=-1) - d) / 3)
    data = np.float32(beacons), np.float32(ranges)
    runs = jqn.minimize_batch(
        misfit, np.zeros((40, 3), np.float32), data, args_axes=0, method=method
    )
    assert runs.status.tolist() == [Status.ILL_CONDITIONED] * 40


@BOTH
def test_a_stationary_point_on_a_bound_is_left_whatever_the_numbers(dtype):
    def loss(t, a, b):
        return 10 * jnp.log(1 + 5 * t**2) + 50 * jnp.log(a + b / (1 + 5 * t**2))

    a, b = np.random.default_rng(0).uniform([20, 16], [60, 30], (200, 2)).T.astype(dtype)
    runs = jqn.minimize_batch(loss, np.ones(200, dtype), (a, b), args_axes=0, bounds=jqn.Bounds(0))
    assert np.all(runs.success)
    close(runs.x, np.sqrt((4 * b / a - 1) / 5), 1e-4)


@BOTH
def test_a_minimum_on_a_kink_is_kept_and_named(dtype):
    run = jqn.minimize(lambda x: jnp.abs(x - 1) + x**2 / 4, dtype(3))
    close(run.x, 1, 1e-6)
    assert (run.status, "kink" in run.message) == (Status.LINE_SEARCH_FAILED, True)
    y = (1 + 2 * T + np.cos(40 * T)).astype(dtype)
    program = scipy.optimize.linprog(
        np.r_[0, 0, np.ones(24)],
        A_eq=np.c_[np.ones(12), T, np.eye(12), -np.eye(12)],
        b_eq=y,
        bounds=[(None, None)] * 2 + [(0, None)] * 24,
    )
    run = jqn.minimize(
        lambda p: jnp.sum(jnp.abs(y - p[0] - p[1] * dtype(T))), dtype(program.x[:2] + 1e-3)
    )
    close(run.fun, program.fun, 1e-3)
    assert run.status == Status.LINE_SEARCH_FAILED


@BOTH
@pytest.mark.parametrize("method", ["bfgs", "lm"])
def test_a_start_on_a_plateau_is_no_success(method, dtype):
    x, y = dtype([40, 50, 60, 70]), dtype([1, 2, 4, 8])
    fit = jqn.curve_fit(lambda x, a, b, c: a * jnp.exp(-b * x) + c, x, y, method=method)
    assert (fit.result.status, "plateau" in fit.result.message) == (Status.ILL_CONDITIONED, True)
