"""Sums of squares, and `method="lm"`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close

import jqn
from jqn.methods import marquardt
from jqn.methods.least_squares import inverse_gram

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.cos(40 * T) + 2 * (np.arange(30) % 11 == 5)


def decay(p, y=Y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.long
def test_losses_against_scipy(loss):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    peer = scipy.optimize.least_squares(
        jax.jit(decay), [2, 1, 0.4], loss=loss, f_scale=0.3, **tight
    )
    objective = jqn.SumOfSquares(decay, loss, 0.3)
    close(objective(peer.x), peer.cost, 1e-12)
    assert np.all(np.isfinite(jax.hessian(jqn.SumOfSquares(lambda x: x, loss))(np.zeros(2))))
    for method in ("lm", "bfgs"):
        run = jqn.minimize(objective, [2, 1, 0.4], method=method)
        assert run.success
        close(run.x, peer.x, 1e-6)


def test_bounds_and_a_pytree_of_residuals():
    objective = jqn.SumOfSquares(lambda p: {"early": decay(p)[:9], "late": [decay(p)[9:]]})
    run = jqn.minimize(objective, [1, 0.5, 0], method="lm", bounds=jqn.Bounds(upper=[9, 1, 9]))
    linear = np.linalg.lstsq(np.c_[np.exp(-T), np.ones(30)], Y)[0]
    assert (run.success, run.x[1]) == (True, 1)
    close(run.x[::2], linear)


def test_large_residuals_converge_superlinearly():
    s = np.arange(1, 21) / 5

    def brown_and_dennis(x):
        return (x[0] + s * x[1] - np.exp(s)) ** 2 + (x[2] + x[3] * np.sin(s) - np.cos(s)) ** 2

    run = jqn.minimize(jqn.SumOfSquares(brown_and_dennis), [25, 5, -5, -1], method="lm")
    assert run.success
    assert run.nfev <= 50
    close(2 * run.fun, 85822.2, 1e-6)


def test_an_easy_fit_takes_whole_steps_and_one_check_and_gives_hess_inv():
    y = 3 * np.exp(-1.3 * T) + 0.5 + 0.01 * np.cos(40 * T)
    run = jqn.minimize(jqn.SumOfSquares(decay), [1, 1, 0], y, method="lm")
    assert (run.success, run.nfev) == (True, 1 + run.nit + 3)
    a, k, _ = run.x
    J = np.c_[np.exp(-k * T), -a * T * np.exp(-k * T), np.ones(30)]
    close(run.hess_inv, np.linalg.inv(J.T @ J))


def test_a_users_method_gets_the_jacobian_and_the_active_set():
    class GaussNewton(jqn.Method):
        needs_jacobian = True

        def direction(self, memory, site):
            J = site.jacobian
            return -jnp.linalg.solve(J.T @ J + jnp.diag(site.active), J.T @ site.residuals)

    bounds = jqn.Bounds(upper=[9, 1, 9])
    run = jqn.minimize(jqn.SumOfSquares(decay), [2, 0.9, 0], method=GaussNewton(), bounds=bounds)
    assert (run.success, run.x[1], run.nit <= 4) == (True, 1, True)
    close(run.x[::2], np.linalg.lstsq(np.c_[np.exp(-T), np.ones(30)], Y)[0])
    with pytest.raises(TypeError, match="GaussNewton needs the residuals"):
        jqn.minimize(jnp.cosh, 1.0, method=GaussNewton())


def test_the_secant_update_meets_its_equation():
    s, y, z, *S = np.random.default_rng(0).normal(size=(7, 4))
    S, y = np.array(S) + np.array(S).T, y * np.sign(s @ y)
    updated = marquardt._secant_update(S, y, z, S @ s, (s @ S @ s, s @ y, s @ z))
    close(updated @ s, z)
    close(updated, updated.T)


def test_the_path_does_not_depend_on_units():
    def path(units):
        objective = jqn.SumOfSquares(lambda p: decay(p / units))
        return jqn.minimize(objective, units * [1, 3, 0], method="lm", history=6).history.x / units

    close(path(np.array([1e-12, 1e7, 30])), path(np.ones(3)))


def test_float32_keeps_the_digits_that_normal_equations_lose():
    J = np.vander(np.linspace(1, 2, 40), 5).astype(np.float32)
    assert np.linalg.cond(J.astype(float)) ** 2 > 1 / np.finfo(np.float32).eps
    run = jqn.minimize(
        jqn.SumOfSquares(lambda p: J @ p - J.sum(1)), np.float32([0] * 5), method="lm"
    )
    assert run.success
    close(run.x, 1, 5e-3)


def test_derivatives_of_a_batch_on_a_mesh():
    def mean(y):
        objective, mesh = jqn.SumOfSquares(lambda c, y: c - y), jax.make_mesh((2,), ("starts",))
        return jqn.minimize_batch(objective, np.zeros(3), y, method="lm", mesh=mesh).x[1]

    close(jax.jit(jax.grad(mean))(np.arange(4.0)), 0.25)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (
            lambda: jqn.minimize(jnp.cosh, 1.0, method="lm"),
            TypeError,
            "needs the residuals.*SumOfSquares",
        ),
        (lambda: jqn.SumOfSquares(decay, "l1"), ValueError, "Unknown loss.*soft_l1"),
        (lambda: jqn.SumOfSquares(decay, f_scale=0), ValueError, "f_scale=0"),
        (
            lambda: jqn.minimize(jqn.SumOfSquares(lambda x: None), 1.0),
            TypeError,
            "must return an array",
        ),
        (
            lambda: jqn.minimize(
                jqn.SumOfSquares(lambda x: jnp.tile(x, 10**6)), np.ones(1000), method="lm"
            ),
            ValueError,
            "Jacobian.*L-BFGS",
        ),
    ],
)
def test_wrong_calls(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-7), (np.float32, 1e-3)])
def test_many_unknowns_against_scipy(dtype, tol):
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(200, 48)) / 7, rng.normal(size=200)
    peer = scipy.optimize.least_squares(
        lambda x: np.sinh(A @ x) - y, np.zeros(48), ftol=1e-15, xtol=1e-15
    )
    squares = jqn.SumOfSquares(lambda x: jnp.sinh(A.astype(dtype) @ x) - y.astype(dtype))
    run = jqn.minimize(squares, np.zeros(48, dtype), method="lm")
    assert run.success
    close(run.x, peer.x, 10 * tol)
    close(run.hess_inv, np.linalg.inv(peer.jac.T @ peer.jac), 100 * tol)


def test_minutes_of_dense_work_are_announced():
    with pytest.warns(RuntimeWarning, match=r"may take minutes.*lbfgs"):
        jax.eval_shape(
            lambda x: jqn.minimize(jqn.SumOfSquares(jnp.sin), x, method="lm").x, np.ones(3300)
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_wide_jacobians_of_any_condition(dtype):
    """Cholesky serves the well-conditioned, and would lose all digits of the others."""
    rng, n, eps = np.random.default_rng(0), 48, np.finfo(dtype).eps
    conditions = np.geomspace(2, eps**-0.7, 200)
    left, right = (np.linalg.qr(rng.normal(size=(200, rows, n)))[0] for rows in (n, 2 * n))
    singular = conditions[:, None] ** -np.linspace(0, 1, n)
    units = 10 ** rng.uniform(-6, 6, (200, n, 1))
    columns = (units * (left * singular[:, None]) @ right.mT).astype(dtype)
    found = jax.jit(jax.vmap(lambda rows: inverse_gram(rows, eps / 100)))(columns)
    exact = np.sum(np.linalg.pinv(columns / units) ** 2, axis=1) / units[..., 0] ** 2
    errors = np.max(np.abs(np.diagonal(found, axis1=1, axis2=2) / exact - 1), axis=1)
    assert np.all(errors < 30 * np.maximum(eps * conditions, eps**0.5))


def test_a_jacobian_whose_tangents_go_in_chunks():
    t, centres = np.linspace(-1, 25, 400), np.arange(25.0)

    def peaks(p):
        return (1 / (1 + ((t[:, None] - p[:25]) / 0.3) ** 2)) @ p[25:]

    truth = np.r_[centres, 1 + centres / 25]
    y = peaks(truth) + 0.01 * np.cos(50 * t)
    run = jqn.minimize(jqn.SumOfSquares(lambda p: peaks(p) - y), truth + 0.05, method="lm")
    J = np.asarray(jax.jacfwd(peaks)(run.x))
    assert run.success
    close(np.linalg.lstsq(J, y - peaks(run.x))[0], 0, 1e-5)
    close(run.hess_inv, np.linalg.inv(J.T @ J))


def test_a_failed_cholesky_factor_spoils_no_derivative():
    columns = np.eye(48)
    columns[1] = columns[0] + 1e-9 * columns[1]

    def variance(size):
        return inverse_gram(size * columns, 1e-16)[5, 5]

    close(jax.grad(variance)(2.0), -2 / 2**3, 1e-6)
