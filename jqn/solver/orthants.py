"""An L1 penalty, by the orthant-wise steps of Andrew and Gao (2007).

Within one orthant, `Σ wᵢ|xᵢ|` is linear. So each step sees a smooth problem in a box, which the
code for bounds solves, and an unknown that meets 0 stops exactly there.
"""

import jax.numpy as jnp
from jax import Array

from jqn.solver.box import Box
from jqn.solver.point import Point


def with_orthant(point: Point, weights: Array) -> Point:
    """`point`, whose gradient has the penalty's `w·sign x`, in the orthant of steepest descent.

    An unknown at 0 leaves it only if its slope exceeds its weight. Otherwise its sign stays 0.
    """
    leaves = (point.x == 0) & (jnp.abs(point.grad) > weights)
    signs = jnp.where(leaves, -jnp.sign(point.grad), jnp.sign(point.x))
    return point._replace(grad=point.grad + jnp.where(leaves, weights * signs, 0), orthant=signs)


def seen_from(origin: Point, point: Point, weights: Array | None) -> Point:
    """`point`, with the gradient of the smooth problem in the orthant of `origin`."""
    if weights is None:
        return point
    return point._replace(grad=point.grad + weights * (origin.orthant - point.orthant))  # type: ignore[operator]


def orthant_box(signs: Array, weights: Array, box: Box | None) -> Box:
    """The part of `box` in which each penalised unknown keeps its sign."""
    far = jnp.full_like(weights, jnp.inf)
    lower, upper = box or (-far, far)
    return Box(
        jnp.where((weights > 0) & (signs >= 0) & (lower < 0), 0, lower),
        jnp.where((weights > 0) & (signs <= 0) & (upper > 0), 0, upper),
    )
