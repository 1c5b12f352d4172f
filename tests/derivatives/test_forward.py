"""`autodiff="forward"`, on an objective that holds a loop of unknown length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jqn


def root(x):
    """√x by Heron's iteration."""
    return jax.lax.while_loop(
        lambda r: jnp.abs(r * r - x) > 1e-14 * x, lambda r: (r + x / r) / 2, x + 1
    )


def misfit(x, a):
    """Least at x = a²."""
    return (root(x) - a) ** 2


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "newton", "lm"])
def test_a_batch(method):
    fun, a = jqn.SumOfSquares(lambda x, a: root(x) - a), np.array([1.5, 3])
    runs = jqn.minimize_batch(fun, np.ones(2), a, args_axes=0, method=method, autodiff="forward")
    close(runs.x, a**2)


def test_derivatives_of_the_solution():
    def solve(a):
        run = jqn.minimize(misfit, 1.0, a, autodiff="forward")
        return run.x + run.fun

    for derivative, expected in (
        (jax.jacfwd, 6),
        (jax.grad, 6),
        (lambda f: jax.jacfwd(jax.jacfwd(f)), 2),
    ):
        close(jax.jit(derivative(solve))(3.0), expected, 1e-6)


def test_without_it_the_error_names_the_option():
    with pytest.raises(ValueError, match='autodiff="forward"'):
        jqn.minimize(misfit, 1.0, 3.0)


def test_covariance_needs_no_option():
    close(jqn.covariance(misfit, 9.0, 3.0), 18)
