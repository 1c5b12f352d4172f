"""Ceilings on the compiled program. Every operation lengthens the wait for a first answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import rosenbrock

import jqn

pytestmark = pytest.mark.usefixtures("single_kernels")


def operations(fun, x):
    return jax.jit(fun).lower(x).as_text().count("stablehlo.")


def test_a_solve():
    assert operations(lambda x: jqn.minimize(rosenbrock, x).x, np.zeros(5)) <= 1475


def test_a_fit_with_its_covariance():
    def fit(y):
        t = np.linspace(0, 4, 32)
        return tuple(jqn.curve_fit(lambda t, a, b, c: a * jnp.exp(-b * t) + c, t, y, [1, 1, 0]))

    assert operations(fit, np.zeros(32)) <= 1900
