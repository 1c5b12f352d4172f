"""The size of each unknown: for the first step, for a later step, and for a check."""

import jax
import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import divide, epsilon, max_norm
from jqn.solver.box import Box
from jqn.solver.constants import FIRST_STEP, GROWTH, TYPICAL_FRACTION, VISIBLE
from jqn.solver.parts import Point


def first_step_sizes(x: Array, grad: Array, box: Box | None) -> Array:
    """Sizes within a factor of 2 of each other, but for unknowns that show a unit of their own.

    Most problems have one unit, and scaling each unknown by its own start would spoil their
    conditioning: a random start falls near 0 by chance. A large slope does show a smaller unit, if
    f would change more over the common size than over any unknown's own.
    """
    size, largest = jnp.abs(x), max_norm(x)
    # A start at 0 shows no scale at all, and leaves it to the line search.
    common = jnp.where(largest > 0, FIRST_STEP * jnp.maximum(size, largest / 2), 1)
    by_slope = divide(max_norm(x * grad), jnp.abs(grad))
    typical = jnp.where(by_slope > 0, jnp.minimum(by_slope, common), common)
    # Half of its start, so that one step does not take a rate or a width through 0.
    typical = jnp.where((typical < common / 4) & (size > 0), size / 2, typical)
    if box is None:
        return typical
    # A finite range states an unknown's scale outright, unless it is merely generous.
    width = box.upper - box.lower
    return jnp.where(jnp.isfinite(width) & (width > 0), jnp.minimum(width, 30 * typical), typical)


def typical_x(x: Array, extent: Array | float) -> Array:
    """`extent` is the largest that each unknown has been. It gives a scale to one that nears 0."""
    return jnp.maximum(jnp.abs(x), TYPICAL_FRACTION * extent)


@jax.jit
def relative_step(step: Array, x: Array, extent: Array) -> Array:
    """The largest entry of `step` over its typical x (Dennis and Schnabel, 1983, section 7.2)."""
    return jnp.max(jnp.abs(step) / (typical_x(x, extent) + jnp.finfo(x.dtype).tiny))


def has_digits(value: Array, start_value: Array) -> Array:
    """Whether f is far from having vanished, so that its size can serve as a scale."""
    return jnp.abs(value) > GROWTH**3 * epsilon(value) * jnp.abs(start_value)


def present_extent(extent: Array, point: Point, start_value: Array) -> Array:
    """An unknown that has shrunk may have a smaller scale now. Its slope shows that, if it would
    change f by all of its value within the extent."""
    length = jnp.maximum(jnp.abs(point.x), jnp.abs(point.value / point.grad))
    return jnp.where(has_digits(point.value, start_value) & (length < extent), length, extent)


def check_sizes(extent: Array, grad: Array, noise: Array, box: Box | None) -> Array:
    """The extents, with a guess for each unknown that has shown no scale."""
    largest = max_norm(extent)
    sizes = jnp.where(extent > 0, extent, jnp.where(largest > 0, largest, 1))
    # One that has barely left 0 takes a length over which its slope shows.
    length = jnp.minimum(VISIBLE**2 * noise / jnp.abs(grad), jnp.maximum(largest, 1))
    unmoved = (grad != 0) & (sizes < epsilon(sizes) * length)
    sizes = jnp.where(unmoved, length, sizes)
    if box is None:
        return sizes
    return jnp.where(box.lower == box.upper, sizes, jnp.minimum(sizes, box.upper - box.lower))
