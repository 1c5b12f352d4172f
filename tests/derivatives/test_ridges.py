"""Derivatives where the minima form a ridge."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import close

import jqn
from jqn.derivatives.hessian import MAX_DIRECT_SIZE


def softmax_problem(features, dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2, 60, features)).astype(dtype)
    labels = np.argmax(X[..., :3] + rng.normal(size=(2, 60, 3)), axis=-1)

    def loss(p, part):
        logits = X[part] @ p["w"] + p["b"]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[part]).mean()

    def solve(penalty, anchor=0):
        start = {"w": np.zeros((features, 3), dtype), "b": np.zeros(3, dtype)}

        def penalised(p):
            return loss(p, 0) + penalty * jnp.sum(p["w"] ** 2) + anchor * jnp.sum(p["b"]) ** 2

        return jqn.minimize(penalised, start, method="lbfgs" if features > 9 else "bfgs").x

    return solve, lambda penalty: loss(solve(penalty), 1)


@pytest.mark.parametrize("features", [4, MAX_DIRECT_SIZE // 3 + 1])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.sampled(4)
def test_softmax_intercepts_are_harmless(features, dtype):
    exact = jax.jit(softmax_problem(features, np.float64)[1])
    found = jax.jit(jax.grad(softmax_problem(features, dtype)[1]))(dtype(0.1))
    np.testing.assert_allclose(found, (exact(0.1001) - exact(0.0999)) / 2e-4, rtol=5e-3)


@pytest.mark.long
def test_only_what_moves_along_the_ridge_has_no_derivative():
    solve, _ = softmax_problem(4, np.float64)
    expected = jax.jacfwd(solve)(0.1, 1.0)
    for jacobian in (jax.jacfwd, jax.jacrev):
        found = jax.jit(jacobian(solve))(0.1)
        close(found["w"], expected["w"], 1e-6)
        assert np.isnan(found["b"]).all()


def test_a_curved_ridge_in_a_batch_with_a_regular_minimum():
    def product(a, penalty):
        def fun(x):
            return (x[0] * x[1] - a) ** 2 + penalty * (x[0] - 2) ** 2

        return jqn.minimize(fun, [3.0, 1.0]).x.prod()

    close(jax.vmap(jax.grad(product))(np.array([2.0, 2.0]), np.array([0.0, 1.0])), 1, 1e-6)


def test_a_ridge_that_the_parameter_would_tilt_has_no_derivative():
    def total(a):
        return jqn.minimize(lambda x: (x[0] + x[1] - 1) ** 2 + a * x[0] ** 2, [3.0, 1.0]).x.sum()

    assert np.isnan(jax.grad(total)(0.0))
