"""Find the lowest-energy cluster of 26 Lennard-Jones atoms by basin hopping."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jqn

ATOMS = 26
PUBLISHED_MINIMUM = -108.315616  # Wales and Doye, 1997


def energy(atoms: Array) -> Array:
    first, second = np.triu_indices(len(atoms), 1)
    attraction = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def search(walkers: int, hops: int) -> jqn.MultistartResult:
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (walkers, ATOMS, 3))
    # A turned or relabelled cluster is the same cluster, so minima are told apart by energy.
    return jqn.multistart(
        energy, starts, key=0, hops=hops, method="lbfgs", merge_by="fun", progress=True
    )


def main(walkers: int = 32, hops: int = 150) -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"{walkers} walkers make {hops} hops each, with a cluster of {ATOMS} atoms.", flush=True)
    began = time.perf_counter()
    found = search(walkers, hops)
    print(found.message, "\n\n     energy  walkers")
    for value, count in zip(found.minima.fun[:5], found.counts, strict=False):
        print(f"{value:11.6f}{count:9}")
    evaluations, seconds = found.results.nfev.sum(), time.perf_counter() - began
    print(f"\nThat took {evaluations:,} evaluations and {seconds:.1f} s, compilation included.")
    print(f"The published minimum is {PUBLISHED_MINIMUM}.")
    if abs(found.best.fun - PUBLISHED_MINIMUM) > 1e-6:
        sys.exit("No walker found it.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
