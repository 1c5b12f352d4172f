"""Likelihood fits, intervals and derived quantities, against iminuit, lmfit and formulas."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from support import close, rosenbrock

import jqn

RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 14)


def lifetime(p, times):
    return jnp.sum(jnp.log(p["life"]) + times / p["life"])


def normal(p, values):
    return jnp.sum(jnp.log(p["width"]) + ((values - p["mean"]) / p["width"]) ** 2 / 2)


def weibull(p, times):
    ratios = times / p["scale"]
    return jnp.sum(ratios ** p["shape"] - p["shape"] * jnp.log(ratios) - jnp.log(p["shape"]))


def on_and_off(p, counts):
    means = jnp.stack([p["signal"] + p["background"], 3 * p["background"]])
    return jnp.sum(means - counts * jnp.log(means))


def decay(t, height, rate, level):
    return height * jnp.exp(-rate * t) + level


POSITIVE = (1e-3, None)
LIKELIHOODS = {
    "bounded": (
        on_and_off,
        {"signal": 1.0, "background": 2.0},
        np.array([5.0, 9]),
        {"signal": (0, None), "background": POSITIVE},
    ),
    "skewed": (lifetime, {"life": 1.0}, RNG.exponential(2, 5), {"life": POSITIVE}),
    "normal": (normal, {"width": 1.0, "mean": 0.0}, RNG.normal(3, 2, 7), {"width": POSITIVE}),
    "weibull": (
        weibull,
        {"shape": 1.0, "scale": 1.0},
        RNG.weibull(2, 12),
        {"shape": POSITIVE, "scale": POSITIVE},
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.sampled(2)
def test_against_hesse_and_minos(name):
    fun, p0, data, bounds = LIKELIHOODS[name]
    fit = jqn.max_likelihood(fun, p0, data, bounds=bounds, intervals=0.95)
    cost = jax.jit(lambda x: fun(dict(zip(p0, x, strict=True)), data))
    peer = pytest.importorskip("iminuit").Minuit(cost, list(p0.values()), name=list(p0))
    peer.errordef, peer.tol, peer.strategy = 0.5, 1e-5, 2
    for key, pair in bounds.items():
        peer.limits[key] = pair
    peer.migrad().minos(cl=0.95)
    ends_of = {key: (error.lower, error.upper) for key, error in peer.merrors.items()}
    # Near a limit, MINUIT's transformation of the parameter distorts its error.
    peer.limits = (None, None)
    peer.hesse()
    assert (bool(fit.success), list(fit.params)) == (True, list(p0))
    for key in p0:
        ends = peer.values[key] + np.array(ends_of[key])
        ours = [*fit.intervals[key], fit.params[key], fit.errors[key]]
        close(
            (np.array(ours) - [*ends, peer.values[key], peer.errors[key]]) / np.ptp(ends), 0, 0.01
        )
    close(fit.aic, 2 * peer.fval + 2 * len(p0), 1e-6)
    assert "upper" in str(pickle.loads(pickle.dumps(fit)))
    if name == "bounded":
        assert fit.intervals["signal"][0] == 0


@pytest.mark.parametrize("fixed", [None, {"level": 0.5}])
@pytest.mark.sampled(2)
def test_against_the_f_test_of_lmfit(fixed):
    lmfit = pytest.importorskip("lmfit")
    y = np.asarray(decay(T, 3, 1.3, 0.5)) + 0.2 * np.random.default_rng(1).normal(size=T.size)
    fit = jqn.curve_fit(decay, T, y, fixed=fixed, intervals=0.95)
    params = lmfit.create_params(height=3, rate=1, level={"value": 0.5, "vary": not fixed})
    minimizer = lmfit.Minimizer(
        lambda p: p["height"] * np.exp(-p["rate"] * T) + p["level"] - y, params
    )
    for name, ((_, low), _, (_, high)) in lmfit.conf_interval(
        minimizer, minimizer.minimize(), sigmas=[0.95]
    ).items():
        close((np.array(fit.intervals[name]) - [low, high]) / (high - low), 0, 0.01)
    assert not fixed or fit.intervals["level"] == (0.5, 0.5)


@pytest.mark.usefixtures("as_users_do")
def test_intervals_hold_where_error_bars_do_not_and_a_bad_row_harms_no_other():
    times = np.random.default_rng(0).exponential(2, (4001, 4))
    times[-1] = np.nan

    @jax.jit
    def fit_all(times):
        return jqn.max_likelihood(
            lifetime, {"life": 1.0}, times, bounds={"life": (0, None)}, args_axes=0, intervals=0.95
        )

    fits = fit_all(times)
    lower, upper = np.array(fits.intervals["life"])
    assert np.isnan([lower[-1], upper[-1]]).all()
    ends = [
        scipy.optimize.brentq(lambda r: 4 * (np.log(r) + 1 / r - 1) - 1.92073, *b)
        for b in ((0.01, 1), (1, 99))
    ]
    close(
        np.c_[lower, upper][:-1] / times[:-1].mean(1, keepdims=True), np.tile(ends, (4000, 1)), 1e-3
    )
    assert 0.93 < np.mean((lower < 2) & (upper > 2)) < 0.97
    assert np.mean(np.abs(fits.params["life"] - 2) < 1.96 * fits.errors["life"]) < 0.88


@pytest.mark.usefixtures("as_users_do")
def test_a_likelihood_near_a_million_in_float32():
    rng = np.random.default_rng(0)
    count = np.round(10 ** rng.uniform(1, 6.3, 300))
    mean, width = rng.normal(size=300), rng.uniform(1, 3, 300)

    def loss(p, count, mean, width):
        spread = width**2 + (mean - p["mean"]) ** 2
        return 1e6 + count * (jnp.log(p["width"]) + spread / (2 * p["width"] ** 2))

    fits = jqn.max_likelihood(
        loss,
        {"mean": 0.0, "width": 2.0},
        (count, mean, width),
        bounds={"width": POSITIVE},
        args_axes=0,
        intervals=0.95,
    )
    half = width * np.sqrt(np.expm1(3.84146 / count))
    errors = np.abs(np.abs(np.array(fits.intervals["mean"]) - mean) / half - 1)
    # With few counts the profile is too skewed to integrate, and its values are lost in rounding.
    assert not np.isnan(errors[:, count > 300]).any()
    assert np.nanmax(errors) < 0.01


def test_a_cost_that_levels_off_and_a_lower_minimum():
    def loss(p, depth):
        x = p["x"]
        return 1 - jnp.exp(-(x**2)) + jnp.maximum(-x, 0) ** 3 - depth * jnp.exp(-((x - 4) ** 2) / 2)

    level = jqn.max_likelihood(loss, {"x": 0.1}, 0.0, intervals=0.95)
    assert level.intervals["x"][1] == np.inf
    close(loss({"x": level.intervals["x"][0]}, 0), 1.92073, 1e-4)
    with pytest.warns(RuntimeWarning, match="lower minimum"):
        beaten = jqn.max_likelihood(loss, {"x": 0.1}, 9.0, intervals=0.95)
    assert np.isnan(beaten.intervals["x"][1])
    assert "lower minimum" in str(beaten)


def test_arrays_fixed_parameters_and_derived_quantities():
    X = np.random.default_rng(0).normal(size=(30, 3))
    y = X @ [1, 2, 3] + np.random.default_rng(1).normal(size=(5, 30))

    def loss(p, y):
        return jnp.sum((X @ p["w"] + p["b"] - y) ** 2) / 2

    fits = jqn.max_likelihood(loss, {"w": np.zeros(3), "b": 1.0}, y, fixed={"b": 0}, args_axes=0)
    cov = np.linalg.inv(X.T @ X)
    close(fits.params["w"], y @ X @ cov)
    close(fits.cov[2], np.pad(cov, (0, 1)))
    curves, bands = fits.propagate(lambda p: X @ p["w"] + p["b"])
    close([curves[4], bands[4]], [X @ cov @ X.T @ y[4], np.diag(X @ cov @ X.T) ** 0.5])
    assert (fits.intervals, "w[2]" in str(fits), "fixed" in str(fits)) == (None, True, True)


def test_covariance_holds_an_unknown_between_equal_bounds():
    A, bounds = np.array([[2.0, 1], [1, 3]]), [(0, 0), (None, None)]
    close(jqn.covariance(lambda x: x @ A @ x / 2, [0, 0], bounds=bounds), [[0, 0], [0, 1 / 3]])
    pair = jqn.covariance(lambda x: (x @ A @ x / 2, A @ x), [0, 0], value_and_grad=True)
    close(pair, np.linalg.inv(A))


def test_a_history_has_the_gradients():
    history = jqn.minimize(lambda p: rosenbrock(p["v"]), {"v": np.zeros(3)}, history=5).history
    close(history.jac["v"], jax.vmap(jax.grad(rosenbrock))(history.x["v"]))
    assert jqn.History(history.x, history.fun, history.grad_norm, history.step_size).jac is None


def peak(t, height, centre, width, level):
    return height * jnp.exp(-(((t - centre) / width) ** 2) / 2) + level


@pytest.mark.parametrize("kind", ["normal", "poisson"])
@pytest.mark.sampled(2)
def test_shared_parameters_against_one_large_fit(kind):
    rng, t, counts = np.random.default_rng(0), np.linspace(-4, 4, 30), kind == "poisson"
    means = np.asarray(peak(t, rng.uniform(20, 60, (6, 1)), 0.3, 1.1, 3))
    y = rng.poisson(means) * 1.0
    y[2, 5] = np.nan
    limits = {"fixed": {"level": 3}} if counts else {"bounds": {"height": (0, None)}}
    options = {
        "batched": True,
        "shared": ["width", "centre"],
        "nan_policy": "omit",
        "likelihood": kind,
    }
    fit = jqn.curve_fit(peak, t, y, [30, 0, 1, 1], **options, **limits)

    def whole(t, *p):
        levels = 3 if counts else jnp.stack(p[8:])[:, None]
        return peak(t, jnp.stack(p[2:8])[:, None], p[0], p[1], levels)

    start = [0, 1, *[30] * 6, *[1] * 6 * (not counts)]
    one = jqn.curve_fit(whole, t, y, start, nan_policy="omit", likelihood=kind)
    assert (fit.success.shape, bool(fit.success), fit.dof) == ((), True, one.dof)
    close([fit.chisqr, fit.rsquared, fit.aic], [one.chisqr, one.rsquared, one.aic])
    for row in (0, 2):
        places = np.array([2 + row, 0, 1] + [8 + row] * (not counts))
        close(fit.x[row, : len(places)], one.x[places], 1e-5)
        close(fit.cov[row, : len(places), : len(places)], one.cov[places][:, places], 1e-5)
    assert "centre" in str(fit)


@pytest.mark.usefixtures("as_users_do")
def test_a_shared_fit_of_ragged_rows_names_the_one_that_fails():
    ts = [np.linspace(0, 4, length) for length in (20, 25, 30)]
    ys = [k * np.exp(-1.3 * t) + 0.5 + 1e-3 * np.cos(99 * t) for k, t in enumerate(ts, 1)]
    ys[1][3] = np.nan
    with pytest.warns(RuntimeWarning, match="failed: 1"):
        fit = jqn.curve_fit(decay, ts, ys, batched=True, x_batched=True, shared="rate")
    assert (bool(fit.success), int(fit.dof), "failed: 1" in str(fit)) == (False, 45, True)
    close(fit.x[::2], [[1, 1.3, 0.5], [3, 1.3, 0.5]], 5e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jqn.max_likelihood(lifetime, [1.0], T), "p0 must be a dict"),
        (
            lambda: jqn.max_likelihood(lifetime, {"life": 1}, T, fixed={"lif": 1}),
            "fixed names 'lif'.*'life'",
        ),
        (
            lambda: jqn.max_likelihood(lifetime, {"life": 1}, T, intervals=95),
            "intervals is 95.*0.95",
        ),
        (lambda: jqn.curve_fit(decay, T, T, shared=["rate"]), "batched=True"),
        (lambda: jqn.curve_fit(decay, T, [T], shared=["k"], batched=True), "shared names 'k'"),
        (lambda: jqn.curve_fit(decay, T, T, intervals=0.9, loss="huber"), "Leave out loss"),
    ],
)
def test_wrong_calls(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_fixed_time_stamp_keeps_its_digits():
    t = 1.7e9 + 37 + np.arange(40.0)
    y = (3 * np.exp(-np.arange(40) / 50)).astype(np.float32)
    fit = jqn.curve_fit(
        lambda t, a, t0, tau: a * jnp.exp(-(t - t0) / tau), t, y, [1, 0, 30], fixed={"t0": t[0]}
    )
    close(fit.x[::2], [3, 50], 1e-4)


def test_counts_give_no_tiny_error_to_a_parameter_on_its_bound():
    t = np.arange(40.0)
    y = np.random.default_rng(0).poisson(np.asarray(peak(t, 20, 5, 1.5, 0)))
    fit = jqn.curve_fit(
        peak, t, y, [15, 5, 1, 0.5], bounds={"level": (0, None)}, likelihood="poisson"
    )
    assert (fit.params["level"], np.isnan(fit.stderr).tolist()) == (0, [False] * 3 + [True])


def test_doubtful_bounds_bad_errors_and_constant_data():
    def line(t, a, b):
        return a + b * t

    with pytest.raises(ValueError, match=r"two readings.*pair for each"):
        jqn.curve_fit(line, T, T, bounds=[(0, 10), (0, 10)])
    sigma = np.ones((2, T.size))
    sigma[1, 3] = -999
    fits = jqn.curve_fit(line, T, [0 * T + 0.1, T], sigma=sigma, batched=True)
    assert (fits.success.tolist(), np.isnan(fits.rsquared[0])) == ([True, False], True)


@pytest.mark.long
def test_an_upper_limit_from_empty_bins():
    fit = jqn.curve_fit(
        lambda t, rate: rate, T, 0 * T, bounds=(0, None), likelihood="poisson", intervals=0.95
    )
    close(fit.intervals["rate"], [0, 1.92073 / T.size], 1e-4)


@pytest.mark.long
def test_a_shared_parameter_that_a_row_can_mimic_is_undetermined():
    y = 1 + T * np.arange(3.0)[:, None] + 0.1 * np.cos(9 * T)
    fit = jqn.curve_fit(lambda t, a, b, c: a + b + c * t, T, y, batched=True, shared="b")
    assert np.isinf(fit.stderr).tolist() == [[True, True, False]] * 3


@pytest.mark.usefixtures("as_users_do")
@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e25])
def test_a_derived_error_whose_square_is_out_of_range(unit):
    t, y = np.float32([0, 1, 2, 3]), np.float32([1.0, 3.5, 4.5, 7.0])
    fit = jqn.curve_fit(lambda t, a, b: a + b * t, t, y)
    # At the mean of t, a line's error is s/√m, and s² is 0.45/2 here.
    _, error = fit.propagate(lambda p: unit * (p["a"] + 1.5 * p["b"]))
    close(float(error) / unit, np.sqrt(0.225 / 4), 1e-4)
