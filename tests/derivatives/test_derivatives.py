"""Derivatives of a solution, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from jax.test_util import check_grads
from support import close, positive_definite, quadratic, rosenbrock

import jqn
from jqn.derivatives.hessian import MAX_DIRECT_SIZE

LARGE = MAX_DIRECT_SIZE + 1


def logarithm(x, a):
    """Least at x = log a, where it is a − a·log a."""
    return jnp.sum(jnp.exp(x) - a * x), {"square": x**2, "count": jnp.size(x)}


def outputs(run):
    return jnp.stack([run.x, run.fun, run.aux["square"]])


def closed_form(a):
    return jnp.stack([jnp.log(a), a - a * jnp.log(a), jnp.log(a) ** 2])


WAYS = {
    "args": lambda a: outputs(jqn.minimize(logarithm, 0.0, a, has_aux=True)),
    "closure": lambda a: outputs(jqn.minimize(lambda x: logarithm(x, a), 0.0, has_aux=True)),
    "batch": lambda a: outputs(jqn.minimize_batch(logarithm, [0.0, 1.0], a, has_aux=True))[:, 1],
    "own gradient": lambda a: outputs(
        jqn.minimize(
            jax.value_and_grad(logarithm, has_aux=True), 0.0, a, has_aux=True, value_and_grad=True
        )
    ),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.long
def test_to_second_order_under_jit_and_vmap(way):
    def derivatives(f):
        return jax.vmap(lambda a: (jax.jacfwd(f)(a), jax.jacrev(f)(a), jax.hessian(f)(a)))

    points = np.array([0.5, 3.0])
    close(*(jax.jit(derivatives(jax.jit(f)))(points) for f in (WAYS[way], closed_form)))


def test_reverse_over_reverse_outside_jit():
    close(jax.jacrev(jax.jacrev(jax.jit(WAYS["closure"])))(2.0), jax.hessian(closed_form)(2.0))


@pytest.mark.parametrize("n", [6, LARGE], ids=["direct", "iterative"])
@pytest.mark.long
def test_a_linear_system(n):
    rng = np.random.default_rng(0)
    A, b, weights = positive_definite(rng, n), *rng.normal(size=(2, n))

    def loss(solve):
        return lambda scale, b: jnp.sin(weights @ solve(A + scale * np.eye(n), b) / n)

    ours = loss(lambda A, b: jqn.minimize(quadratic, np.zeros(n), (A, b), method="lbfgs").x)
    for derivative in (lambda f: jax.grad(f, 1), jax.hessian):
        close(*(jax.jit(derivative(f))(0.5, b) for f in (ours, loss(jnp.linalg.solve))))


@pytest.mark.long
def test_against_finite_differences_with_awkward_args():
    def fun(p, weights, rows, name, link):
        return rosenbrock(p[name]) + jnp.sum(weights[rows] * link(p[name]))

    @jax.jit
    def solve(weights):
        run = jqn.minimize(fun, {"x": np.ones(3)}, (weights, jnp.array([1, 0, 1]), "x", jnp.cosh))
        return run.x["x"], run.fun

    check_grads(solve, (np.array([0.3, 0.2]),), order=2, eps=1e-4)


def test_float32_and_no_dependence_on_the_start():
    by_start, by_a = jax.grad(lambda x0, a: jqn.minimize(logarithm, x0, a, has_aux=True).x, (0, 1))(
        np.float32(0), np.float32(2)
    )
    assert (by_start, by_a.dtype) == (0, np.float32)
    close(by_a, 0.5, 1e-5)


@pytest.mark.parametrize("mesh", [False, True])
def test_shared_and_own_arguments_of_a_batch(mesh):
    def total(shared, own):
        options = {"args_axes": (None, 0), "mesh": Mesh(jax.devices(), "starts") if mesh else None}
        return jnp.sum(
            jqn.minimize_batch(
                lambda x, a, b: logarithm(x, a * b)[0], np.zeros(3), (shared, own), **options
            ).x
        )

    by_shared, by_own = jax.jit(jax.grad(total, (0, 1)))(2.0, np.array([1.0, 2, 4]))
    close(by_shared, 1.5)
    close(by_own, [1, 0.5, 0.25])


@pytest.mark.parametrize(
    ("fun", "x0", "options"),
    [
        (lambda x, a: rosenbrock(x - a), [-1.2, 1], {"maxiter": 3}),
        (lambda x, a: (x[0] + x[1] - a) ** 2, [3.0, 1], {}),
        (lambda x, a: (x[0] * x[1] - a) ** 2, [3.0, 1], {"gtol": 1e-6}),
        (lambda x, a: jnp.sum((x - a) ** 4), [3.0, 2], {}),
        (lambda x, a: (x[0] - a) ** 2 - x[1] ** 2, [3.0, 0], {}),
        pytest.param(
            lambda x, a: jnp.sum((x[1:] - x[:-1] - a / LARGE) ** 2),
            np.zeros(LARGE),
            {},
            marks=pytest.mark.long,
        ),
    ],
    ids=["unfinished", "flat valley", "curved ridge", "quartic", "saddle", "flat and large"],
)
@pytest.mark.sampled(6)
def test_no_plausible_number_where_there_is_no_derivative(fun, x0, options):
    def first(a):
        return jqn.minimize(fun, x0, a, **options).x[0]

    assert np.isnan(
        jax.jit(lambda a: jnp.array([jax.grad(first)(a), jax.jacfwd(first)(a)]))(1.0)
    ).all()


def test_the_value_has_a_derivative_at_a_singular_minimum():
    close(
        jax.grad(lambda a: jqn.minimize(lambda x: (x[0] + x[1] - a) ** 2 + a**3, [3.0, 1]).fun)(
            2.0
        ),
        12,
    )


@pytest.mark.parametrize("batch", ["vmap", "minimize_batch"])
@pytest.mark.long
def test_a_failed_lane_spoils_no_other(batch):
    def fun(x, shared, own):
        return jnp.exp(x) - shared * jnp.sqrt(own) * x

    def solve(shared, own):
        if batch == "vmap":
            return jax.vmap(lambda own: jqn.minimize(fun, 0.0, (shared, own)))(own)
        return jqn.minimize_batch(fun, np.zeros(3), (shared, own), args_axes=(None, 0))

    def total(shared):
        runs = solve(shared, own)
        return jnp.sum(jnp.where(runs.success, runs.x + runs.fun * 0, 0))

    own = np.array([1.0, -1.0, 4.0])
    for jacobian in (jax.jacrev, jax.jacfwd):
        found = jax.jit(jacobian(lambda own: solve(2.0, own).x))(own)
        np.testing.assert_allclose(found, np.diag([0.5, np.nan, 0.125]), atol=1e-8)
    close(jax.jit(jax.grad(total))(2.0), 1.0)
    close(jax.jit(jax.hessian(total))(2.0), -0.5)


def coupled(x, a):
    return (x[0] - 3) ** 2 + (x[1] - a * x[0] ** 2) ** 2 + (x[2] + a) ** 2


@pytest.mark.long
@pytest.mark.parametrize("diff", ["implicit", pytest.param("unroll", marks=pytest.mark.long)])
def test_derivatives_respect_and_reach_the_bounds(diff):
    def solve(p):
        a, low, high = p
        bounds = jqn.Bounds([-9, -9, low], [high, 9, 9])
        run = jqn.minimize(coupled, np.zeros(3), a, bounds=bounds, diff=diff, maxfev=64)
        return jnp.append(run.x, run.fun)

    def exact(p):
        a, low, high = p
        return jnp.array([high, a * high**2, low, (high - 3) ** 2 + (low + a) ** 2])

    p = np.array([1.5, -0.5, 1.2])
    for derivative in (jax.jacrev, jax.hessian) if diff == "implicit" else (jax.jacfwd,):
        close(*(jax.jit(derivative(f))(p) for f in (solve, exact)), 1e-6)


@pytest.mark.long
def test_unroll_differentiates_an_unfinished_run():
    @jax.jit
    def solve(x0, a):
        return jqn.minimize(lambda x: rosenbrock(x - a), x0, maxiter=4, diff="unroll").x

    x0 = np.array([-1.2, 1.1])
    close(solve(x0, 0.1), jqn.minimize(lambda x: rosenbrock(x - 0.1), x0, maxiter=4).x)
    check_grads(solve, (x0, 0.1), order=1, modes=["rev"], eps=1e-7, rtol=1e-4)


@pytest.mark.long
def test_unroll_to_second_order():
    def solve(a):
        options = {"method": "steepest", "line_search": "armijo", "hess_inv0": 0.1, "maxiter": 3}
        return jqn.minimize(lambda x: a * x**2 / 2, 1.0, diff="unroll", **options).x

    close(jax.jit(jax.hessian(solve))(2.0), jax.hessian(lambda a: (1 - 0.1 * a) ** 3)(2.0))


@pytest.mark.parametrize(
    ("method", "dtype"),
    [("bfgs", np.float32), pytest.param("lbfgs", np.float64, marks=pytest.mark.long)],
)
@pytest.mark.long
def test_unroll_has_no_nan_from_rejected_trials_or_finished_lanes(method, dtype):
    def total(a):
        starts = np.array([[0.9, 0.5], [0.01, 0.3], [0.021, 0.0205]], dtype)
        fun = lambda x: jnp.sum(a * x - jnp.log(x) + 0 * jnp.sqrt(a * x))  # noqa: E731
        return jnp.mean(jqn.minimize_batch(fun, starts, method=method, diff="unroll", maxfev=100).x)

    close(50**2 * jax.jit(jax.grad(total))(dtype(50)), -1, 1e-4 if dtype == np.float64 else 2e-2)


def test_unroll_needs_a_limit_that_is_known():
    with pytest.raises(ValueError, match="known at trace time"):
        jax.jit(lambda k: jqn.minimize(jnp.cosh, 1.0, maxiter=k, diff="unroll"))(3)
