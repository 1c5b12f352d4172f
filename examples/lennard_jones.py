"""Search for the lowest-energy cluster of 13 Lennard-Jones atoms, from 1,000 random starts."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jqn

ATOMS = 13
PUBLISHED_MINIMUM = -44.326801  # the icosahedron


def energy(atoms: Array) -> Array:
    first, second = np.triu_indices(ATOMS, 1)
    attraction = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def main(restarts: int = 1000) -> None:
    jax.config.update("jax_enable_x64", True)
    starts = jax.random.uniform(jax.random.key(0), (restarts, ATOMS, 3), minval=-1, maxval=1)
    print(f"{restarts} restarts of the {ATOMS}-atom Lennard-Jones cluster\n")
    print("method  lowest energy  found by  converged  minima  evaluations  compile  solve")
    lowest = np.inf
    for method in ("sr1", "dfp", "bfgs", "huang"):
        # A turned or relabelled cluster is the same cluster, so minima are told apart by energy.
        search = jax.jit(lambda x, m=method: jqn.multistart(energy, x, method=m, merge_by="fun"))
        began = time.perf_counter()
        compiled = search.lower(starts).compile()
        ready = time.perf_counter()
        found = jax.block_until_ready(compiled(starts))
        ended = time.perf_counter()
        lowest = min(lowest, float(found.best.fun))
        print(
            f"{method:6}{found.best.fun:15.6f}{found.counts[0]:10}{found.counts.sum():11}"
            f"{len(found.counts):8}{found.results.nfev.mean():13.0f}"
            f"{ready - began:8.1f}s{ended - ready:6.1f}s"
        )
    print(f"\nThe published minimum is {PUBLISHED_MINIMUM}.")
    if abs(lowest - PUBLISHED_MINIMUM) > 1e-6:
        sys.exit("No method found it.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
