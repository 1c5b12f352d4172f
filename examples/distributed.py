"""Spread restarts over machines. On each, run this with: coordinator:port processes rank."""

import sys

import jax
from jax import Array
from jax.sharding import Mesh

import jqn


def himmelblau(p: Array) -> Array:
    return (p[0] ** 2 + p[1] - 11) ** 2 + (p[0] + p[1] ** 2 - 7) ** 2


def main(coordinator: str, processes: str, rank: str) -> None:
    jax.distributed.initialize(
        coordinator, int(processes), int(rank), coordinator_bind_address=coordinator
    )
    mesh = Mesh(jax.devices(), "starts")
    # Every process makes the same call, and gets the whole result.
    found = jqn.multistart(
        himmelblau, 1000, key=jax.random.key(0), bounds=[(-5, 5), (-5, 5)], mesh=mesh
    )
    print(f"Process {rank}, on {mesh.size} devices: {found}")


if __name__ == "__main__":
    main(*sys.argv[1:])
