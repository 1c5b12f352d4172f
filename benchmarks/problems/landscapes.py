"""Functions with very many minima: clusters of atoms, and six standard ones in ten unknowns."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.functions import lennard_jones

# The lowest known energies (Wales and Doye, 1997).
CLUSTERS = {26: -108.315616, 38: -173.928427, 55: -279.248470}
N = 10


class Landscape(NamedTuple):
    fun: Callable[[Array], Array]  # of a vector
    size: int
    half_width: float  # of the box about 0 that holds the starts
    least: float
    is_bounded: bool = True


def cluster(atoms: int) -> Landscape:
    """The starts are about as dense as the cluster."""
    return Landscape(lennard_jones, 3 * atoms, atoms ** (1 / 3) / 2, CLUSTERS[atoms], False)


def _rastrigin(z: Array) -> Array:
    return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * np.pi * z))


def _ackley(z: Array) -> Array:
    cone = jnp.exp(-0.2 * jnp.sqrt(jnp.mean(z**2)))
    return 20 + np.e - 20 * cone - jnp.exp(jnp.mean(jnp.cos(2 * np.pi * z)))


def _griewank(z: Array) -> Array:
    return 1 + z @ z / 4000 - jnp.prod(jnp.cos(z / np.sqrt(np.arange(1.0, N + 1))))


def _levy(z: Array) -> Array:
    w, last = z[:-1] / 4, z[-1] / 4
    inner = jnp.sum(w**2 * (1 + 10 * jnp.sin(np.pi * (w + 1) + 1) ** 2))
    return jnp.sin(np.pi * w[0]) ** 2 + inner + last**2 * (1 + jnp.sin(2 * np.pi * last) ** 2)


def _schwefel(x: Array) -> Array:
    return jnp.sum(418.9828872724338 - x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def _styblinski_tang(x: Array) -> Array:
    return jnp.sum((x**4 - 16 * x**2 + 5 * x) / 2 + 39.16616570377142)


def _off_centre(fun: Callable[[Array], Array], half_width: float) -> Landscape:
    shift = half_width * np.random.default_rng(0).uniform(-0.6, 0.6, N)
    return Landscape(lambda x: fun(x - shift), N, half_width, 0.0)


FUNCTIONS = {
    "Rastrigin": _off_centre(_rastrigin, 5.12),
    "Ackley": _off_centre(_ackley, 32.768),
    "Griewank": _off_centre(_griewank, 600),
    "Levy": _off_centre(_levy, 10),
    # These two have their minima far from the centre already.
    "Schwefel": Landscape(_schwefel, N, 500, 0.0),
    "Styblinski–Tang": Landscape(_styblinski_tang, N, 5, 0.0),
}
