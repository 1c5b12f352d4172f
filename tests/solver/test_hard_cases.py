"""Small problems that break optimizers, each at default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import METHODS, QUASI_NEWTON, bowl, close, mostly_long, one_of, rosenbrock

import jqn
from benchmarks.problems import nist as nist_data
from jqn import Status

BOTH = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def binomial(p):
    odds = jnp.exp(p[0] + p[1] * np.float32([-1, 1]))
    chance = odds / (1 + odds)
    return -jnp.sum(
        np.float32([330, 510]) * jnp.log(chance) + np.float32([270, 90]) * jnp.log(1 - chance)
    )


def growth(p):
    t = jnp.linspace(0, 5, 30, dtype=p.dtype)
    return jnp.sum((jnp.exp(p[0] + p[1] * t) - jnp.exp(0.5 + 1.1 * t)) ** 2)


def huber(p):
    return optax.huber_loss(p[0] - 1) + optax.huber_loss(p[1] + 2)


SOLVABLE = {
    "NaN at a trial point": (binomial, [0, 0], [0.96764, 0.76697]),
    "a barrier beside the start": (
        lambda p: jnp.sum(1e3 * p - jnp.log(p)),
        [0.5, 2e-3],
        [1e-3, 1e-3],
    ),
    "first step too long": (growth, [1, 1.5], [0.5, 1.1]),
    "a start on a cliff": (lambda p: jnp.sum(jnp.exp(p - 1) - p), [70, 3], [1, 1]),
    "a stiff penalty": (lambda p: 1e12 * jnp.maximum(p[0], 0) ** 2 + bowl(-p), [5, 0], [-3, 1]),
    "f is zero at the start": (lambda p: (p[0] - 2) ** 2 + (p[1] + 1) ** 2 - 5, [0, 0], [2, -1]),
    "rounding floor": (
        lambda p: (p[0] - 2.7) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2,
        [0.5, -0.5],
        [2.7, 7.29],
    ),
    "a constant that cancels": (
        lambda p: jax.lax.optimization_barrier(bowl(p) + 1e6) - 1e6,
        [0, 0],
        [3, -1],
    ),
    "the gradient does not change": (huber, [400, -250], [1, -2]),
    "tiny objective": (lambda p: 1e-9 * bowl(p), [0, 0], [3, -1]),
    "a far minimum": (lambda p: bowl(p - 1e6), [0, 0], [1e6 + 3, 1e6 - 1]),
    "a far start": (bowl, [1e8, -1e8], [3, -1]),
    "a start that is tiny by chance": (rosenbrock, [1e-12, 0, 0], [1, 1, 1]),
    "tiny unknowns from zero": (lambda p: rosenbrock(1e8 * p), [0, 0], [1e-8, 1e-8]),
    "unknowns of far different sizes": (
        lambda p: rosenbrock(p * np.float32([2**20, 2**-20])),
        [-1e-6, 1e6],
        [2**-20, 2**20],
    ),
    "an unknown that does not matter": (lambda p: jnp.cosh(p[0] - 1), [4, 7], [1, 7]),
}


ANY_SOLVABLE = one_of([fun for fun, _, _ in SOLVABLE.values()])


@BOTH
@pytest.mark.parametrize("case", SOLVABLE)
def test_solvable_cases(case, dtype):
    fun, x0, expected = SOLVABLE[case]
    fun, args = (ANY_SOLVABLE, np.int32(list(SOLVABLE).index(case))) if len(x0) == 2 else (fun, ())
    run = jqn.minimize(fun, np.array(x0, dtype), args)
    assert run.success
    assert run.nfev < 250
    np.testing.assert_allclose(run.x, expected, rtol=2e-5)


FOR_ALL_METHODS = (
    "first step too long",
    "the gradient does not change",
    "tiny objective",
    "NaN at a trial point",
)
CASE_OR_ROSENBROCK = one_of([*(SOLVABLE[name][0] for name in FOR_ALL_METHODS), rosenbrock])


def rescaled(x, k, scale, shift):
    return scale.astype(x.dtype) * CASE_OR_ROSENBROCK(x, k) + shift.astype(x.dtype)


@pytest.mark.parametrize(
    "method", mostly_long([name for name in METHODS if name not in ("bfgs", "steepest")])
)
def test_other_methods_on_hard_cases(method):
    for k, name in enumerate(FOR_ALL_METHODS):
        _, x0, expected = SOLVABLE[name]
        run = jqn.minimize(rescaled, x0, (np.int32(k), np.float64(1), np.float64(0)), method=method)
        assert run.success
        close(run.x, expected, 1e-5)


@pytest.mark.parametrize("method", mostly_long([*QUASI_NEWTON, "newton"]))
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
@pytest.mark.sampled(7)
def test_neither_the_scale_of_f_nor_a_constant_matters(method, dtype, tol):
    cases = [[1e-20, 0], [1e-9, 0], [1e9, 0], [1e20, 0], [1, 1e4], [1, -1e6], [1e-9, 1e-6]]
    for scale, shift in np.array(cases):
        args = np.int32(len(FOR_ALL_METHODS)), scale, shift
        run = jqn.minimize(rescaled, np.array([-1.2, 1], dtype), args, method=method)
        assert run.success
        close(run.x, 1, tol)


@BOTH
@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda p: jnp.sum(p**4), np.linspace(1, 2, 30)),
        (lambda p: (p @ p - 1) ** 2, [2, 1]),
        (
            lambda p: (
                (p[0] + 10 * p[1]) ** 2
                + 5 * (p[2] - p[3]) ** 2
                + (p[1] - 2 * p[2]) ** 4
                + 10 * (p[0] - p[3]) ** 4
            ),
            [3, -1, 0, 1],
        ),
    ],
    ids=["quartic", "ring", "Powell"],
)
@pytest.mark.sampled(6)
def test_singular_minima(fun, x0, dtype):
    run = jqn.minimize(fun, np.array(x0, dtype))
    assert run.success
    assert run.fun < 1e-11
    assert run.nfev < 400


@BOTH
def test_a_start_at_the_minimum(dtype, capfd):
    run = jqn.minimize(lambda p: jnp.sum((p - 1.5) ** 2), np.full(2, 1.5, dtype))
    # One probe for each unknown tells it from a saddle.
    assert (run.success, run.nfev, run.nit) == (True, 3, 0)
    assert capfd.readouterr() == ("", "")


@BOTH
def test_a_start_from_an_earlier_result(dtype):
    first = jqn.minimize(growth, np.array([1, 1.5], dtype))
    again = jqn.minimize(growth, first.x)
    assert again.success
    close(again.x, first.x, 1e-5)


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: x**2 / 2 - jnp.log(x), -1.0),
        (lambda p: jnp.sum((p - 1.5) ** 2), [np.inf, 0]),
        (lambda p: jnp.sum(jnp.tanh(p)), [np.inf, 0]),
        (lambda p: p[0] ** 2, [1, np.nan]),
        (jnp.sqrt, 0.0),
    ],
)
def test_a_non_finite_start(fun, x0):
    run = jqn.minimize(fun, x0)
    assert (run.status, run.nfev, run.success) == (Status.NONFINITE_START, 1, False)
    np.testing.assert_array_equal(run.x, x0)


BOTTOMLESS = one_of(
    [lambda p: p[1] ** 2 - jnp.exp(p[0]), lambda p: p[0] + p[1] ** 2, lambda p: -p @ p]
)


@BOTH
@pytest.mark.parametrize("k", range(3), ids=["exp", "linear", "concave"])
def test_no_minimum(k, dtype):
    run = jqn.minimize(BOTTOMLESS, np.array([0, 1], dtype), np.int32(k))
    assert run.status == Status.UNBOUNDED
    assert run.nfev < 100
    assert np.isfinite([*run.x, run.fun, *run.jac]).all()


@BOTH
def test_a_kink_is_found(dtype):
    close(jqn.minimize(lambda x: jnp.where(x > 0.3, 2 * (x - 0.3), 0.3 - x), dtype(2)).x, 0.3, 1e-6)


BLOCKED = one_of(
    [
        lambda p: 2 * jax.lax.stop_gradient(bowl(p)) - bowl(p),
        lambda p: jnp.where(p[0] > 1, jnp.nan, bowl(p)),
        lambda p: bowl(p) + 100 * (p[0] > 1),
    ]
)


@BOTH
@pytest.mark.parametrize("k", range(3), ids=["wrong gradient", "wall of NaN", "jump"])
def test_being_stuck_is_no_success(k, dtype):
    run = jqn.minimize(BLOCKED, np.zeros(2, dtype), np.int32(k))
    assert run.status == Status.LINE_SEARCH_FAILED


def hostile(x, centre, weights, fault):
    """A bowl with kinks and noise, and a fault in patches of space."""
    smooth = jnp.sum((x - centre) ** 2) + weights[0] * jnp.sum(jnp.abs(x)) - weights[1] * x[0] ** 3
    noisy = smooth + weights[2] * jax.lax.stop_gradient(jnp.sin(1e5 * jnp.sum(x)))
    patch = jnp.sin(3 * x @ centre) > 0.6
    return (
        noisy
        + jnp.where(patch, fault[0], 0)
        + jnp.where(patch, fault[1], 0) * (x[1] - jax.lax.stop_gradient(x[1]))
    )


@pytest.mark.parametrize(
    ("method", "search", "dtype", "bounds"),
    [
        ("bfgs", "wolfe", np.float64, None),
        ("bfgs", "wolfe", np.float32, jqn.Bounds(-3, 3)),
        ("sr1", "armijo", np.float32, None),
        ("dfp", "exact", np.float64, None),
        ("ssbroyden", "wolfe", np.float32, None),
        ("lbfgs", "goldstein", np.float64, jqn.Bounds(-3, 3)),
        ("newton", "wolfe", np.float64, None),
    ],
)
@pytest.mark.long
def test_whatever_the_objective_returns_the_result_is_sound(method, search, dtype, bounds):
    rng, count = np.random.default_rng(2), 400
    starts, centres = rng.uniform(-3, 3, (2, count, 3)).astype(dtype)
    weights = (10 ** rng.uniform(-6, 1, (count, 3)) * (rng.random((count, 3)) < 0.4)).astype(dtype)
    faults = rng.choice([0, 0, 0, 0, np.nan, np.inf, -np.inf, 1e3], (count, 2)).astype(dtype)
    args = centres, weights, faults
    runs = jqn.minimize_batch(
        hostile,
        starts,
        args,
        args_axes=0,
        method=method,
        line_search=search,
        bounds=bounds,
        maxiter=200,
    )
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(hostile)))
    first, (value, grad) = evaluate(starts, *args)[0], evaluate(runs.x, *args)
    began = np.isfinite(first)
    # A run may end in the last place before a patch, which two compilations may round apart.
    terms = 3 * np.asarray(runs.x, float) * centres
    on_edge = np.abs(np.sin(terms.sum(1)) - 0.6) < 8 * np.finfo(dtype).eps * np.abs(terms).sum(1)
    outside = evaluate(runs.x, centres, weights, np.zeros_like(faults))
    nearer = np.abs(runs.fun - outside[0]) + np.abs(runs.jac - outside[1]).sum(1)
    on_edge &= ~(np.abs(runs.fun - value) + np.abs(runs.jac - grad).sum(1) <= nearer)
    value, grad = np.where(on_edge, outside[0], value), np.where(on_edge[:, None], outside[1], grad)
    np.testing.assert_array_equal(runs.status == Status.NONFINITE_START, ~began)
    assert np.all(runs.status != Status.RUNNING)
    assert np.sum(runs.success) > 40
    rounding = 100 * np.finfo(dtype).eps
    # The noise term magnifies a last digit of x, which two compilations may round apart.
    assert np.all(
        (np.abs(runs.fun - value) <= rounding * (1 + np.abs(value) + 1e4 * weights[:, 2]))[began]
    )
    close(runs.jac[began], grad[began], 100 * rounding)
    assert np.all((runs.fun <= first + rounding * np.abs(first))[began])


@pytest.mark.parametrize(
    ("name", "dtype", "digits"),
    [
        # From its first start, rounding decides which of several minima ENSO leads to.
        *((name, np.float64, 4) for name in nist_data.MODELS if name != "ENSO"),
        *((name, np.float32, 3) for name in ("Misra1a", "Chwirut2", "DanWood")),
    ],
)
@pytest.mark.sampled(21)
def test_nist_regressions(name, dtype, digits, nist_folder):
    data = nist_data.load(nist_folder, name)
    for start in data.starts.astype(dtype):
        run = jqn.minimize(data.loss, start)
        assert run.success
        np.testing.assert_allclose(run.x, data.certified, rtol=10.0**-digits)
