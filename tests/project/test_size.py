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


def test_lbfgs_holds_its_stored_steps_once():
    x, method = np.zeros(20_000), jqn.LBFGS(memory=40)
    compiled = jax.jit(lambda x: jqn.minimize(rosenbrock, x, method=method).x).lower(x).compile()
    stored = 2 * method.memory * x.nbytes
    assert compiled.memory_analysis().temp_size_in_bytes < 1.4 * stored
