"""Objectives that lack one of JAX's modes, or both."""

import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jqn


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (reverse_exp(x),) * 2, lambda y, cotangent: (y * cotangent,))


def on_host(x):
    return jax.pure_callback(
        np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
    )


@jax.custom_vjp
def once_differentiable_exp(x):
    return on_host(x)


once_differentiable_exp.defvjp(lambda x: (on_host(x),) * 2, lambda y, cotangent: (y * cotangent,))


def by_series(loop):
    def exp(x):
        def add_term(carry):
            k, term, total = carry
            return k + 1, term * x / k, total + term * x / k

        return loop(lambda carry: carry[0] < 40, add_term, (1, x**0, x**0))[2]

    return exp


def checkpointed(*parts):
    return equinox.internal.while_loop(*parts, max_steps=40, kind="checkpointed")


EXPS = {
    "custom_vjp": reverse_exp,
    "callback": once_differentiable_exp,
    "checkpointed": by_series(checkpointed),
    "while_loop": by_series(jax.lax.while_loop),
}


@pytest.mark.parametrize("kind", EXPS)
@pytest.mark.sampled(4)
def test_derivatives_of_a_solution(kind):
    """The least of exp(b·x) − a·x is at log(a/b)/b."""
    autodiff = "forward" if kind == "while_loop" else "reverse"

    def solve(p):
        run = jqn.minimize(lambda x: EXPS[kind](p[1] * x) - p[0] * x, 0.0, autodiff=autodiff)
        return jnp.stack([run.x, run.fun])

    def closed_form(p):
        x = jnp.log(p[0] / p[1]) / p[1]
        return jnp.stack([x, p[0] / p[1] - p[0] * x])

    p = np.array([2.0, 1.2])
    for found in jax.jit(lambda p: (jax.jacrev(solve)(p), jax.jacfwd(solve)(p)))(p):
        close(found, jax.jacobian(closed_form)(p), 1e-6)


@pytest.mark.parametrize("kind", EXPS)
@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_covariance(kind, unit):
    def loss(x):
        return jnp.sum(EXPS[kind](x / unit)) + x[0] * x[1] / unit**2 / 2

    hessian = np.diag(np.exp([0.3, 1.0])) + np.array([[0, 0.5], [0.5, 0]])
    close(jqn.covariance(loss, np.array([0.3, 1.0]) * unit) / unit**2, np.linalg.inv(hessian), 1e-6)


def test_differences_of_gradients_where_an_unknown_is_nearly_0():
    close(jqn.covariance(lambda x: once_differentiable_exp(x) - x, 1e-17), 1, 1e-6)


@pytest.mark.parametrize("kind", EXPS)
@pytest.mark.long
def test_a_fit_and_its_derivative(kind):
    t = np.linspace(0, 1, 5)

    def rate(exp, y):
        fit = jqn.curve_fit(lambda t, a, b: a * exp(b * t), t, y)
        return fit.x[1], fit.stderr

    y = 2 * np.exp(-t) + np.array([0.01, -0.02, 0, 0.02, -0.01])
    found, expected = (
        jax.jit(jax.value_and_grad(lambda y, f=f: rate(f, y), has_aux=True))(y)
        for f in (EXPS[kind], jnp.exp)
    )
    jax.tree.map(lambda a, b: close(a, b, 1e-5), found, expected)


def test_forward_mode_is_obeyed_beside_a_custom_vjp_of_a_constant():
    def model(t, a):
        def step(carry):
            return carry[0] + 1, carry[1] + a * reverse_exp(t)

        return jax.lax.while_loop(lambda carry: carry[0] < 2, step, (0, 0 * t))[1]

    t = np.linspace(0, 1, 5)
    close(jqn.curve_fit(model, t, 6 * np.exp(t), autodiff="forward").x, 3)


def test_newton_takes_a_custom_vjp():
    close(jqn.minimize(lambda x: reverse_exp(x) - 2 * x, 0.0, method="newton").x, np.log(2))
