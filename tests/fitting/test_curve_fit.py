"""`curve_fit`, `covariance` and `plot.fit`, against SciPy, closed forms and NIST."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.optimize
import scipy.stats
from matplotlib import pyplot
from support import close

import jqn
from benchmarks.problems import nist

T = np.linspace(0, 4, 20)
Y = 3 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.cos(40 * T)
SIGMA = np.linspace(0.05, 0.2, 20)
CORRELATED = 0.01 * 0.6 ** np.abs(np.subtract.outer(range(20), range(20)))
GAPS = np.where(np.arange(20) % 7 == 3, np.nan, Y)


def decay(t, height, rate, level):
    return height * jnp.exp(-rate * t) + level


def line(t, a, b):
    return a + b * t


@pytest.mark.parametrize(
    "change",
    [
        {},
        {
            "xdata": list(range(20)),
            "ydata": pandas.Series(np.round(100 * Y).astype(int)),
            "p0": (300, 1, 1),
        },
        {"sigma": SIGMA, "absolute_sigma": True, "maxfev": 800},
        {"sigma": 0.1, "method": "trf", "max_nfev": 800},
        {"sigma": CORRELATED},
        {"bounds": (0, [5, 1, np.inf])},
        {
            "ydata": GAPS,
            "xdata": np.where(np.arange(20) == 0, np.nan, T),
            "sigma": SIGMA,
            "nan_policy": "omit",
        },
        {"ydata": GAPS, "sigma": CORRELATED, "nan_policy": "omit"},
        {"f": lambda x, a, b: a * x[0] + b * x[1], "xdata": (T, np.cos(T))},
    ],
    ids=lambda change: ",".join(change),
)
@pytest.mark.sampled(12)
def test_a_scipy_call_works(change):
    call = {"f": decay, "xdata": T, "ydata": Y, **change}
    popt, pcov = jqn.curve_fit(**call)
    model = call.pop("f")
    theirs = scipy.optimize.curve_fit(jax.jit(model), **call, xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(popt, theirs[0], rtol=1e-6)
    np.testing.assert_allclose(pcov, theirs[1], rtol=1e-4)


def test_each_row_misses_its_own_points_and_an_empty_one_fails_alone():
    rows, sigma = np.array([Y, GAPS, np.nan * Y]), np.array([SIGMA, SIGMA[::-1], SIGMA])
    fits = jqn.curve_fit(decay, T, rows, np.ones((3, 3)), sigma, nan_policy="omit", batched=True)
    assert fits.success.tolist() == [True, True, False]
    for k in range(2):
        popt, pcov = scipy.optimize.curve_fit(
            jax.jit(decay), T, rows[k], sigma=sigma[k], nan_policy="omit"
        )
        close(fits.x[k], popt, 1e-5)
        np.testing.assert_allclose(fits.cov[k], pcov, rtol=1e-3)
        np.testing.assert_allclose(fits.residuals[k], rows[k] - decay(T, *popt), atol=1e-5)
    assert "median value" in str(fits)
    assert jqn.curve_fit(decay, T, rows, batched=True).success.tolist() == [True, False, False]


@pytest.mark.usefixtures("as_users_do")
def test_intervals_cover_the_truth():
    truth = np.array([3, 1.3, 0.5])
    rows = np.asarray(decay(T, *truth)) + 0.05 * np.random.default_rng(0).normal(size=(4000, 20))
    fits = jqn.curve_fit(decay, T, rows, batched=True)
    assert np.all(fits.success)
    held = np.abs(fits.x - truth) <= scipy.stats.t.ppf(0.975, 17) * fits.stderr
    close(held.mean(axis=0), 0.95, 0.007)


def test_under_jit_vmap_and_grad():
    def by_formula(y):
        X = np.c_[np.ones(20), T]
        x = np.linalg.pinv(X) @ y
        return x[1] + jnp.sqrt(jnp.sum((X @ x - y) ** 2) / 18 * np.linalg.inv(X.T @ X)[1, 1])

    def by_fit(y):
        popt, pcov = jqn.curve_fit(line, T, y)
        return popt[1] + jnp.sqrt(pcov[1, 1])

    close(*(jax.jit(jax.vmap(jax.grad(f)))(np.array([Y, Y**2])) for f in (by_fit, by_formula)))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.long
def test_hard_error_bars(dtype):
    u, t, y = np.linspace(-1, 1, 21, dtype=dtype), T.astype(dtype), Y.astype(dtype)
    even = jqn.curve_fit(lambda u, a, b: a + b * u**2, u, 2 + 0.01 * u**3)
    np.testing.assert_allclose(even.stderr, [0.001497, 0.003047], rtol=1e-3)
    plain, tiny = (jqn.curve_fit(line, t * dtype(unit), y, [1, 1]) for unit in (1, 1e-18))
    assert even.success & tiny.success
    close(tiny.x * np.array([1, 1e-18]), plain.x, 1e-4)
    close(tiny.stderr / tiny.x, plain.stderr / plain.x, 1e-4)
    product = jqn.curve_fit(lambda t, a, b, c: a * b * t + c, t, y, [1, -2, 0])
    assert product.success
    close(product.x[0] * product.x[1], plain.x[1], 1e-4)
    np.testing.assert_allclose(
        product.stderr, [np.inf, np.inf, plain.stderr[0] * (18 / 17) ** 0.5], 1e-3
    )


def test_the_covariance_of_a_likelihood_and_of_squares():
    def normal(p, unit):
        return jnp.sum(jnp.log(p["s"]) + ((Y - p["m"] * unit) / p["s"]) ** 2 / 2)

    for unit in (1.0, 1e-15):
        cov = jqn.covariance(normal, {"m": Y.mean() / unit, "s": Y.std()}, unit)
        close(np.diag(cov) * [unit**2, 1], [Y.var() / 20, Y.var() / 40])

    def ridge(p):
        return jnp.sum((p[0] * p[1] * T + p[2] - Y) ** 2) / 2

    errors = np.diag(jqn.covariance(ridge, jqn.minimize(ridge, [1, -2, 0], gtol=1e-7).x))
    np.testing.assert_allclose(
        errors, [np.inf, np.inf, np.linalg.inv(np.vander(T, 2).T @ np.vander(T, 2))[1, 1]], 1e-5
    )
    x, cov = np.polyfit(T, Y, 1, cov=True)
    close(jqn.covariance(jqn.SumOfSquares(lambda p: jnp.polyval(p, T) - Y), x), cov)


def test_a_fit_prints_and_only_unpacking_a_failure_raises():
    rows = [row.split() for row in str(jqn.curve_fit(decay, T, Y)).splitlines()[1:5]]
    assert [row[0] for row in rows] == ["parameter", "height", "rate", "level"]
    failed = jqn.curve_fit(decay, T, Y, maxfev=2)
    assert not failed.success
    with pytest.raises(RuntimeError, match="evaluation limit"):
        _, _ = failed


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"model": lambda t, a: np.exp(a * t)}, TypeError, "jax.numpy"),
        ({"model": lambda t, *p: t}, ValueError, "Pass p0"),
        ({"p0": [1, 1]}, TypeError, "p0 has 2 entries"),
        ({"ydata": GAPS}, ValueError, "ydata holds NaN.*omit"),
        ({"xdata": GAPS}, ValueError, "xdata holds NaN"),
        ({"ydata": np.array([Y, Y])}, ValueError, "batched=True"),
        ({"batched": True}, ValueError, "a row of points"),
        ({"sigma": np.ones(3)}, ValueError, "sigma has shape"),
        ({"sigma": 0}, ValueError, "sigma must be positive"),
        ({"sigma": np.ones((20, 20))}, ValueError, "positive definite"),
        ({"bounds": [(0, 1)] * 3}, ValueError, r"\(lower, upper\)"),
        ({"nan_policy": "propagate"}, ValueError, "nan_policy"),
    ],
)
def test_wrong_calls(change, error, words):
    with pytest.raises(error, match=words):
        jqn.curve_fit(**{"model": decay, "xdata": T, "ydata": Y, **change})


def test_the_plot_has_the_curve_its_band_and_the_residuals():
    fit = jqn.curve_fit(line, T, Y)
    ax = jqn.plot.fit(fit, line, T, Y)
    close(ax.lines[1].get_ydata(), line(ax.lines[1].get_xdata(), *fit.x))
    corners = ax.collections[0].get_paths()[0].vertices
    close(np.ptp(corners[corners[:, 0] == 0, 1]) / 2, scipy.stats.t.ppf(0.975, 18) * fit.stderr[0])
    close(ax.figure.axes[1].lines[1].get_ydata(), Y - line(T, *fit.x))
    pyplot.close(ax.figure)


def of_nist(name, x, *b):
    return nist.MODELS[name](jnp.stack(b), x)


@pytest.mark.parametrize("name", ["BoxBOD", "Hahn1", "Lanczos3", "MGH09", "MGH10", "Rat43"])
@pytest.mark.sampled(8)
def test_certified_values_and_errors(name, nist_folder):
    data = nist.load(nist_folder, name)
    for start in data.starts:
        fit = jqn.curve_fit(functools.partial(of_nist, name), data.x, data.y, start)
        np.testing.assert_allclose(fit.x, data.certified, rtol=1e-4)
        np.testing.assert_allclose(fit.stderr, data.errors, rtol=1e-3)


@pytest.mark.usefixtures("as_users_do")
def test_error_bars_of_a_batch_have_a_reverse_derivative_in_float32():
    def error(scale):
        return jqn.curve_fit(line, T, scale * np.float32([Y, 2 * Y]), batched=True).stderr.sum()

    # The errors are proportional to the data.
    close(*jax.jit(jax.value_and_grad(error))(1.0), 1e-3)


@pytest.mark.parametrize(
    ("model", "truth", "p0"),
    [
        (lambda xp, t, a, b: xp.sqrt(a * t) + b, [2, 1], [1, 0]),
        (lambda xp, t, a, tau, beta: a * xp.exp(-((t / tau) ** beta)), [3, 2, 0.7], [1, 1, 0.5]),
        (lambda xp, dose, a, k, n: a / (1 + (k / dose) ** n), [2, 1.5, 2], [1, 1, 1]),
        (lambda xp, t, a, k: a / (1 + xp.exp(k * (1.95 - t))), [2, 3], [1, 60]),
    ],
    ids=["root", "stretched", "no dose", "overflow"],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.usefixtures("as_users_do")
@pytest.mark.sampled(4)
def test_a_model_may_pass_through_zero_or_infinity(model, truth, p0):
    """SciPy's finite differences never meet the chain rule's 0·∞."""
    y = model(np, T, *truth) + 0.02 * np.cos(40 * T)
    popt, pcov = scipy.optimize.curve_fit(functools.partial(model, np), T, y, truth)
    fit = jqn.curve_fit(functools.partial(model, jnp), T, y, p0)
    assert fit.success
    np.testing.assert_allclose(fit.x, popt, rtol=1e-3)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(pcov)), rtol=1e-2)
