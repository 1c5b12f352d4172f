"""A problem has one verdict, whichever route solves it, and that verdict is true."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, close, one_of, rosenbrock

import jqn
from jqn import Status

pytestmark = pytest.mark.usefixtures("optimised")


def walled(p):
    return jnp.where(p[0] > 1, jnp.nan, p[0] - 3), p[1], 1


# Three residuals, the start, and |x| at the minimum; or None where no run may succeed.
CASES = {
    "a huge residual": (lambda p: (p[0] - 3, p[1] + 1, 1e7), [0, 0], [3, 1]),
    "a maximum that Gauss–Newton hides": (
        lambda p: (p[0], p[0] ** 2 - 2, p[1] - 1),
        [0, 0],
        [1.5**0.5, 1],
    ),
    "a saddle": (lambda p: (p[0] * p[1] - 4, (p[0] - p[1]) / 9, 0), [0, 0], [2, 2]),
    "a plateau": (lambda p: (jax.nn.sigmoid(p[0]) - 0.9, p[1] - 1, 0), [90, 0], [np.log(9), 1]),
    "a start at the minimum": (lambda p: (p[0] - 2, jnp.sin(p[1] - 5), 1), [2, 5], [2, 5]),
    "no minimum": (lambda p: (jnp.exp(-p[0]), jnp.exp(-p[1]), 0), [1, 1], None),
    "a wall of NaN": (walled, [0, 0], None),
    "a start that is not finite": (lambda p: (jnp.log(p[0]), p[1], 0), [-1, 1], None),
}
ANY_CASE = jqn.SumOfSquares(
    one_of([lambda p, fun=fun: jnp.array(fun(p), p.dtype) for fun, _, _ in CASES.values()])
)
ROUTES = {
    "lone": {},
    "batched": {},
    "a wide box": {"bounds": jqn.Bounds(-1e9, 1e9)},
    "l1=0": {"l1": 0.0},
}
MAIN_METHODS = ("bfgs", "lbfgs", "lm")


@pytest.mark.parametrize(
    ("method", "route"),
    [
        pytest.param(method, route, marks=[pytest.mark.long] * (method not in MAIN_METHODS))
        for method, route in itertools.product([*METHODS, "lm"], ROUTES)
        if (method, route) != ("lm", "l1=0")
    ],
)
def test_every_route_gives_the_same_verdict(method, route):
    starts = np.array([start for _, start, _ in CASES.values()], float)
    numbers, options = np.arange(len(CASES), dtype=np.int32), {"method": method, **ROUTES[route]}
    if route == "batched":
        runs = jqn.minimize_batch(ANY_CASE, starts, numbers, args_axes=0, **options)
        ends = zip(runs.success, runs.x, strict=True)
    else:
        runs = [jqn.minimize(ANY_CASE, starts[k], k, **options) for k in numbers]
        ends = [(run.success, run.x) for run in runs]
    for (name, (_, _, expected)), (success, x) in zip(CASES.items(), ends, strict=True):
        assert success == (expected is not None), name
        if success:
            np.testing.assert_allclose(np.abs(x), expected, rtol=1e-5, err_msg=name)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "sr1"])
@pytest.mark.sampled(3)
def test_a_restart_stays_in_its_well_and_costs_less(method, dtype):
    def wells(x):
        return 0.05 * jnp.sum((x - np.float32([0.3, 0.7])) ** 2) - jnp.sum(jnp.cos(3 * x))

    starts = np.random.default_rng(0).uniform(-5, 5, (1000, 2)).astype(dtype)
    cold = jqn.minimize_batch(wells, starts, method=method)
    for moved in (0, 1e-3):
        warm = jqn.minimize_batch(wells, cold.x + dtype(moved), method=method)
        assert np.all(cold.success & warm.success)
        close(warm.x, cold.x, 1e-4)
        assert np.mean(warm.nfev) < 0.7 * np.mean(cold.nfev)


def test_a_refit_of_a_likelihood_stays():
    def loss(p, masses):
        signal, background, centre, width = p
        peak = jnp.exp(-(((masses - centre) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        return signal + background - jnp.sum(jnp.log(signal * peak + background / 400))

    rng = np.random.default_rng(0)
    masses = np.c_[rng.normal(5279, 15, (100, 150)), rng.uniform(5100, 5500, (100, 350))]
    cold = jqn.minimize_batch(loss, np.tile([100.0, 400, 5275, 20], (100, 1)), masses, args_axes=0)
    warm = jqn.minimize_batch(loss, cold.x, masses, args_axes=0)
    assert np.all(cold.success & warm.success)
    close(warm.x, cold.x, 1e-6)
    assert np.all(warm.nfev < cold.nfev)


def peak(t, height, centre, width):
    return height * jnp.exp(-(((t - centre) / width) ** 2) / 2)


def test_an_outlier_that_no_parameter_moves_leaves_a_batch_of_fits_alone():
    t = np.linspace(-5, 25, 61)
    y = peak(t, 3, 0.2, 1) + 0.05 * np.random.default_rng(0).normal(size=(200, 61))
    options = {"p0": [2, 0, 1.3], "absolute_sigma": True, "batched": True}
    clean = jqn.curve_fit(peak, t, y, **options)
    spoilt = jqn.curve_fit(peak, t, np.where(t == 25, 1e7, y), **options)
    assert np.all(spoilt.success)
    close(spoilt.x, clean.x, 1e-5)


@pytest.mark.usefixtures("as_users_do")
@pytest.mark.parametrize("options", [{}, {"ftol": 1e-6}], ids=["default", "ftol"])
def test_squares_that_underflow_give_the_answer_or_name_the_range(options):
    t, sizes = np.linspace(-5, 5, 41), 10.0 ** np.linspace(-24, 0, 200)
    y = peak(t, 3, 0.2, 1) + 0.05 * np.random.default_rng(0).normal(size=41)
    p0 = [2 * sizes, np.zeros(200), np.full(200, 1.3)]
    fits = jqn.curve_fit(
        peak, t, np.float32(sizes[:, None] * y), np.transpose(p0), batched=True, **options
    )
    found, success = np.asarray(fits.x) / np.c_[sizes, np.ones((200, 2))], np.asarray(fits.success)
    assert np.all(success[sizes > 1e-14])
    close(found[success], np.tile(found[-1], (success.sum(), 1)), 2e-3)
    assert set(fits.result.status[~success].tolist()) == {Status.ILL_CONDITIONED}
    assert "range" in Status.ILL_CONDITIONED.message


@pytest.mark.parametrize("n", [3, 5])
def test_a_saddle_in_a_corner_is_left_if_any_way_leads_down(n):
    rng = np.random.default_rng(0)
    Q = rng.integers(-1, 4, (300, n, n)) * 1.0
    Q = Q + np.swapaxes(Q, 1, 2) - np.eye(n) * (Q.diagonal(0, 1, 2)[:, None] < 0) * 2 * Q
    Q[0, :3, :3] = [[0, 1, -3], [1, 1, 3], [-3, 3, 1]]
    runs = jqn.minimize_batch(
        lambda x, Q: x @ Q @ x / 2, np.zeros((300, n)), Q, args_axes=0, bounds=jqn.Bounds(0, 1)
    )
    # Kaplan (2000): a way down is a positive eigenvector of a principal block, of negative value.
    way_down = np.zeros(300, bool)
    for held in itertools.product([False, True], repeat=n):
        if free := [k for k in range(n) if not held[k]]:
            values, vectors = np.linalg.eigh(Q[:, free][:, :, free])
            one_sign = np.abs(np.sign(vectors).sum(axis=1)) == len(free)
            way_down |= np.any(one_sign & (values < -1e-9), axis=1)
    assert 30 < way_down.sum() < 270
    assert np.all(runs.success)
    np.testing.assert_array_equal(runs.fun < -1e-9, way_down)


@pytest.mark.usefixtures("as_users_do")
def test_lbfgs_in_a_thin_valley_of_15_unknowns():
    t = np.linspace(0, 1, 120)

    def signal(p):
        return jnp.sum(jax.vmap(peak, (None, 0, 0, 0))(t, *p[:12].reshape(3, 4)), 0) + jnp.polyval(
            p[12:], t
        )

    rng = np.random.default_rng(0)
    truth = np.r_[9e3, 12e3, 8e3, 11e3, 0.2, 0.4, 0.6, 0.8, 0.08, 0.1, 0.09, 0.1, 50, 100, 300]
    y = np.asarray(signal(truth)) + 30 * rng.normal(size=(24, 120))
    squares, starts = (
        jqn.SumOfSquares(lambda p, y: (signal(p) - y) / 30),
        truth * rng.uniform(0.9, 1.1, (24, 15)),
    )
    runs = jqn.minimize_batch(squares, starts, y, args_axes=0, method="lbfgs")
    best = jqn.minimize_batch(squares, runs.x, y, args_axes=0, method="lm")
    assert np.sum(runs.success) >= 22
    assert np.all((runs.fun < best.fun + 0.05)[runs.success])


def test_without_a_check_only_a_tolerance_succeeds():
    starts = np.array([[-1.2, 1], [1, 1]])
    runs = jqn.minimize_batch(rosenbrock, starts, gtol=1e-6, verify=False)
    assert runs.status.tolist() == [Status.GTOL] * 2
    close(runs.x, 1, 1e-5)
    stalled = jqn.minimize(lambda x: jnp.abs(x - 0.3) + x**2 / 9, 2.0, gtol=0.0, verify=False)
    assert stalled.status == Status.LINE_SEARCH_FAILED
    close(stalled.x, 0.3)
    with pytest.raises(ValueError, match=r"verify=False.*gtol"):
        jqn.minimize(rosenbrock, starts[0], verify=False)


@pytest.mark.usefixtures("as_users_do")
def test_unknowns_that_barely_left_0_are_still_measured():
    units = 10 ** np.random.default_rng(0).uniform(-14, 0, (300, 3))

    def loss(x, units):
        return 1 + jnp.sum((x / units - 1) ** 2)

    runs = jqn.minimize_batch(loss, np.zeros((300, 3)), units, args_axes=0)
    assert np.mean(runs.success) > 0.95
    assert np.all(runs.fun[runs.success] < 1.001)


@pytest.mark.usefixtures("as_users_do")
def test_separable_data_have_no_minimum_even_if_the_gradient_rounds_to_zero():
    """With thin margins, the two terms of each slope cancel long before f stops falling."""

    def loss(w, X, y):
        return jnp.sum(jax.nn.softplus(X @ w) - y * (X @ w))

    X = np.random.default_rng(0).normal([1, 0, 0], [0, 1, 1], (3000, 50, 3))
    data = np.float32(X), np.float32(X @ [0.3, 1, -2] > 0)
    runs = jqn.minimize_batch(loss, np.zeros((3000, 3), np.float32), data, args_axes=0)
    further = jax.vmap(loss)(2 * runs.x, *data)
    falls_further = (further > 0) & (further < runs.fun / 1e4)
    assert np.any(falls_further & np.all(runs.jac == 0, axis=1))
    assert np.all(runs.status[falls_further] == Status.NO_MINIMUM)
    # Where f itself has rounded to 0, or to noise, nothing shows the tail any more.
    assert np.mean(runs.status != Status.NO_MINIMUM) < 1e-3


@pytest.mark.usefixtures("as_users_do")
def test_a_far_minimum_is_no_tail():
    starts = np.linspace(-40, -5, 351)
    runs = jqn.minimize_batch(lambda x: (x - 2) ** 2 * ((x - 1) ** 2 + 1e-6), starts)
    assert np.all(runs.success)


def test_a_minimum_after_a_steep_fall_stands_although_a_deeper_one_lies_twice_as_far_out():
    def wells(x, place, height):
        return jnp.sum((x - 2 * place) ** 2 * ((x - place) ** 2 + height * place**2))

    rng = np.random.default_rng(0)
    place, height = 10 ** rng.uniform(-3, 3, (400, 1)), 10 ** rng.uniform(-7, -2, (400, 1))
    starts = -rng.uniform(20, 40, (400, 1)) * place
    runs = jqn.minimize_batch(wells, starts, (place, height), args_axes=0)
    in_first_well = np.abs(runs.x / place - 1)[:, 0] < 0.1
    assert np.sum(in_first_well) > 200
    assert np.all(runs.success)
