"""From a method's proposal to a direction that leads downhill and stays in the box."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn.common.modes import dense_hessian, hessian_mode
from jqn.common.numerics import dot, when_with_data
from jqn.methods import Site
from jqn.solver.parts import Solver
from jqn.solver.point import Point


def site_at(solver: Solver, point: Point, active: Array | None) -> Site:
    """`point` as a method sees it: a problem in the unknowns outside the `active` set."""
    x, grad, columns = point.x, point.grad, point.columns

    def gradient(x: Array) -> Array:
        return solver.oracle.evaluate(x).grad

    def hessian() -> Array:
        full = dense_hessian(gradient, x, hessian_mode(gradient, x))
        if active is None:
            return full
        return jnp.where(active[:, None] | active[None, :], jnp.eye(x.size, dtype=x.dtype), full)

    if active is not None:
        grad = jnp.where(active, 0, grad)
        columns = None if columns is None else jnp.where(active[:, None], 0, columns)
    jacobian = None if columns is None else columns.T
    mask = jnp.zeros(x.shape, bool) if active is None else active
    return Site(x, grad, hessian, point.value, mask, point.residuals, jacobian)


def descent_direction(solver: Solver, memory: Any, point: Point) -> tuple[Array, Array]:
    """The method's direction, reversed if it leads uphill, and its slope."""
    box, x, grad = solver.box, point.x, point.grad

    def propose(active: Array | None) -> tuple[Array, Array]:
        direction = solver.method.direction(memory, site_at(solver, point, active))
        if active is not None:
            direction = jnp.where(active, 0, direction)
        slope = dot(grad, direction)
        return jnp.where(slope > 0, -direction, direction), -jnp.abs(slope)

    if box is None:
        return propose(None)
    active = box.active_set(x, grad)
    direction, _ = propose(active)
    # Coupling can push an unknown out through the bound that it has just been released from. Make
    # it active again, and ask again.
    pushed = box.blocks(x, direction) & ~active
    direction = when_with_data(jnp.any(pushed), lambda: propose(active | pushed)[0], direction)
    # Any that is pushed out even now was moving uphill, so dropping it only helps.
    direction = jnp.where(box.blocks(x, direction), 0, direction)
    return direction, dot(grad, direction)
