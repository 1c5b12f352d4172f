"""First mistakes, and calls that are too large."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn


def bowl(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("fun", "options", "remedy"),
    [
        (lambda x: np.sum(np.exp(x)), {}, r"jnp\.exp for np\.exp"),
        (lambda x: math.exp(x[0]), {}, "Use jax.numpy"),
        (lambda x: x[0] if x[0] > 0 else -x[0], {}, r"jnp\.where"),
        (lambda x, data: bowl(x - data), {}, r"0 in args.*'data'.*args=\("),
        (bowl, {"args": (1.0,)}, "1 in args"),
        (bowl, {"jac": True}, "value_and_grad=True"),
        (bowl, {"tol": 1e-6}, "gtol"),
        (bowl, {"options": {"maxiter": 5}}, "as a keyword"),
        (bowl, {"max_iter": 5}, "Did you mean 'maxiter'"),
        (lambda x: x - 1, {"method": "lm"}, r"jqn\.SumOfSquares\(fun\)"),
    ],
)
def test_the_error_has_the_remedy(fun, options, remedy):
    for call, x0 in ((jqn.minimize, np.ones(2)), (jqn.minimize_batch, np.ones((3, 2)))):
        with pytest.raises((TypeError, ValueError), match=remedy):
            call(fun, x0, **options)


def test_an_error_of_the_users_own_is_left_as_it_is():
    with pytest.raises(TypeError, match=r"^object of type"):
        jqn.minimize(lambda x: len(3), 1.0)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_size_that_cannot_fit_is_refused_with_the_size(wrap):
    def solve(x0):
        return jqn.minimize(bowl, x0, method="lbfgs", history=2_500_000).history

    with pytest.raises(ValueError, match=r"needs 40,000\.1 GB.*history"):
        wrap(solve)(np.ones(10**6))
