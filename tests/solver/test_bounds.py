"""Box bounds."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import METHODS, SEARCHES, bowl, close, mostly_long, one_of, rosenbrock

import jqn
from jqn import Status


def least_squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def ill_conditioned(rng, n, condition):
    left, right = (np.linalg.qr(rng.normal(size=(rows, n)))[0] for rows in (2 * n, n))
    A = left * np.geomspace(1, 1 / condition, n) @ right.T
    return A, A @ (1.5 * rng.normal(size=n)) + 1e-3 * rng.normal(size=2 * n)


@pytest.mark.parametrize("method", mostly_long([name for name in METHODS if name != "steepest"]))
@pytest.mark.sampled(3)
def test_against_lsq_linear(method):
    rng, n = np.random.default_rng(0), 12
    for _ in range(10):
        A, b = ill_conditioned(rng, n, 1e3)
        lower, upper = -rng.uniform(0.2, 2, n), rng.uniform(0.2, 2, n)
        lower[0], upper[1] = -np.inf, np.inf
        expected = scipy.optimize.lsq_linear(A, b, (lower, upper), method="bvls", tol=1e-15)
        corner = np.where(np.isfinite(lower), lower, upper)
        on_some = np.where(np.arange(n) % 3, 0, corner)
        for x0 in (np.zeros(n), corner, on_some, 10 * rng.normal(size=n)):
            run = jqn.minimize(
                least_squares, x0, (A, b), bounds=jqn.Bounds(lower, upper), method=method
            )
            assert run.success
            x = np.asarray(run.x)
            close(x, expected.x, 1e-5)
            np.testing.assert_array_equal(
                (x == upper).astype(int) - (x == lower), expected.active_mask
            )


@pytest.mark.parametrize("search", SEARCHES)
def test_the_objective_is_never_evaluated_outside(search):
    seen = []

    def recorded(x):
        jax.debug.callback(seen.append, x)
        return rosenbrock(x)

    # This box holds one local minimum. A second lies at x₀ < 0.
    lower, upper = np.array([0.1, -0.1, 0.3]), np.array([0.7, 2.0, 0.9])
    run = jqn.minimize(recorded, [5, -1, 5], bounds=jqn.Bounds(lower, upper), line_search=search)
    jax.effects_barrier()
    np.testing.assert_array_equal(seen[0], [0.7, -0.1, 0.9])
    assert np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))
    peer = scipy.optimize.minimize(
        jax.jit(rosenbrock),
        [0.5, 0.5, 0.5],
        jac=jax.jit(jax.grad(rosenbrock)),
        bounds=np.c_[lower, upper],
        tol=1e-14,
    )
    assert run.success
    close(run.x, peer.x, 1e-6)


def test_convergence_stays_superlinear():
    run = jqn.minimize(
        rosenbrock, np.zeros(5), bounds=jqn.Bounds(upper=[2, 2, 2, 2, 0.5]), history=100, gtol=1e-11
    )
    assert (run.status, run.x[4]) == (Status.GTOL, 0.5)
    assert run.jac[4] < -0.1
    sizes = run.history.grad_norm[: run.nit + 1]
    assert sizes[-1] < 1e-6 * sizes[-6]


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (jqn.Bounds(0, 2), [2, 0]),
        (jqn.Bounds(upper=1), [1, -1]),
        (jqn.Bounds([None, 0.5], np.inf), [3, 0.5]),
        (jqn.Bounds(np.array([1.25, -9]), np.array([1.25, 9])), [1.25, -1]),
        (jqn.Bounds(7, 7), [7, 7]),
        (jqn.Bounds(), [3, -1]),
        (scipy.optimize.Bounds(0, 2), [2, 0]),
        (scipy.optimize.Bounds([4, -np.inf], [5, -2]), [4, -2]),
        ([(None, 2), (0, None)], [2, 0]),
        (((0, 1), (2, 3)), [1, 2]),
        (np.array([[0, 1], [2, 3]]), [1, 2]),
    ],
)
def test_forms_of_bounds(bounds, expected):
    run = jqn.minimize(bowl, [0.5, 0.5], bounds=bounds)
    assert run.success
    close(run.x, expected)


@pytest.mark.parametrize(
    "bounds",
    [
        jqn.Bounds(None, {"a": {"u": np.array([1, 2]), "v": 9}, "b": 0.1}),
        jqn.Bounds({"a": None, "b": 0.1}, {"a": {"u": [1, 2], "v": None}, "b": 0.1}),
        [(None, 1), (None, 2), (None, None), (0, 0.1)],
    ],
)
def test_bounds_on_a_pytree(bounds):
    x0 = {"a": {"u": np.zeros(2), "v": np.zeros(())}, "b": np.float32(0)}
    run = jqn.minimize(
        lambda p: sum(jnp.sum((v - 3) ** 2) for v in jax.tree.leaves(p)), x0, bounds=bounds
    )
    chex.assert_trees_all_close(
        run.x, {"a": {"u": np.array([1.0, 2]), "v": 3.0}, "b": np.float32(0.1)}
    )
    assert run.x["b"] == np.float32(0.1)


@pytest.mark.parametrize(
    ("bounds", "error", "words"),
    [
        (jqn.Bounds([0, 2], 1), ValueError, "no room for unknown 1.*lower <= upper"),
        (jqn.Bounds(np.nan, 1), ValueError, "no room"),
        (jqn.Bounds(np.zeros(3), 1), ValueError, r"bounds has shape \(3,\)"),
        (jqn.Bounds({"a": 0}, 1), TypeError, "bounds must hold real numbers"),
        ([(0, 1)] * 3, ValueError, "3 entries.*2 unknowns"),
        (([0, 0], [1, 1]), ValueError, "two readings"),
        ((np.array([0, 1]), np.array([2, 3])), ValueError, "two readings"),
        ((0, 1), TypeError, r"jqn.Bounds\(lower, upper\)"),
    ],
)
def test_wrong_bounds_are_refused_under_jit_too(bounds, error, words):
    with pytest.raises(error, match=words):
        jax.jit(lambda x0: jqn.minimize(bowl, x0, bounds=bounds))(np.zeros(2))


def test_bounds_that_do_not_match_the_pytree():
    with pytest.raises(ValueError, match="match x0 or a prefix"):
        jqn.minimize(lambda p: p["a"] ** 2, {"a": 1.0}, bounds=jqn.Bounds({"b": 0}))


@pytest.mark.usefixtures("either_path")
def test_traced_bounds_and_a_status_where_they_cross():
    runs = jax.vmap(lambda high: jqn.minimize(bowl, [0, 0], bounds=[(0, high), (None, None)]))(
        np.array([1.0, -1, 5])
    )
    assert (runs.status[1], runs.nfev[1]) == (Status.INVALID_BOUNDS, 0)
    assert runs.success.tolist() == [True, False, True]
    close(runs.x[::2], [[1, -1], [3, -1]])


HARD = {
    "linear": (lambda p: p[0] - 2 * p[1], [0.3, 0.3], [0, 1]),
    "concave": (lambda p: -jnp.sum((p - 0.4) ** 2), [0.3, 0.5], [0, 1]),
    "NaN on the bound": (lambda p: jnp.sum(p * jnp.log(p) + 4 * p), [0.9, 1], [np.exp(-5)] * 2),
    "a hair from the bound": (
        lambda p: (p[0] + 1) ** 2 + 100 * (p[1] - p[0] - 0.5) ** 2,
        [1e-30, 0.1],
        [0, 0.5],
    ),
    "no force on the bound": (lambda p: jnp.sum((p - 1) ** 2), [0.3, 0.6], [1, 1]),
}
ANY_HARD = one_of([fun for fun, _, _ in HARD.values()])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("case", HARD)
def test_hard_bounded_cases(case, dtype):
    (_, x0, expected), k = HARD[case], np.int32(list(HARD).index(case))
    run = jqn.minimize(ANY_HARD, np.array(x0, dtype), k, bounds=jqn.Bounds(0, 1))
    assert run.success
    close(run.x, expected, 1e-6)


def test_many_bounds_change_at_once_in_lbfgs():
    target = np.random.default_rng(0).normal(size=20_000)

    def smoothing(x):
        return jnp.sum((x - target) ** 2) + 5 * jnp.sum(jnp.diff(x) ** 2)

    run = jqn.minimize(
        smoothing, np.ones(target.size), method="lbfgs", bounds=jqn.Bounds(0), gtol=1e-7
    )
    assert run.nfev < 150
    assert np.all(np.where(run.x == 0, run.jac > -1e-7, np.abs(run.jac) <= 1e-7))
