"""A small peak on a background: its fit, the profile of its height, and a toy study of coverage.

python -m examples.bump [folder for the picture]
"""

import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib import pyplot

import jqn

MASSES, TRUTH, TOYS = np.linspace(-5, 5, 30), {"height": 1.5, "level": 0.4}, 4000
BOUNDS = {"height": (0, None), "level": (1e-3, None)}


def expected(p: dict[str, Any]) -> Array:
    return p["height"] * jnp.exp(-((MASSES / 0.7) ** 2) / 2) + p["level"]


def loss(p: dict[str, Array], counts: Array) -> Array:
    return jnp.sum(expected(p) - counts * jnp.log(expected(p)))


def main(folder: str = ".") -> None:
    toys = np.random.default_rng(1).poisson(expected(TRUTH), (TOYS, MASSES.size)) * 1.0
    start = {"height": 1.0, "level": 1.0}
    fits = jqn.max_likelihood(loss, start, toys, bounds=BOUNDS, args_axes=0, intervals=0.95)
    assert fits.intervals is not None
    (lower, upper), true = fits.intervals["height"], TRUTH["height"]
    held = {
        "intervals": np.mean((lower <= true) & (true <= upper)),
        "error bars": np.mean(abs(fits.params["height"] - true) <= 1.96 * fits.errors["height"]),
    }
    fit = jax.tree.map(lambda rows: rows[0], fits)
    print(fit)
    for name, share in held.items():
        print(f"95% {name} hold in {share:.1%} of {TOYS} toys")

    def least_loss(height: Any) -> Array:
        run = jqn.max_likelihood(loss, start, toys[0], bounds=BOUNDS, fixed={"height": height})
        return run.result.fun

    heights = np.linspace(0, 1.3 * float(upper[0]), 60)
    figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    curve, band = fit.propagate(expected)
    left.plot(MASSES, toys[0], "o", color="0.35", markersize=3.5)
    left.plot(MASSES, curve)
    left.fill_between(MASSES, curve - band, curve + band, alpha=0.25)
    left.set(xlabel="mass", ylabel="counts")
    middle.plot(heights, jax.vmap(least_loss)(heights) - fit.result.fun, label="profile")
    parabola = ((heights - fit.params["height"]) / fit.errors["height"]) ** 2 / 2
    middle.plot(heights, parabola, "--", label="from the error bar")
    middle.hlines(1.92, lower[0], upper[0], color="0.35", label="95% interval")
    middle.set(xlabel="height", ylabel="rise in the cost", ylim=(0, 4))
    middle.legend()
    right.bar_label(
        right.bar(list(held), [100 * share for share in held.values()]), fmt="%.1f", padding=-14
    )
    right.axhline(95, color="0.35")
    right.set(ylabel="toys in which it holds, %", ylim=(85, 100))
    figure.savefig(Path(folder) / "bump.png", dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
