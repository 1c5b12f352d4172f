"""Errors and intervals in any unit, for precise data, and beside a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jqn
from benchmarks.problems.textbook import MODELS
from benchmarks.suites import agreement
from jqn.methods import LevenbergMarquardt

pytestmark = pytest.mark.usefixtures("as_users_do")

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=30)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_intervals_are_free_of_units(dtype):
    units, noise = np.array([[1, 1e-6, 1e6, 1]]).T, np.array([[1e-2, 1e-2, 1e-2, 1e-4]]).T
    y = (units * (3 * np.exp(-1.3 * T) + noise * NOISE)).astype(dtype)
    p0 = {"a": units[:, 0].astype(dtype)}
    fits = jqn.curve_fit(
        lambda t, a, k: a * jnp.exp(-k * t), T, y, p0, batched=True, intervals=0.95
    )
    for name, ends in fits.intervals.items():
        close(np.abs(np.array(ends) - fits.params[name]) / fits.errors[name], 2.05, 0.03)


def test_intervals_of_a_large_cost_that_cancels():
    def loss(p, counts):
        means = 1e5 * p["scale"] * (1 + 0.01 * p["pulls"])
        return jnp.sum(means - counts * jnp.log(means) + p["pulls"] ** 2 / 2)

    counts = np.array([100_300, 99_100, 101_200, 100_050, 98_900])
    fit = jqn.max_likelihood(loss, {"scale": 1.0, "pulls": np.zeros(5)}, counts, intervals=0.6827)
    error = np.sqrt((1e-4 + 1e-5) / 5)
    close(np.abs(np.array(fit.intervals["scale"]) - fit.params["scale"]) / error, 1, 0.02)


def test_intervals_of_few_counts():
    def loss(p):
        on = p["signal"] + p["background"]
        return on - 3 * jnp.log(on) + p["background"]

    bounds = {"signal": (0, None), "background": (1e-9, None)}
    fit = jqn.max_likelihood(
        loss, {"signal": 1.0, "background": 1.0}, bounds=bounds, intervals=0.95
    )
    close(fit.intervals["signal"][1], 7.78, 0.01)
    assert 0 <= fit.intervals["signal"][0] < 0.75


def test_a_parameter_on_its_bound_spoils_no_other_error():
    def loss(p, y, variances):
        total = variances + p["extra"]
        return jnp.sum(jnp.log(total) + (y - p["mean"]) ** 2 / total) / 2

    rng = np.random.default_rng(0)
    variances = np.r_[[[0.02, 0.05, 0.08, 0.03, 0.04]], rng.uniform(0.02, 0.1, (300, 5))]
    y = np.r_[[[0.1, 0.3, 0.35, 0.2, 0.15]], rng.normal(0.2, 0.1, (300, 5))]
    p0, bounds = {"mean": 0.0, "extra": 0.1}, {"extra": (0, None)}
    fits = jqn.max_likelihood(loss, p0, (y, variances), bounds=bounds, args_axes=0)
    on_bound = fits.params["extra"] == 0
    assert on_bound[0]
    assert np.isfinite(fits.stderr).all()
    close(fits.errors["mean"][on_bound], np.sum(1 / variances[on_bound], axis=1) ** -0.5, 1e-6)


def test_the_errors_evaluate_nothing_outside_the_box():
    seen = []

    def loss(p, y):
        jax.debug.callback(seen.append, p["mean"])
        return jnp.sum((y - p["mean"]) ** 2) / 2

    jqn.max_likelihood(loss, {"mean": 1.0}, np.array([-1.0, -2]), bounds={"mean": (0, None)})
    assert min(map(float, seen)) == 0


def test_a_fit_says_so_if_float32_may_hide_an_error():
    def loss(p, x, y):
        return jnp.sum((y - p["level"] - p["slope"] * x) ** 2) / 2

    x = 8000 + 10 * NOISE
    data = x, 0.5 * (x - 8000) + NOISE[::-1]
    p0 = {"level": -4000.0, "slope": 0.5}
    assert np.isfinite(jqn.max_likelihood(loss, p0, data).stderr).all()
    narrow = jqn.max_likelihood(loss, p0, tuple(map(np.float32, data)))
    assert np.isinf(narrow.stderr).all()
    assert "Pass the data as float64" in str(narrow)


def test_a_band_at_a_dose_of_zero():
    def hill(x, top, half, slope):
        return top / (1 + (x / half) ** slope)

    fit = jqn.curve_fit(hill, T, hill(T, 5, 1.5, 0.8) + 0.05 * NOISE)
    close(fit.propagate(lambda p: hill(T, **p))[1][0], fit.errors["top"], 1e-8)


def test_a_method_does_not_set_the_errors():
    class Boastful(LevenbergMarquardt):
        def hess_inv(self, memory):
            return 1e-9 * jnp.eye(2)

    ours, theirs = (
        jqn.curve_fit(lambda t, a, b: a + b * t, T, T + NOISE, method=method).stderr
        for method in ("lm", Boastful())
    )
    close(ours, theirs, 1e-8)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_step_does_not_jump_a_pole(dtype):
    rng = np.random.default_rng(0)
    c, half = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2), rng.uniform(0.03, 0.2, (300, 1))
    y = 200 * c / (half + c) + 5 * rng.normal(size=(300, 12))
    fits = jqn.curve_fit(
        lambda c, top, half: top * c / (half + c), c, y.astype(dtype), batched=True
    )
    assert np.all(np.abs(fits.params["half"] - half[:, 0]) < 6 * fits.errors["half"])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_fits_in_any_units_agree_with_scipy_or_say_why_not(dtype):
    agree, _, differ = agreement.in_any_units(MODELS["Gaussian"], 100, dtype)
    assert differ == 0
    assert agree >= (100 if dtype is np.float64 else 40)
