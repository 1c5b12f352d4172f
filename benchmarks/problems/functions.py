"""Objectives, and batches of starts for them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Workload(NamedTuple):
    name: str
    fun: Callable[[Array], Array]
    starts: np.ndarray


def branin(p: Array) -> Array:
    valley = p[1] - 5.1 / (4 * np.pi**2) * p[0] ** 2 + 5 / np.pi * p[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(p[0]) + 10


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * np.pi * x))


def lennard_jones(x: Array) -> Array:
    atoms = x.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    attraction = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def peak(p: Array) -> Array:
    """A Gaussian peak of height, centre and width `p[:3]` on the level `p[3]`, at 64 points."""
    return p[0] * jnp.exp(-(((np.linspace(-3, 3, 64) - p[1]) / p[2]) ** 2)) + p[3]


def speed_workloads() -> list[Workload]:
    rng = np.random.default_rng(0)
    truth = np.array([2.0, 0.3, 0.8, 0.5])
    data = np.asarray(peak(jnp.asarray(truth))) + 0.05 * rng.normal(size=64)
    # One start in twenty is far away, and takes about five times as long.
    spread = np.where(rng.random((2048, 1)) < 0.05, 30, 0.02)
    sites = np.array(list(np.ndindex(3, 3, 2)))[:13]
    return [
        Workload("Branin", branin, rng.uniform(-5, 15, (4096, 2))),
        Workload("Rosenbrock 2", rosenbrock, rng.uniform(-2, 2, (4096, 2))),
        Workload("Rosenbrock 10", rosenbrock, rng.uniform(-2, 2, (1024, 10))),
        Workload("Rosenbrock 50", rosenbrock, rng.uniform(-2, 2, (256, 50))),
        Workload("Rastrigin 10", rastrigin, rng.uniform(-5.12, 5.12, (2048, 10))),
        Workload(
            "Curve fit 4",
            lambda p: jnp.sum((peak(p) - data) ** 2),
            truth * rng.uniform(0.5, 1.5, (1024, 4)),
        ),
        Workload("Uneven 4", rosenbrock, 1 + spread * rng.uniform(-1, 1, (2048, 4))),
        Workload(
            "Lennard-Jones 39",
            lennard_jones,
            1.1 * sites.ravel() + rng.uniform(-0.2, 0.2, (256, 39)),
        ),
    ]
