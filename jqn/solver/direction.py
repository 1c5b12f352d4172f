"""What a method is given, and how its proposal is made to lead downhill within the box."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.modes import dense_hessian, hessian_mode
from jqn.common.numerics import ZERO, dot, norm, when_with_data
from jqn.methods import Site
from jqn.solver.box import Box, projected_gradient
from jqn.solver.parts import Point, Solver
from jqn.solver.scales import first_step_sizes


def site_at(solver: Solver, point: Point, active: Array | None) -> Site:
    """`point` as a method sees it: a problem in the unknowns outside the `active` set."""
    x, grad, columns, lengths = point.x, point.grad, point.columns, point.lengths

    def gradient(x: Array) -> Array:
        return solver.oracle.evaluate(x).grad

    def hessian() -> Array:
        full = dense_hessian(gradient, x, hessian_mode(gradient, x))
        if active is None:
            return full
        return jnp.where(active[:, None] | active[None, :], jnp.eye(x.size, dtype=x.dtype), full)

    def precondition(v: Array) -> Array:
        found = solver.precondition(v)  # type: ignore[misc]
        return found if active is None else jnp.where(active, 0, found)

    if active is not None:
        grad = jnp.where(active, 0, grad)
        if columns is not None and lengths is not None:
            columns, lengths = jnp.where(active[:, None], 0, columns), jnp.where(active, 0, lengths)
    jacobian = None if columns is None else columns.T
    mask = jnp.zeros(x.shape, bool) if active is None else active
    site = Site(x, grad, hessian, point.value, mask, point.residuals, jacobian, lengths)
    return dataclasses.replace(site, precondition=solver.precondition and precondition)


def descent_direction(solver: Solver, memory: Any, point: Point) -> tuple[Array, Array]:
    """The method's direction, reversed if it leads uphill, and its slope."""
    box, x, grad = solver.box, point.x, point.grad

    def propose(active: Array | None) -> Array:
        direction = solver.method.direction(memory, site_at(solver, point, active))
        return direction if active is None else jnp.where(active, 0, direction)

    if box is None:
        direction = propose(None)
        slope = dot(grad, direction)
        return jnp.where(slope > 0, -direction, direction), -jnp.abs(slope)

    def ask(count: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        active = last[0] | (box.blocks(x, last[1]) & (count > 0))

        def proposed() -> Array:
            direction = propose(active)
            return jnp.where(dot(grad, direction) > 0, -direction, direction)

        return active, when_with_data((count == 0) | jnp.any(active != last[0]), proposed, last[1])

    # The gradient shows the active set. Coupling can then push an unknown out through the bound
    # that it has just been released from, so make it active too, and ask again.
    _, direction = lax.fori_loop(ZERO, np.int32(2), ask, (box.active_set(x, grad), x))
    # Any that is pushed out even now was moving uphill, so dropping it only helps.
    direction = jnp.where(box.blocks(x, direction), 0, direction)
    return direction, dot(grad, direction)


def first_diagonal(x: Array, grad: Array, box: Box | None) -> Array:
    """An H whose unit step moves the unknowns by about their typical x, whatever the scale of f."""
    grad = projected_gradient(box, x, grad)
    typical = first_step_sizes(x, grad, box)
    length = norm(typical * grad)
    return typical * (typical * (1 / jnp.where(length > 0, length, 1)))
