"""Parameters by name, goodness of fit, and SciPy's further arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close

import jqn

T = np.linspace(0, 4, 20)
Y = 3 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.cos(40 * T)
SIGMA = np.linspace(0.05, 0.2, 20)
GOODNESS = "chisqr", "redchi", "aic", "bic", "rsquared"


def decay(t, height, rate, level):
    return height * jnp.exp(-rate * t) + level


@pytest.mark.parametrize("fixed", [{}, {"level": 0.45}])
def test_names_errors_and_goodness_agree_with_lmfit(fixed):
    lmfit = pytest.importorskip("lmfit")
    fit = jqn.curve_fit(decay, T, Y, {"rate": 2}, SIGMA, bounds={"rate": (0, None)}, fixed=fixed)
    model = lmfit.Model(lambda t, height, rate, level: height * np.exp(-rate * t) + level)
    start = model.make_params(height=1, rate=2, level={"value": 0.45, "vary": not fixed})
    theirs = model.fit(Y, start, t=T, weights=1 / SIGMA)
    assert list(fit.params) == list(fit.errors) == ["height", "rate", "level"]
    for name, parameter in theirs.params.items():
        close([fit.params[name], fit.errors[name]], [parameter.value, parameter.stderr], 1e-4)
    close([getattr(fit, name) for name in GOODNESS], [getattr(theirs, v) for v in GOODNESS], 1e-6)
    assert fit.dof == theirs.nfree
    assert ("fixed" in str(fit)) == bool(fixed)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["known", "traced"])
def test_equal_bounds_fix_a_parameter(wrap):
    def fit(a):
        bounds = [a, -np.inf], [a, np.inf]
        y = [20.1, 21.9, 24.1, 25.9]
        return jqn.curve_fit(lambda x, a, b: a + b * x, [10, 11, 12, 13], y, bounds=bounds)

    found = wrap(fit)(0.0)
    close([*found.stderr, found.dof], [0, 0.0050, 3], 5e-5)


def test_the_model_needs_no_derivative_by_a_fixed_parameter():
    close(jqn.curve_fit(lambda x, a, n: a * x**n, [-1, 1, 2], [3, 3, 12], fixed={"n": 2}).x, [3, 2])


@pytest.mark.long
def test_under_jit_vmap_and_grad():
    def by_fit(level, y):
        fit = jqn.curve_fit(lambda t, a, b: a + b * t, T, y, fixed={"a": level})
        return fit.params["a"] + fit.params["b"] + fit.errors["b"] + fit.aic + fit.rsquared

    def by_formula(level, y):
        b = T @ (y - level) / (T @ T)
        chisqr = jnp.sum((y - level - b * T) ** 2)
        goodness = 20 * jnp.log(chisqr / 20) + 2 + 1 - chisqr / 20 / y.var()
        return level + b + jnp.sqrt(chisqr / 19 / (T @ T)) + goodness

    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1))))(np.array([1.0, 2.0]), np.array([Y, Y**2]))
        for f in (by_fit, by_formula)
    )
    jax.tree.map(close, found, expected)


def test_the_table_marks_a_bound_and_lists_strong_correlations():
    t = T + 20
    assert "correlation of a and b: -0.998" in str(jqn.curve_fit(lambda t, a, b: a + b * t, t, Y))
    rows = str(jqn.curve_fit(decay, T, Y, bounds={"rate": (0, 1)})).splitlines()
    assert [row.endswith("on a bound") for row in rows[2:5]] == [False, True, False]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"p0": {"rat": 1}}, "p0 names 'rat'.*'height', 'rate', 'level'"),
        ({"bounds": {"rat": (0, 1)}}, "bounds names 'rat'"),
        ({"fixed": {"rat": 1}}, "fixed names 'rat'"),
        ({"bounds": {"rate": 1}}, r"bounds\['rate'\] must be \(lower, upper\)"),
        ({"bounds": {"rate": (2, 1)}}, "no room for 'rate'"),
        ({"bounds": (0, 5), "fixed": {"rate": 7}}, "outside its bounds"),
        ({"fixed": {"rate": [1, 2]}}, r"fixed\['rate'\] has shape"),
        ({"likelihood": "gamma"}, "Unknown likelihood"),
        ({"likelihood": "poisson", "sigma": 1}, "Leave out sigma"),
        ({"likelihood": "poisson", "ydata": Y - 1}, "counts of 0 or more"),
        ({"x_batched": True}, "batched=True"),
        ({"ydata": [Y, Y], "batched": True, "x_batched": True}, "xdata must begin"),
    ],
)
def test_wrong_calls(change, words):
    with pytest.raises(ValueError, match=words):
        jqn.curve_fit(**{"model": decay, "xdata": T, "ydata": Y, **change})


@pytest.mark.parametrize("name", ["ftol", "xtol", "gtol"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.sampled(6)
def test_tolerances_are_relative(name, dtype):
    y = (3e-6 * np.exp(-1.3 * T)).astype(dtype)
    fit = jqn.curve_fit(lambda t, a, b: a * jnp.exp(-b * t), T, y, [1e-6, 0.3], **{name: 1e-8})
    assert fit.success
    np.testing.assert_allclose(fit.x, [3e-6, 1.3], rtol=1e-5)


def test_scipys_arguments_by_position_and_its_full_output():
    call = T, Y, None, SIGMA, False, True, (0, 10), "trf", None
    options = {"tr_solver": "exact", "full_output": True}
    theirs = scipy.optimize.curve_fit(jax.jit(decay), *call, **options)
    popt, pcov, info, message, flag = jqn.curve_fit(decay, *call, col_deriv=False, **options)
    close(
        [*popt, *pcov.ravel(), *info["fvec"]],
        [*theirs[0], *theirs[1].ravel(), *theirs[2]["fvec"]],
        1e-4,
    )
    assert (message[:9], flag) == ("Converged", 1)
    assert not jqn.curve_fit(decay, T, Y * np.nan, check_finite=False).success


def test_a_scalar_ydata_stands_for_every_point():
    close(
        *(
            jqn.curve_fit(f, T, y, [1, 1, 1]).cov
            for f, y in ((decay, Y), (lambda *v: decay(*v) - Y, 0))
        )
    )


def test_unpacking_warns_when_there_is_no_covariance():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="could not be estimated") as seen:
        _, pcov = jqn.curve_fit(decay, T[:2], Y[:2])
    assert np.isinf(pcov).all()
    assert seen[0].filename == __file__
