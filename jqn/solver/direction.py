"""From a method's proposal to a direction that leads downhill and stays in the box."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import dot, when_with_data
from jqn.methods import Method, Site
from jqn.solver.box import Box
from jqn.solver.point import Point


def downhill(
    method: Method, memory: Any, point: Point, box: Box | None, evaluate: Callable[[Array], Point]
) -> tuple[Array, Array, Array]:
    """The method's direction in the free unknowns, reversed if need be, and its slope; and
    whether the method is certain of the curvature."""
    x, grad = point.x, point.grad

    def hessian() -> Array:
        return jax.jacfwd(lambda x: evaluate(x).grad)(x)

    if box is None:
        proposal, certain = method._steer(memory, Site(x, grad, hessian), point.linear, None)
        return *_oriented(proposal, grad), certain

    def holding(held: Array) -> tuple[Array, Array]:
        def free_hessian() -> Array:
            identity = jnp.eye(x.size, dtype=x.dtype)
            return jnp.where(held[:, None] | held[None, :], identity, hessian())

        site = Site(x, jnp.where(held, 0, grad), free_hessian)
        proposal, certain = method._steer(memory, site, point.linear, held)
        return _oriented(jnp.where(held, 0, proposal), grad)[0], certain

    held = box.blocks(x, -grad)
    direction, certain = holding(held)
    # Coupling can push a released unknown outward. Hold it too, and ask again.
    pushed = box.blocks(x, direction) & ~held
    direction = when_with_data(jnp.any(pushed), lambda: holding(held | pushed)[0], direction)
    # Any that is pushed out even now was moving uphill, so dropping it only helps.
    direction = jnp.where(box.blocks(x, direction), 0, direction)
    return direction, dot(grad, direction), certain & ~jnp.any(pushed)


def _oriented(direction: Array, grad: Array) -> tuple[Array, Array]:
    slope = dot(grad, direction)
    return jnp.where(slope > 0, -direction, direction), -jnp.abs(slope)
