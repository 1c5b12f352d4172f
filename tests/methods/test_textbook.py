"""Worked examples, and the theorems on quadratics, through the public API."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close, positive_definite, quadratic, rosenbrock

import jqn
from examples.textbook import booth, branin, quadratic_a, quadratic_b, two_exponentials

INVERSE_B = [[1 / 6, 1 / 6], [1 / 6, 2 / 3]]


def textbook(fun, x0, method, search="exact", **options):
    return jqn.minimize(
        fun, x0, method=method, line_search=search, hess_inv0=1.0, history=12, **options
    )


def test_dfp_with_exact_searches():
    close(
        textbook(quadratic_a, [0, 0], "dfp", maxiter=1).hess_inv,
        [[37 / 78, 6 / 13], [6 / 13, 9 / 13]],
        1e-12,
    )
    run = textbook(quadratic_a, [0, 0], "dfp")
    assert run.success
    assert run.nit == 2
    close(run.history.step_size[:3], [0, 1 / 6, 13 / 12], 1e-12)
    close(run.history.x[:3], [[0, 0], [-2 / 3, 0], [-2, -2]], 1e-12)
    close(run.fun, 2, 1e-12)
    close(run.hess_inv, [[1 / 2, 1 / 2], [1 / 2, 3 / 4]], 1e-12)


def test_sr1_with_given_steps():
    x, H, gradient = np.array([-2.0, -2.0]), np.eye(2), jax.grad(quadratic_b)
    for step, point, matrix, size in [
        (1 / 6, [0, -2], [[0.1833, 0.2333], [0.2333, 0.9333]], 5.657),
        (10 / 13, [0.1538, 0.1538], INVERSE_B, 0.923),
        (1, [0, 0], INVERSE_B, 0),
    ]:
        s = -step * H @ gradient(x)
        x, H = x + s, jqn.updates.sr1(H, s, gradient(x + s) - gradient(x))
        close(x, point, 1e-4)
        close(H, matrix, 1e-4)
        close(np.linalg.norm(gradient(x)), size, 1e-3)


def test_sr1_with_exact_searches():
    close(
        textbook(quadratic_b, [-1, -2], "sr1", maxiter=1).hess_inv,
        [[0.1724, 0.2069], [0.2069, 0.9483]],
        1e-4,
    )
    run = textbook(quadratic_b, [-1, -2], "sr1")
    assert run.nit == 2
    close(run.history.step_size[1:3], [5 / 26, 29 / 42], 1e-12)
    close(run.history.x[1:3], [[-0.2308, -1.6154], [0, 0]], 1e-4)
    close(run.history.grad_norm[1], 3.096, 1e-3)


def test_sr1_with_wolfe_searches():
    close(textbook(quadratic_b, [1, 0], "sr1", "wolfe", maxiter=2).hess_inv, INVERSE_B)


@pytest.mark.parametrize(
    ("method", "c2", "x0", "end"),
    [("sr1", 0.24, [11.8, 5.75], [3 * np.pi, 2.475]), ("bfgs", 0.25, [1.5, 7.75], [np.pi, 2.275])],
)
@pytest.mark.parametrize("hess_inv0", [1.0, None])
def test_branin(method, c2, x0, end, hess_inv0):
    search = jqn.Wolfe(c1=1e-4, c2=c2)
    run = jqn.minimize(
        branin, x0, method=method, line_search=search, gtol=1e-5, hess_inv0=hess_inv0
    )
    close(run.x, end, 1e-4)
    close(run.fun, 0.397887, 1e-6)


def test_booth():
    close(textbook(booth, [-7.8, -3.75], "dfp", None).x, [1, 3])
    with pytest.raises(ValueError, match=r"c2=3\.82.*c2 < 1.*curvature"):
        jqn.Wolfe(c2=3.82)


@pytest.mark.parametrize("method", ["sr1", "dfp", "bfgs", "newton", "steepest"])
def test_two_exponentials(method):
    for x0 in ([1.0, 1.0], [-0.5, -0.5]):
        close(jqn.minimize(two_exponentials, x0, method=method).x, [0, 0])
    run = jqn.minimize(two_exponentials, [-(2**0.5), -(2**0.5)], method=method)
    assert run.fun < 0.972
    assert np.abs(run.x + 2).max() > 0.5


def random_quadratics():
    rng = np.random.default_rng(1)
    for n in (2, 5, 5, 5, 8):
        yield n, positive_definite(rng, n), rng.normal(size=n), rng.normal(size=n)


def conjugate_gradients(A, b, x):
    iterates, residual = [x], b - A @ x
    direction = residual
    for _ in b:
        step = residual @ residual / (direction @ A @ direction)
        iterates.append(iterates[-1] + step * direction)
        previous, residual = residual, residual - step * A @ direction
        direction = residual + residual @ residual / (previous @ previous) * direction
    return np.array(iterates)


@pytest.mark.parametrize(
    "method", ["dfp", "bfgs", jqn.Huang(1.0, 0.4), jqn.Huang(1.5, 0.4)], ids=str
)
@pytest.mark.sampled(4)
def test_exact_searches_give_conjugate_steps_and_end_in_n(method):
    hereditary = getattr(method, "phi", 1) == 1
    for n, A, b, x0 in random_quadratics():
        run = textbook(quadratic, x0, method, args=(A, b), gtol=1e-9)
        assert run.success
        assert run.nit == n
        close(run.history.x[: n + 1], conjugate_gradients(A, b, x0))
        steps = np.diff(run.history.x[: n + 1], axis=0)
        products = steps @ A @ steps.T
        close(products, np.diag(np.diag(products)))
        assert np.allclose(run.hess_inv, np.linalg.inv(A), atol=1e-7) == hereditary
        if hereditary:
            H = textbook(quadratic, x0, method, args=(A, b), gtol=1e-9, maxiter=n - 1).hess_inv
            close(H @ A @ steps[:-1].T, steps[:-1].T)


@pytest.mark.parametrize("search", ["armijo", "wolfe"])
@pytest.mark.long
def test_sr1_is_hereditary_under_any_steps(search):
    for n, A, b, x0 in random_quadratics():
        for k in range(1, n + 1):
            run = textbook(quadratic, x0, "sr1", search, args=(A, b), maxiter=k)
            steps = np.diff(run.history.x[: k + 1], axis=0).T
            close(run.hess_inv @ A @ steps, steps)
        close(run.hess_inv, np.linalg.inv(A), 1e-6)
        run = textbook(quadratic, x0, "sr1", search, args=(A, b), maxiter=n + 1)
        close(run.x, np.linalg.solve(A, b))


@pytest.mark.parametrize("given", [False, True], ids=["newton", "hess_inv0"])
@pytest.mark.long
def test_the_true_hessian_ends_in_one_step(given):
    for _, A, b, x0 in random_quadratics():
        options = {"hess_inv0": np.linalg.inv(A)} if given else {"method": "newton"}
        run = jqn.minimize(quadratic, x0, (A, b), **options)
        assert run.nit == 1
        close(run.x, np.linalg.solve(A, b), 1e-12)


def test_newton_shifts_an_indefinite_hessian_by_a_multiple_of_the_identity():
    x0 = np.array([0.0, 1.0, 2.0])
    run = jqn.minimize(rosenbrock, x0, method="newton", history=2)
    direction = (run.history.x[1] - x0) / run.history.step_size[1]
    hessian = scipy.optimize.rosen_hess(x0)
    shifts = (-scipy.optimize.rosen_der(x0) - hessian @ direction) / direction
    close(shifts, np.full(3, shifts[0]))
    assert shifts[0] > -np.linalg.eigvalsh(hessian)[0] > 0
    close(run.x, np.ones(3))


def test_steepest_descent_follows_the_gradient():
    _, A, b, x = next(random_quadratics())
    run = jqn.minimize(quadratic, x, (A, b), method="steepest", line_search="exact", history=4)
    for k in range(1, 4):
        g = A @ x - b
        close(run.history.step_size[k], g @ g / (g @ A @ g))
        x = x - run.history.step_size[k] * g
        close(run.history.x[k], x)


@pytest.mark.parametrize(
    ("fun", "x", "kind"),
    [
        (two_exponentials, [0, 0], "minimum"),
        (two_exponentials, [-2, -2], "saddle"),
        (two_exponentials, [1, 1], "not stationary"),
        (lambda p: -jnp.sum(p**2), [0, 0], "maximum"),
        (lambda p: p[0] * p[1], [0, 0, 0], "saddle"),
        (lambda p: p[0] ** 2 + p[1] ** 4, [0, 1e-9], "degenerate"),
        (lambda p: p[0] ** 2 + p[1] ** 3, [0, 0], "degenerate"),
        (lambda p: (p @ p - 1) ** 2, [0.6, 0.8], "degenerate"),
        (lambda p: p[0] ** 2 + p[1], [0, 0], "not stationary"),
        (lambda p: 1e-20 * p[0], [0, 0], "not stationary"),
        (lambda p: 1e-12 * booth(p), [1, 2], "not stationary"),
        (lambda p: 1e12 * branin(p), [np.pi, 2.275], "minimum"),
        (lambda p: 1e18 * p[0] ** 2 + p[1] ** 2, [0, 0], "minimum"),
        (lambda p: jnp.log(p[0]), [-1, 0], "not stationary"),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.sampled(4)
def test_classify(fun, x, kind, dtype):
    assert jqn.classify(fun, np.array(x, dtype)).kind == kind


def test_classify_gives_eigenvalues_and_works_in_a_batch():
    points = jnp.array([[-2.0, -2.0], [0.0, 0.0]])
    found = jax.jit(jax.vmap(lambda x: jqn.classify(two_exponentials, x)))(points)
    assert found.kind == ["saddle", "minimum"]
    close(found.eigenvalues, [[-0.2707, 1.8947], [2, 2]], 1e-4)
    assert jqn.classify(two_exponentials, [0.01, 0], gtol=0.1).kind == "minimum"
