"""With JAX's flag off, data keep their digits and their meaning, or the call is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import close

import jqn

pytestmark = pytest.mark.usefixtures("as_users_do")

K = np.arange(20.0)
STAMPS, NOISE = 1.7e9 + 10 * K, np.random.default_rng(0).normal(size=20)
EXPOSURES, COUNTS = np.array([1_200_000_000, 4_500_000_000, 5_100_000_000]), np.array([12, 31, 55])


def line(t, level, slope):
    return level + slope * t


def poisson(p, exposures, counts):
    return jnp.sum(p["rate"] * exposures / 1e9 - counts * jnp.log(p["rate"]))


def test_a_fit_of_float64_data_gives_numpy_arrays_with_all_their_digits():
    y = 1 + 2 * K + 1e-9 * NOISE
    fit = jqn.curve_fit(line, K, y, intervals=0.95)
    (slope, level), cov = np.polyfit(K, y, 1, cov=True)
    close((fit.x - [level, slope]) / fit.stderr, 0, 1e-3)
    close(fit.stderr / np.sqrt(np.diag(cov))[::-1], 1, 1e-3)
    close(np.diff(fit.intervals["slope"]) / fit.errors["slope"], 2 * 2.101, 0.01)
    band = fit.propagate(lambda p: line(K, **p))
    for value in (*fit, *band, fit.params["level"], fit.aic, fit.bic, fit.redchi, fit.residuals):
        assert isinstance(value, np.ndarray | float)
        assert value.dtype == np.float64
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("dtype", "p0"), [(np.float32, None), (np.uint16, None), (float, np.ones(2, np.float32))]
)
def test_narrow_data_stay_in_float32(dtype, p0):
    fit = jqn.curve_fit(line, K, (1 + 2 * K).astype(dtype), p0)
    assert isinstance(fit.x, jax.Array)
    assert fit.x.dtype == np.float32


def test_a_transformation_keeps_the_fit_in_float32():
    def slope(unit):
        return jqn.curve_fit(lambda t, a: a * unit * t, K, 2 * K).x[0]

    close(jax.grad(slope)(1.0), -2, 1e-4)


def test_large_integers_are_kept_or_refused():
    fit = jqn.max_likelihood(poisson, {"rate": 1.0}, (EXPOSURES, COUNTS))
    close(fit.params["rate"], 98 / 10.8, 1e-8)
    with pytest.raises(ValueError, match=r"args holds numbers that int32 would wrap round.*unit"):
        jqn.minimize(poisson, {"rate": 1.0}, (EXPOSURES, COUNTS))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_time_stamps_are_kept_in_a_fit(dtype):
    fit = jqn.curve_fit(
        lambda t, a, b: line(t - t[0], a, b), STAMPS.tolist(), (2 + K).astype(dtype)
    )
    close(fit.x, [2, 0.1], 1e-5)


@pytest.mark.parametrize(
    "data",
    [
        STAMPS,
        list(STAMPS),
        pd.Series(STAMPS),
        np.c_[K, STAMPS],
        STAMPS + 1e6 * np.arange(50)[:, None],
        1e40 * K,
        1e-50 * K,
    ],
)
def test_minimize_refuses_what_float32_would_spoil(data):
    with pytest.raises(ValueError, match=r"args holds numbers that.*float32"):
        jqn.minimize(lambda x, t: jnp.sum((x - t) ** 2), 0.0, (data,))


def test_ordinary_data_are_not_refused():
    rng = np.random.default_rng(0)
    prices = 1000 + rng.normal(size=(50_000, 1)) + 0.1 * rng.normal(size=(50_000, 3))
    shares = rng.dirichlet(np.ones(5), 100).sum(axis=1)
    for data in prices, shares, 1.7e9 + 3600 * np.arange(1e4), np.array([0, np.inf, 1e-300, 1]):
        assert jqn.inputs.digits.spoilage(data) is None


def test_time_stamps_are_refused_under_jit():
    with pytest.raises(ValueError, match="xdata holds numbers that float32 would round"):
        jax.jit(lambda y: jqn.curve_fit(line, STAMPS, y).x)(K)


def test_methods_of_pandas_keep_their_meaning_or_are_refused():
    frame, t = pd.DataFrame({"a": [1.0, 3], "b": [10.0, 30]}), pd.Series([1.0, 2, 4])
    close(jqn.minimize(lambda x, frame: (x - frame.mean().sum()) ** 2, 0.0, frame).x, 22, 1e-5)
    with pytest.raises(TypeError, match=r"\.mean\(\) of a data frame"):
        jqn.minimize(lambda w, X: jnp.sum(jnp.dot(X - X.mean(), w) ** 2), np.ones(2), frame)
    for xdata, column in [(t, lambda t: t), (t.to_frame("t"), lambda frame: frame["t"])]:
        with pytest.raises(TypeError, match=r"\.std\(\) of pandas data"):
            jqn.curve_fit(lambda t, a, of=column: a * of(t) / of(t).std(), xdata, t, [1])
    close(jqn.curve_fit(lambda t, a: a * t / t.std(ddof=1), t, t).x, t.std(), 1e-8)
    close(jqn.curve_fit(lambda t, a: a * t / jnp.std(t), t, t).x, np.std(t.to_numpy()), 1e-8)


def test_a_frame_with_booleans():
    X = pd.get_dummies(pd.DataFrame({"dose": K, "group": list("ab" * 10)}))
    y = 2 * K + np.tile([1, 5], 10)
    fit = jqn.curve_fit(lambda X, *b: jnp.dot(X, jnp.stack(b)), X, y, [0, 0, 0])
    close(fit.x, [2, 1, 5], 1e-8)
    run = jqn.minimize(lambda b, X: jnp.sum((jnp.dot(X, b) - y) ** 2), np.zeros(3), X)
    close(run.x, [2, 1, 5], 1e-3)


def test_a_traced_square_sigma_is_refused_if_it_has_two_readings():
    y, sigma = np.ones((20, 1)) * (K + NOISE), np.eye(20) + 0.5
    with pytest.raises(ValueError, match="may be a covariance matrix"):
        jax.jit(lambda s: jqn.curve_fit(line, K, y, sigma=s, batched=True))(sigma)
    fits = jax.jit(lambda s: jqn.curve_fit(line, K, y[None], sigma=s[None], batched=2))(sigma)
    assert fits.success.all()


def test_a_missing_x_is_never_made_up():
    t = np.where(K == 15, np.nan, K)
    y = 1 + 2 * (K - np.nanmean(t))
    with pytest.raises(ValueError, match="xdata has missing values"):
        jqn.curve_fit(lambda t, a, b: line(t - t.mean(), a, b), t, y, nan_policy="omit")
    fit = jqn.curve_fit(lambda t, a, b: line(t - jnp.nanmean(t), a, b), t, y, nan_policy="omit")
    close(fit.x, [1, 2], 1e-8)


@pytest.mark.parametrize(
    ("shape", "advice"),
    [((2, 3, 4, 20), "pass batched=3"), ((20, 3, 4), r"moveaxis\(ydata, 0, -1\) and batched=2")],
)
def test_advice_on_the_axes_of_a_stack(shape, advice):
    with pytest.raises(ValueError, match=advice):
        jqn.curve_fit(line, K, np.ones(shape), batched=True)


def test_advice_on_the_rows_of_a_batch():
    y = np.ma.array([K, np.where(K == 3, np.nan, K), K, K], mask=np.arange(4)[:, None] + 0 * K == 2)
    fits = jqn.curve_fit(line, K, y, batched=True)
    assert "NaN in the data" in fits.result.message
    assert fits.result.nfev[2] <= 1
    with pytest.raises(IndexError, match=r"jax\.tree\.map"):
        fits[3]
