"""Fit the photon counts in every pixel of a simulated image stack, and map the lifetimes.

Usage: python -m examples.lifetimes [FOLDER]
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib import pyplot

import jqn

SIDE = 96
TIMES = np.linspace(0, 12, 40)  # nanoseconds


def decay(t: Array, height: Array, lifetime: Array, background: Array) -> Array:
    return height * jnp.exp(-t / lifetime) + background


def simulate() -> tuple[np.ndarray, np.ndarray]:
    """The true lifetimes of a cell with a nucleus, and counts that are few at the edges."""
    x, y = np.meshgrid(*2 * [np.linspace(-1, 1, SIDE)])
    lifetime = 1.5 + (x**2 + 2 * y**2 < 0.7) + ((x - 0.25) ** 2 + y**2 < 0.08)
    height = 30 + 120 * np.exp(-2 * (x**2 + y**2))
    clean = height[..., None] * np.exp(-TIMES / lifetime[..., None]) + 1
    return lifetime, np.random.default_rng(0).poisson(clean)


def main(folder: str = "results") -> None:
    truth, stack = simulate()
    fit = jqn.curve_fit(decay, TIMES, stack, [100, 2, 1], likelihood="poisson", batched=2)
    print(fit)
    lifetime, error = fit.params["lifetime"], fit.errors["lifetime"]
    print(f"Within two errors of the truth: {np.mean(np.abs(lifetime - truth) < 2 * error):.1%}")

    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    for ax, image, title in zip(axes, (lifetime, error), ("Lifetime", "Its error"), strict=False):
        figure.colorbar(ax.imshow(image), label="ns")
        ax.set(title=title, xticks=[], yticks=[])
    corner = jax.tree.map(lambda maps: maps[0, 0], fit)
    jqn.plot.fit(corner, decay, TIMES, stack[0, 0], ax=axes[2])
    axes[2].set(title="A corner pixel")
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(folder) / "lifetimes.png", dpi=80)
    print(f"Saved {Path(folder) / 'lifetimes.png'}")


if __name__ == "__main__":
    main(*sys.argv[1:])
