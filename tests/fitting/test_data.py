"""Data as people have them: with gaps, masks, time stamps, and rows of unequal length."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from support import close

import jqn
from jqn.fitting.ragged import is_pointwise


def line(t, a, b):
    return a + b * t


@pytest.mark.long
def test_omitting_a_point_leaves_x_as_it_is():
    centred = jqn.curve_fit(
        lambda t, a, b: a + b * (t - t.mean()), range(5), [-4, -1, np.nan, 5, 8], nan_policy="omit"
    )
    close(centred.x, [2, 3])
    for other in (6, np.nan):
        rows = [[1, 3, np.nan, 10], [1, 3, other, 10]]
        summed = jqn.curve_fit(
            lambda x, a: a * jnp.cumsum(x), [1, 2, 3, 4], rows, nan_policy="omit", batched=True
        )
        close(summed.x, 1)


def test_a_model_may_be_nan_at_an_omitted_point():
    def slope(y):
        return jqn.curve_fit(
            lambda x, a: a * jnp.log(x), [-1, 2, 4], y, nan_policy="omit", method="bfgs"
        ).x[0]

    value, slopes = jax.value_and_grad(slope)(np.log([np.nan, 4, 16]))
    close([value, *slopes], [2, 0, *np.array([1, 2]) / 5 / np.log(2)])


X, Y = np.arange(6.0), np.array([1, 3.1, 4.9, 999, 9.1, 10.9])
HIDDEN = np.arange(6) == 3


@pytest.mark.parametrize(
    "change",
    [
        {"ydata": np.ma.array(Y, mask=HIDDEN)},
        {"ydata": [np.ma.masked if hidden else y for y, hidden in zip(Y, HIDDEN, strict=True)]},
        {"xdata": np.ma.array(X, mask=HIDDEN)},
        {"sigma": np.ma.array(np.ones(6), mask=HIDDEN)},
        {"sigma": np.where(HIDDEN, np.inf, 1)},
        {"model": lambda x, a, b: a + b * x["t"], "xdata": {"t": np.ma.array(X, mask=HIDDEN)}},
        {
            "model": lambda x, a, b: a * x[0] + b * x[1],
            "xdata": (X**0, np.ma.array(X, mask=HIDDEN)),
        },
    ],
    ids=["y", "list", "x", "sigma", "no weight", "dict", "predictors"],
)
def test_a_mask_counts_wherever_it_sits(change):
    fit = jqn.curve_fit(**{"model": line, "xdata": X, "ydata": Y, **change})
    x, cov = np.polyfit(X[~HIDDEN], Y[~HIDDEN], 1, cov=True)
    close([*fit.x, *fit.stderr, fit.dof], [*x[::-1], *np.sqrt(np.diag(cov))[::-1], 3])


def test_a_list_of_masked_rows_beside_one_with_a_nan():
    rows = [np.ma.array(Y, mask=HIDDEN), np.where(HIDDEN, np.nan, Y)]
    fits = jqn.curve_fit(line, X, rows, batched=True)
    assert fits.success.tolist() == [True, False]
    close(fits.x[0], [1.03, 1.99], 5e-3)


def test_a_traced_infinite_sigma_is_no_degree_of_freedom():
    fit = jax.jit(lambda sigma: jqn.curve_fit(line, range(4), [1, 3, 50, 7], sigma=sigma))(
        np.array([1, 1, np.inf, 1])
    )
    close([*fit.x, fit.dof, fit.rsquared], [1, 2, 1, 1])


STAMPS = 1.7e9 + np.array([0, 100, 200]), np.float32([0, 100, 200])


@pytest.mark.parametrize("dtype", [float, int])
def test_time_stamps_keep_their_digits(dtype):
    fit = jqn.curve_fit(lambda t, a: a * (t - 1.7e9), STAMPS[0].astype(dtype), STAMPS[1])
    assert fit.x.dtype == fit.residuals.dtype == np.float32
    close(fit.x, 1, 1e-6)


@pytest.mark.usefixtures("as_users_do")
def test_without_float64_they_are_kept_or_refused():
    def fit(y):
        return jqn.curve_fit(lambda t, a: a * (t - 1.7e9), STAMPS[0], y).x

    close(fit(STAMPS[1]), 1, 1e-6)
    with pytest.raises(ValueError, match=r"xdata.*time stamps"):
        jax.jit(fit)(STAMPS[1])


@pytest.mark.parametrize(
    "dates",
    [
        np.arange(3).astype("M8[D]"),
        np.arange(3).astype("m8[s]"),
        pandas.date_range("2020", periods=3),
    ],
)
def test_dates_get_the_conversion(dates):
    with pytest.raises(TypeError, match=r"xdata holds dates.*timedelta64"):
        jqn.curve_fit(line, dates, [1, 2, 3])


def test_an_image_stack_with_its_own_x_bounds_and_fixed_values():
    rng = np.random.default_rng(0)
    x, level, top = rng.normal(size=(2, 3, 8)), rng.normal(size=(2, 3)), np.array([1.5, 3, 3])
    y = level[..., None] + 2 * x + 0.1 * rng.normal(size=x.shape)
    fits = jqn.curve_fit(
        line, x, y, fixed={"a": level}, bounds={"b": (None, top)}, batched=2, x_batched=True
    )
    slope = np.sum(x * (y - level[..., None]), -1) / np.sum(x**2, -1)
    close([fits.params["a"], fits.params["b"]], [level, np.minimum(slope, top)])
    close(fits.errors["b"] ** 2, np.sum(fits.residuals**2, -1) / 7 / np.sum(x**2, -1))
    assert {leaf.shape[:2] for leaf in jax.tree.leaves(fits)} == {(2, 3)}
    assert "on a bound in 2" in str(fits)


def ragged(lengths):
    rng = np.random.default_rng(0)
    xs = [rng.uniform(1, 5, length) for length in lengths]
    return xs, [1 + 2 * x + rng.normal(size=len(x)) for x in xs], [1 / x for x in xs]


@pytest.mark.parametrize("centred", [False, True])
def test_rows_of_unequal_length_give_what_each_does_alone(centred):
    xs, ys, sigmas = ragged([5, 9, 4, 9])

    def model(t, a, b):
        return a + b * (t - centred * t.mean() if centred else t)

    fits = jqn.curve_fit(model, xs, ys, sigma=sigmas, batched=True, x_batched=True)
    for k, (x, y, sigma) in enumerate(zip(xs, ys, sigmas, strict=True)):
        p, cov = np.polyfit(x - centred * x.mean(), y, 1, w=1 / sigma, cov=True)
        close([*fits.x[k], *fits.stderr[k] ** 2], [*p[::-1], *np.diag(cov)[::-1]], 1e-6)
    assert fits.dof.tolist() == [3, 7, 2, 7]


def test_their_number_of_lengths_costs_no_compilation(compilations):
    for lengths in ([3, 30] * 10, range(11, 31)):
        compilations.clear()
        jqn.curve_fit(line, *ragged(lengths)[:2], batched=True, x_batched=True)
    assert not compilations


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda x, a: jnp.where(x[0] > a, jnp.exp(a * x[1]), 0), True),
        (lambda x, a: jnp.array([a, 1]) @ x, True),
        (lambda x, a: a * x[0] / x[0].size, False),
        (lambda x, a: a * x[0][::-1], False),
        (lambda x, a: a * x[0] * np.hanning(x.shape[1]), False),
        (lambda x, a: a * jnp.cumsum(x[0]), False),
        (lambda x, a: a * jnp.roll(x[0], 1), False),
        (lambda x, a: a * (x[0] - x[0, -1]), False),
    ],
)
def test_which_models_may_see_the_padding(model, expected):
    assert is_pointwise(model, np.ones((3, 2, 7)), 1, np.ones((3, 1))) == expected
