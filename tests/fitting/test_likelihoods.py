"""Counts and robust losses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from sklearn.linear_model import PoissonRegressor
from support import close

import jqn
from benchmarks.suites import coverage
from jqn.fitting.counts import deviance_residuals

T = np.linspace(0, 4, 30)
COUNTS = np.random.default_rng(0).poisson(8 * np.exp(-T))


def log_linear(t, a, b):
    return jnp.exp(a + b * t)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_counts_agree_with_poisson_regression(dtype):
    assert np.sum(COUNTS == 0) > 5
    fit = jqn.curve_fit(log_linear, T, COUNTS.astype(dtype), likelihood="poisson")
    peer = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(T[:, None], COUNTS)
    means, X = peer.predict(T[:, None]), np.c_[T**0, T]
    deviance = 2 * np.sum(scipy.special.kl_div(COUNTS, means))
    tol = 1e-3 if dtype == np.float32 else 1e-6
    assert fit.success
    close(fit.x, [peer.intercept_, *peer.coef_], tol)
    close(fit.cov, np.linalg.inv(X.T * means @ X), tol)
    close([fit.chisqr, fit.aic, fit.bic], deviance + np.array([0, 4, 2 * np.log(30)]), tol)


def test_counts_have_a_derivative():
    """The best constant is the mean, and its variance is that over the number of points."""

    def variance(y):
        return jqn.curve_fit(lambda t, a: a, T[:9], y, likelihood="poisson").cov[0, 0]

    close(jax.jit(jax.grad(variance))(COUNTS[:9] + 1.0), 1 / 81)


def test_no_counts_at_all_end_on_the_bound():
    fit = jqn.curve_fit(lambda t, a: a * jnp.exp(-t), T, 0 * T, likelihood="poisson", bounds=(0, 9))
    assert (fit.success, fit.x[0]) == (True, 0)


def test_deviance_residuals_and_their_slopes():
    counts = np.array([0, 1, 1, 1, 1, 1, 1, 500.0])
    means = np.array([0.3, 1e-9, 0.7, 0.85, 1.001, 1.2, 1e6, 510])
    expected = np.sign(means - counts) * np.sqrt(2 * scipy.special.kl_div(counts, means))
    found, slopes = jax.jvp(lambda means: deviance_residuals(means, counts), (means,), (means**0,))
    close([found, slopes], [expected, (1 - counts / means) / expected])
    close(jax.jvp(deviance_residuals, (4.0, 4.0), (3.0, 1.0)), [0, 1])


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.long] * (k % 3 > 0), id=case.name)
        for k, case in enumerate(coverage.CASES)
        if case.is_regular
    ],
)
@pytest.mark.long
def test_95_percent_intervals_hold(case):
    assert 0.93 <= coverage.fraction_held(case, "float32", 2000) <= 0.97


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.long
def test_a_huge_f_scale_gives_the_errors_of_least_squares(absolute):
    plain, robust = (
        jqn.curve_fit(log_linear, T, COUNTS, None, 2, absolute, loss=loss, f_scale=1e4)
        for loss in ("linear", "huber")
    )
    close([*robust.stderr, robust.chisqr], [*plain.stderr, plain.chisqr], 1e-5)


def test_covariance_agrees_with_a_robust_fit():
    fit = jqn.curve_fit(log_linear, T, COUNTS, loss="soft_l1")
    objective = jqn.SumOfSquares(lambda p: log_linear(T, *p) - COUNTS, "soft_l1")
    close(jqn.covariance(objective, fit.x), fit.cov)
    close(fit.chisqr, np.sum(fit.residuals**2))


def test_an_error_whose_square_is_out_of_range_under_jit():
    x, y = np.float32([1e-22, 2e-22, 3e-22]), np.float32([2.1, 3.9, 6.1])
    fit = jax.jit(lambda y: jqn.curve_fit(lambda x, a: a * x, x * 1e3, y * 100, [1e21]))(y)
    close(fit.stderr / 1e21, 0.031135, 1e-5)
