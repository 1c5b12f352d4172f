"""What a method is given, and how its proposal is made to lead downhill within the box."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.modes import dense_hessian, hessian_mode
from jqn.common.numerics import ZERO, divide, dot, max_norm, norm, when_with_data
from jqn.methods import Site
from jqn.solver.box import Box, projected_gradient
from jqn.solver.constants import FIRST_STEP
from jqn.solver.parts import Point, Solver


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

    if active is not None:
        grad = jnp.where(active, 0, grad)
        if columns is not None and lengths is not None:
            columns, lengths = jnp.where(active[:, None], 0, columns), jnp.where(active, 0, lengths)
    jacobian = None if columns is None else columns.T
    mask = jnp.zeros(x.shape, bool) if active is None else active
    return Site(x, grad, hessian, point.value, mask, point.residuals, jacobian, lengths)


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


def first_diagonal(x: Array, largest: Array, grad: Array, box: Box | None) -> Array:
    """An H whose unit step moves the unknowns by about their typical x, whatever the scale of f.

    `largest` is max|x|.
    """
    grad = projected_gradient(box, x, grad)
    typical = first_step_sizes(x, largest, grad, box)
    length = norm(typical * grad)
    return typical * (typical * (1 / jnp.where(length > 0, length, 1)))


def first_step_sizes(x: Array, largest: Array, grad: Array, box: Box | None) -> Array:
    """Sizes within a factor of 2 of each other, but for unknowns that show a unit of their own.

    Most problems have one unit, and scaling each unknown by its own start would spoil their
    conditioning: a random start falls near 0 by chance. A large slope does show a smaller unit, if
    f would change more over the common size than over any unknown's own.
    """
    size = jnp.abs(x)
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


def relative_sensitivity(x: Array, grad: Array) -> Array:
    """The change in f over each unknown's own size, as a fraction of the largest such change."""
    return divide(jnp.abs(x) * jnp.abs(grad), max_norm(x * grad))
