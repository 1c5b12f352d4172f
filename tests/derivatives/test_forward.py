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
@pytest.mark.long
def test_a_batch(method):
    fun, a = jqn.SumOfSquares(lambda x, a: root(x) - a), np.array([1.5, 3])
    runs = jqn.minimize_batch(fun, np.ones(2), a, args_axes=0, method=method, autodiff="forward")
    close(runs.x, a**2)


@pytest.mark.long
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


@pytest.mark.long
def test_grad_by_what_enters_the_loop():
    """Least at x = (a/|c|)², with an aux of a; beside it, an unknown that its bound holds."""

    def fun(p, a, c):
        aux = root(p[0] * jnp.abs(c) ** 2), jnp.int32(1)
        return (aux[0] - a) ** 2 + root(p[1]), aux

    def solve(a, c, low):
        bounds = jqn.Bounds(jnp.stack([0.1, low]))
        run = jqn.minimize(fun, [1.0, 5.0], (a, c), autodiff="forward", bounds=bounds, has_aux=True)
        return jnp.stack([*run.x, run.fun, run.aux[0]])

    def closed_form(a, c, low):
        return jnp.stack([(a / jnp.abs(c)) ** 2, low, jnp.sqrt(low), a])

    found, expected = (jax.jacrev(f, (0, 1, 2))(3.0, 1 + 2j, 4.0) for f in (solve, closed_form))
    close(found, expected, 1e-6)


@pytest.mark.long
def test_hessians_by_what_enters_the_loop_in_a_batch():
    def total(c):
        runs = jqn.minimize_batch(
            lambda x, c: misfit(x * c, 3.0), jnp.ones(2), c, args_axes=0, autodiff="forward"
        )
        return jnp.sum(runs.x)  # of 9/c

    c = jnp.array([2.0, 3.0])
    close(jax.jit(jax.hessian(total))(c), np.diag(18 / c**3), 1e-6)


def test_a_large_argument_outside_the_loop_takes_no_pass_for_each_entry():
    def solve(data):
        return jqn.minimize(lambda x: misfit(x, jnp.mean(data)), 1.0, autodiff="forward").x

    data = jnp.full(10**6, 3.0)
    close(jax.grad(solve)(data) * data.size, 6, 1e-6)


def test_without_it_the_error_names_the_option():
    with pytest.raises(ValueError, match='autodiff="forward"'):
        jqn.minimize(misfit, 1.0, 3.0)


def test_covariance_needs_no_option():
    close(jqn.covariance(misfit, 9.0, 3.0), 18)
