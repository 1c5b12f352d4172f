"""Measure the error of f, from a table of differences along a short line (Moré and Wild, 2011).

That sees what no count of last places can: terms that cancel, and layers of low precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.linalg import with_row
from jqn.common.numerics import FALSE, ZERO, divide, dot, epsilon, irregular, norm
from jqn.solver.box import Box
from jqn.solver.constants import NOISE_POINTS, NOISE_ULPS, VISIBLE
from jqn.solver.parts import Point


class Table(NamedTuple):
    """Changes in f at equal steps from x."""

    step: Array
    rises: Array
    known: Array  # how many of them, the 0 at x among them
    wanted: Array  # how many are needed
    wavers: Array  # whether a slope that holds an unknown on its bound has changed by half

    @property
    def is_under_way(self) -> Array:
        return self.known < self.wanted

    @property
    def move(self) -> Array:
        return self.known.astype(self.step.dtype) * self.step

    @property
    def noise(self) -> Array:
        """Twice the deviation. A third difference of independent errors has 20 times their
        variance."""
        thirds = jnp.diff(self.rises, 3)
        noise = 2 * norm(thirds) / (20 * thirds.size) ** 0.5
        return jnp.where((self.known == NOISE_POINTS) & jnp.isfinite(noise), noise, 0)


def blank_table(step: Array, wanted: Array) -> Table:
    return Table(step, jnp.zeros(NOISE_POINTS, step.dtype), ZERO + 1, wanted, FALSE)


def table_step(
    point: Point, sizes: Array, curvatures: Array, noise: Array, box: Box | None
) -> Array:
    """It changes the last places of every unknown, and is so short that f is a parabola along it.
    It leads uphill, away from any wall that has stopped the run. `curvatures` are over `sizes`."""
    x, eps = point.x, epsilon(point.x)
    own = jnp.where(x == 0, eps**0.5 * sizes, jnp.abs(x))
    length = jnp.minimum(jnp.sqrt(divide(VISIBLE * noise, curvatures)), eps**0.5)
    step = jnp.where(curvatures > 0, length * sizes, eps**0.5 * own)
    step = irregular(x) * jnp.maximum(step, NOISE_ULPS * eps * jnp.abs(x))
    step = jnp.where(point.grad == 0, 0, jnp.where(point.grad < 0, -step, step))
    # Whole last places, so that rounding x adds nothing to the table.
    step = lax.optimization_barrier(x + step) - x
    if box is None:
        return step
    return jnp.where(box.breakpoints(x, step) < NOISE_POINTS, 0, step)


def with_value(table: Table, here: Point, new: Point, held: Array, noise: Array) -> Table:
    """Take in the evaluation at `table.move`. A table that was to have one step grows to its full
    length if the slopes do not explain that step."""
    rise = new.value - here.value
    unexplained = rise - dot(new.x - here.x, here.grad + new.grad) / 2
    wavers = jnp.any(held & (jnp.abs(new.grad - here.grad) > jnp.abs(here.grad) / 2))
    return table._replace(
        rises=with_row(table.rises, table.known, rise),
        known=table.known + 1,
        wanted=jnp.where(jnp.abs(unexplained) > VISIBLE * noise, NOISE_POINTS, table.wanted),
        wavers=table.wavers | wavers,
    )
