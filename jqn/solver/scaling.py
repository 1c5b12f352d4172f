"""The diagonal H from which a method starts and restarts, before it knows any curvature."""

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import divide, max_norm, norm
from jqn.solver.box import Box
from jqn.solver.constants import FIRST_STEP


def first_diagonal(x: Array, grad: Array, box: Box | None) -> Array:
    """An H whose unit step moves the unknowns by about their typical x, whatever the scale of f."""
    typical = _typical_x(x, grad)
    if box is not None:
        # A finite range states an unknown's scale outright, unless it is merely generous.
        width = box.upper - box.lower
        finite = jnp.isfinite(width) & (width > 0)
        typical = jnp.where(finite, jnp.minimum(width, 30 * typical), typical)
    length = norm(typical * grad)
    return typical * (typical / jnp.where(length > 0, length, 1))


def _typical_x(x: Array, grad: Array) -> Array:
    """One size for all unknowns, but for those that show a unit of their own.

    Most problems have one unit, and scaling each unknown by its own start would spoil their
    conditioning: a random start falls near 0 by chance. A large slope does show a smaller unit, if
    f would change more over the common size than over any unknown's own.
    """
    size = jnp.abs(x)
    largest = jnp.max(size)
    # A start at 0 shows no scale at all, and leaves it to the line search.
    common = jnp.where(largest > 0, FIRST_STEP * largest, 1)
    by_slope = divide(max_norm(x * grad), jnp.abs(grad))
    typical = jnp.where(by_slope > 0, jnp.minimum(by_slope, common), common)
    # Half of its start, so that one step does not take a rate or a width through 0.
    return jnp.where((typical < common / 4) & (size > 0), size / 2, typical)
