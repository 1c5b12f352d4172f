"""What single kernels compute in place of XLA's own operations, against NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest

from jqn.common.programs import trace
from jqn.cpu.substitutes import substitute


def substituted(fun, *inputs):
    program, arrays = trace(fun, *inputs)
    rewritten = program.rewritten(substitute)
    assert rewritten.jaxpr is not program.jaxpr
    return rewritten(arrays, inputs)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((33,), 0), ((1, 41), 1), ((40, 3), 0), ((2, 40, 3), 1), ((7, 2, 9), (0, 2)), ((6, 7), None)],
)
def test_long_sums(shape, axes):
    terms = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(substituted(lambda v: jnp.sum(v, axes), terms), terms.sum(axes))


def test_complex_quotients_and_sizes_at_the_ends_of_the_range():
    a = np.complex64([1 + 2j, 3e30 - 1e30j, 1e-30j, 0, 5 - 1j])
    b = np.complex64([3 - 4j, 1e30 + 2e30j, 2e-30, 1j, np.inf])
    quotient, size = substituted(lambda a, b: (a / b, jnp.abs(b)), a, b)
    np.testing.assert_allclose(quotient, a.astype(complex) / b.astype(complex), rtol=1e-6)
    np.testing.assert_allclose(size, np.abs(b), rtol=1e-6)
