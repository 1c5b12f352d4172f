"""The tests that `--device` chooses. They need no package but jqn's own dependencies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import METHODS, close, positive_definite, quadratic

import jqn

T = np.linspace(0, 1, 100)
POWERS = np.vander(T, 4)


@pytest.fixture(params=["float32", "float64"])
def tolerance(request):
    """Sets the precision, with JAX's other settings at their defaults."""
    request.getfixturevalue("as_users_do" if request.param == "float32" else "optimised")
    return 2e-3 if request.param == "float32" else 1e-6


def quadratics(count=200, n=6):
    rng = np.random.default_rng(0)
    A, b = np.array([positive_definite(rng, n) for _ in range(count)]), rng.normal(size=(count, n))
    return A, b, np.linalg.solve(A, b[..., None])[..., 0]


def cubics():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(64, 4)) @ POWERS.T + 0.003 * rng.normal(size=(64, 100))
    return y, np.linalg.lstsq(POWERS, y.T, rcond=None)[0].T


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.sampled(9)
def test_each_method_lone_and_batched(method, tolerance, pytestconfig):
    A, b, best = quadratics()
    one = jqn.minimize(quadratic, np.zeros(6), (A[0], b[0]), method=method)
    runs = jqn.minimize_batch(quadratic, np.zeros(b.shape), (A, b), args_axes=0, method=method)
    assert runs.x.device.platform == (pytestconfig.option.device or "cpu")
    assert one.success
    assert np.all(runs.success)
    close(np.vstack([one.x, runs.x]), np.vstack([best[0], best]), tolerance)


@pytest.mark.sampled(2)
def test_bounds(tolerance):
    A, b, _ = quadratics()
    box = jqn.Bounds(0, np.inf)
    runs = jqn.minimize_batch(quadratic, np.ones(b.shape), (A, b), args_axes=0, bounds=box)
    lower = np.linalg.cholesky(A)
    best = [
        scipy.optimize.nnls(L.T, np.linalg.solve(L, v))[0] for L, v in zip(lower, b, strict=True)
    ]
    assert np.all(runs.success)
    close(runs.x, best, tolerance)


@pytest.mark.sampled(2)
def test_constraints(tolerance):
    A, b, best = quadratics()
    level = jqn.Constraint(lambda x, *_: jnp.sum(x), 1, 1)
    runs = jqn.minimize_batch(quadratic, np.zeros(b.shape), (A, b), args_axes=0, constraints=level)
    way = np.linalg.solve(A, np.ones((*b.shape, 1)))[..., 0]
    assert np.all(runs.success)
    close(runs.x, best + way * ((1 - best.sum(1)) / way.sum(1))[:, None], tolerance)


@pytest.mark.sampled(2)
def test_derivatives(tolerance):
    A, b, _ = quadratics()
    total = jax.grad(lambda b, A: jnp.sum(jqn.minimize(quadratic, np.zeros(6), (A, b)).x))
    close(jax.jit(jax.vmap(total))(b, A), np.linalg.inv(A).sum(1), tolerance)


@pytest.mark.sampled(2)
def test_a_batch_keeps_the_digits_of_a_matrix_times_a_vector(tolerance):
    y, best = cubics()

    def loss(w, y):
        return jnp.sum((POWERS @ w - y) ** 2)

    runs = jqn.minimize_batch(loss, np.zeros((64, 4)), y, args_axes=0)
    assert np.all(runs.success)
    close(runs.x, best, tolerance)


@pytest.mark.sampled(2)
def test_fits_with_their_errors_and_intervals(tolerance):
    y, best = cubics()

    def model(powers, *w):
        return powers @ jnp.stack(w)

    fit = jqn.curve_fit(model, POWERS, y, np.zeros(4), batched=True, intervals=0.6827)
    variances = np.sum((best @ POWERS.T - y) ** 2, axis=1, keepdims=True) / 96
    errors = np.sqrt(variances * np.diag(np.linalg.inv(POWERS.T @ POWERS)))
    assert np.all(fit.success)
    close(fit.x, best, tolerance)
    close(fit.stderr / errors, 1, 10 * tolerance)
    widths = np.transpose([upper - lower for lower, upper in fit.intervals.values()])
    close(widths / errors, 2, 0.02)


@pytest.mark.sampled(2)
def test_factorisations_in_a_batch(tolerance):
    A, b, _ = quadratics()

    def loss(x, A, b):
        return jnp.linalg.slogdet(A)[1] + x @ jnp.linalg.solve(A, x) / 2 - b @ x

    runs = jqn.minimize_batch(loss, np.zeros(b.shape), (A, b), args_axes=0)
    close(runs.x, np.einsum("kij,kj->ki", A, b), 10 * tolerance)
