"""A sample of the sweep. `make test-sweep` runs all of it."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import expm
from support import close

import jqn
from programs import sweep


@pytest.mark.long
@pytest.mark.parametrize("name", ["interp", "einsum", "frexp"])
def test_composite_operations_beside_a_factorisation(name):
    name = f"jax.numpy.{name}"
    sweep.check(name, sweep.term_of(name), factorised=True, batched=True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.sampled(6)
def test_a_random_function(seed):
    names = np.random.default_rng(seed).permutation(list(sweep.public_functions()))
    name, term = next((name, term) for name in names if (term := sweep.term_of(name)))
    sweep.check(name, term, factorised=seed % 2, batched=seed // 2)


@pytest.mark.usefixtures("as_users_do")
def test_a_matrix_exponential():
    Q = jnp.array([[-1.0, 1.0], [2.0, -2.0]])
    close(jqn.minimize(lambda t: jnp.sum((expm(t * Q) - expm(0.3 * Q)) ** 2), 0.2).x, 0.3, 1e-5)
