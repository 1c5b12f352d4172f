"""Three ways to apply the Hessian to a direction."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import dot, when_with_data
from jqn.solver.box import Box
from jqn.solver.curvature import Secants
from jqn.solver.point import Oracle, Point


def secants_at(
    oracle: Oracle, point: Point, box: Box | None, eps: float, noise: Array, second_order: Array
) -> Secants:
    """The best that the objective allows. For a sum of squares with its Jacobian, the Hessian is
    Gauss–Newton's unless `second_order`."""
    if point.columns is not None:
        return lambda s: _by_jacobians(oracle, point, box, eps, second_order, s)
    product = oracle.hessian_operator(point.x)
    if product is None:
        return lambda s: by_differences(oracle.evaluate, point, box, eps, noise, s)
    return lambda s: (s, product(s), np.int32(1))


def _nudged(x: Array, s: Array, length: Array | float, box: Box | None) -> Array:
    """`x ± length·s`, on the side where the box leaves more room."""
    if box is None:
        return x + length * s
    ahead, behind = (jnp.min(box.breakpoints(x, way)) for way in (s, -s))
    return box.project(x + length * jnp.where((ahead < length) & (behind > ahead), -s, s))


def _by_jacobians(
    oracle: Oracle, point: Point, box: Box | None, eps: float, second_order: Array, s: Array
) -> tuple[Array, Array, Array]:
    """`JᵀJs + Σ rᵢ∇²rᵢs`, the second term by a difference of Jacobians."""
    columns: Any = point.columns
    residuals: Any = point.residuals

    def second_term() -> Array:
        new: Any = oracle.evaluate_plainly(_nudged(point.x, s, eps**0.5, box))
        sign = 1 if box is None else jnp.sign(dot(new.x - point.x, s))
        # Where a model passes through 0 or infinity, its slope is 0 at both points.
        change = jnp.where(lax.is_finite(new.columns), new.columns - columns, 0)
        return dot(change, residuals) * (sign / eps**0.5)

    y = dot(columns, dot(s, columns))
    y += when_with_data(second_order, second_term, jnp.zeros_like(s))
    return s, y, second_order.astype(np.int32)


def by_differences(
    evaluate: Callable[[Array], Point],
    point: Point,
    box: Box | None,
    eps: float,
    noise: Array,
    direction: Array,
) -> tuple[Array, Array, Array]:
    """A difference of gradients (Nocedal and Wright, 2006, section 8.1), over a step that is
    shortened until f is quadratic along it."""

    def attempt(last: tuple[Array, ...]) -> tuple[Array, ...]:
        count = last[2]
        length = eps ** (1 / 3) / 16 ** count.astype(direction.dtype)
        new = evaluate(_nudged(point.x, direction, length, box))
        s, y = new.x - point.x, new.grad - point.grad
        cubic_term = new.value - point.value - dot(s, point.grad) - dot(s, y) / 2
        quadratic = jnp.abs(cubic_term) <= jnp.abs(dot(s, y)) / 8 + 4 * noise
        return s / length, y / length, count + 1, quadratic

    most = int(np.log(eps ** (-2 / 3)) / np.log(16)) + 1
    first: Any = direction, direction, jnp.int32(0), jnp.array(False)
    return lax.while_loop(lambda last: ~last[3] & (last[2] < most), attempt, first)[:3]
