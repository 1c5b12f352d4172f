"""Worked examples from optimisation courses, and pictures of Branin's and Booth's functions.

The pictures go to the folder given as an argument, or to `results`.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
from jax import Array
from matplotlib import pyplot

import jqn


def quadratic_a(p: Array) -> Array:
    return 3 * p[0] ** 2 - 4 * p[0] * p[1] + 2 * p[1] ** 2 + 4 * p[0] + 6


def quadratic_b(p: Array) -> Array:
    return 4 * p[0] ** 2 + p[1] ** 2 - 2 * p[0] * p[1]


def branin(p: Array) -> Array:
    valley = p[1] - 5.1 / (4 * jnp.pi**2) * p[0] ** 2 + 5 / jnp.pi * p[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * jnp.pi)) * jnp.cos(p[0]) + 10


def booth(p: Array) -> Array:
    return (p[0] + 2 * p[1] - 7) ** 2 + (2 * p[0] + p[1] - 5) ** 2


def two_exponentials(p: Array) -> Array:
    return p[0] ** 2 * jnp.exp(p[1]) + p[1] ** 2 * jnp.exp(p[0])


def tables() -> None:
    for method, fun, x0 in (("dfp", quadratic_a, [0, 0]), ("sr1", quadratic_b, [-1, -2])):
        # hess_inv0=1.0 is the textbook's H₀ = I, and switches all rescaling off.
        run = jqn.minimize(fun, x0, method=method, line_search="exact", hess_inv0=1.0, history=5)
        print(f"{method.upper()} with exact searches\n{run.history}\nH =\n{run.hess_inv}\n")

    print("SR1 with given steps")
    x, H, gradient = jnp.array([-2.0, -2.0]), jnp.eye(2), jax.grad(quadratic_b)
    for step in (1 / 6, 10 / 13, 1):
        s = -step * H @ gradient(x)
        x, H = x + s, jqn.updates.sr1(H, s, gradient(x + s) - gradient(x))
        size = jnp.linalg.norm(gradient(x))
        print(f"α = {step:.4f}  x = {x.round(4)}  ‖g‖ = {size:.3f}  H = {H.ravel().round(4)}")

    print("\nx²eʸ + y²eˣ")
    for point in (jqn.minimize(two_exponentials, [1, 1]).x, jnp.array([-2.0, -2.0])):
        print(f"at {point.round(6)}: {jqn.classify(two_exponentials, point)}")


def pictures(folder: Path) -> None:
    def run(fun: Callable[[Array], Array], x0: list[float], method: str, c2: float) -> jqn.Result:
        search = jqn.Wolfe(c2=c2)
        return jqn.minimize(
            fun, x0, method=method, line_search=search, hess_inv0=1.0, gtol=1e-5, history=100
        )

    figure, axes = pyplot.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    on_branin = {
        "SR1": run(branin, [11.8, 5.75], "sr1", 0.24),
        "BFGS": run(branin, [1.5, 7.75], "bfgs", 0.25),
    }
    jqn.plot.paths(branin, on_branin, xlim=(-5, 16), ylim=(-5, 16), ax=axes[0, 0])
    # A small H₀ makes each run follow its own slope, where the default may leap across the box.
    box = [(-5, 16), (-5, 16)]
    found = jqn.multistart(branin, 20_000, key=jax.random.key(0), bounds=box, hess_inv0=0.01)
    jqn.plot.basins(found, ax=axes[0, 1])
    on_booth = {
        name: run(booth, [-7.8, 3.75 * side], name, 0.1)
        for name, side in (("dfp", -1), ("steepest", 1))
    }
    jqn.plot.paths(booth, on_booth, ax=axes[1, 0])
    methods = ("sr1", "dfp", "bfgs", "newton", "steepest")
    jqn.plot.convergence(
        {name: run(branin, [1.5, 7.75], name, 0.25) for name in methods}, ax=axes[1, 1]
    )
    titles = (
        "Branin: paths",
        "Branin: basins of attraction",
        "Booth: paths",
        "Branin: convergence",
    )
    for ax, title in zip(axes.flat, titles, strict=True):
        ax.set_title(title)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "textbook.png", dpi=90)
    print(f"\n{found}\n\nSaved {folder / 'textbook.png'}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tables()
    pictures(Path(sys.argv[1] if sys.argv[1:] else "results"))
