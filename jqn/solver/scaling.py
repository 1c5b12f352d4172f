"""The diagonal H from which a method starts and restarts, before it knows any curvature."""

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import divide, max_norm, norm
from jqn.solver.box import Box
from jqn.solver.stopping import Progress, least_scale


def first_diagonal(progress: Progress, x: Array, grad: Array, box: Box | None) -> Array:
    """An H whose unit step moves the unknowns by about their sizes, whatever the scale of f."""
    sizes = _starting_sizes(x, grad)
    if box is not None:
        # A finite range states an unknown's scale outright, unless it is merely generous.
        finite = jnp.isfinite(box.lower) & jnp.isfinite(box.upper) & (box.upper > box.lower)
        sizes = jnp.where(finite, jnp.minimum(box.upper - box.lower, 30 * sizes), sizes)
    sizes = jnp.where(progress.restarts > 0, progress.sizes_at_stall(x), sizes)
    length = norm(sizes * grad)
    return sizes * divide(sizes, jnp.where(length > 0, length, 1))


def _starting_sizes(x: Array, grad: Array) -> Array:
    """1 for each unknown, unless the start shows it to live on another scale.

    A large start is such a sign. A small one is not, since random starts fall near 0 by
    chance; but a huge slope is: f would change more over 1 than over any unknown's whole size.
    """
    influence, slope = max_norm(x * grad), jnp.abs(grad)
    small = jnp.where((slope > influence) & (influence > 0), divide(influence, slope), 1)
    # A quarter, so that a step of one size does not take a rate or a width through 0.
    return jnp.maximum(jnp.maximum(small, least_scale(x)), jnp.abs(x) / 4)
