"""The second-order condition: the Lagrangian's curvature along the active constraints.

It must be positive in the null space of their Jacobian (Nocedal and Wright, 2006, theorem 12.6).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import row_of, with_row
from jqn.common.numerics import ZERO, divide, dot, epsilon, irregular, max_norm, norm
from jqn.constrained.parts import Evaluation, Solver
from jqn.solver.box import Box
from jqn.solver.parts import Point

# From a vector to its product by a Hessian, and the number of evaluations that this took.
Product = Callable[[Array], tuple[Array, Any]]


class Curvature(NamedTuple):
    """What a check found."""

    factor: Array  # with which the next step is Newton's
    escape: Array  # a move along which the curvature is not positive; 0 if there is none
    nfev: Array


def lagrangian_product(
    solver: Solver, at: Evaluation, weight: Array, multipliers: Array, typical: Array, noise: Array
) -> Product:
    """For the Hessian of `weight·f + Σ λ·c`: by autodiff, or else by differences of gradients."""
    exact = solver.hessian_operator(at.x, weight, multipliers)
    if exact is not None:
        return lambda v: (exact(v), np.int32(1))

    def lagrangian(point: Evaluation) -> Point:
        value = weight * point.value + dot(multipliers, point.values)
        return Point(point.x, value, weight * point.grad + dot(multipliers, point.jacobian), None)

    def evaluate(x: Array) -> Point:
        return lagrangian(solver.evaluate(x))

    def product(v: Array) -> tuple[Array, Array]:
        size, eps = max_norm(v / typical), solver.precision.eps
        s, y, nfev = by_differences(
            evaluate, lagrangian(at), solver.box, eps, noise, divide(v, size)
        )
        # Beside a bound, the difference may have gone the other way.
        return y * size * jnp.sign(dot(s / typical, v / typical)), nfev

    return product


def measure_curvature(
    product: Product,
    grad: Array,
    factor: Array,
    rows: Array,
    pseudo_inverse: Array,
    typical: Array,
    noise: Array,
) -> Curvature:
    """Make a basis of the null space conjugate, at one `product` by the Hessian for each vector.

    The work is in the coordinates u, with `x = factor·u`. There `pseudo_inverse` is the transposed
    pseudo-inverse of the active `rows`. A curvature is weak if f would not rise by more than
    `noise` over a `typical` x.
    """
    n, eps = len(factor), epsilon(factor)
    variation = dot(jnp.abs(grad), typical)
    projector = jnp.eye(n, dtype=factor.dtype) - dot(pseudo_inverse.T, rows)
    dimension = jnp.round(jnp.trace(projector)).astype(np.int32)

    def add_direction(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, rest, S, Y, new_factor, escape, nfev = carry
        axis = row_of(rest, lax.argmax(jnp.sum(rest**2, axis=1), 0, np.int32))
        axis = dot(axis, projector)
        axis = divide(axis, norm(axis))
        s = axis - dot(dot(Y, axis), S)
        move = dot(factor, s)
        change, used = product(move)
        change = jnp.where(jnp.isfinite(change), change, 0)
        sy, size = dot(move, change), max_norm(divide(move, typical))
        least = noise * size**2 + 8 * eps * dot(jnp.abs(move), jnp.abs(change))
        positive = sy > least
        # Otherwise a clear slope is followed for a typical x, and a level direction is left alone.
        slope = jnp.abs(dot(grad, move)) * size
        clear = slope > (noise + 16 * eps * variation) * size**2
        assumed = jnp.maximum(
            -sy, jnp.where(clear, slope, jnp.where(-sy > least, 0, variation * size**2))
        )
        curvature = jnp.where(positive, sy, assumed)
        unit = jnp.where(curvature > 0, lax.rsqrt(curvature), 1)
        return (
            k + 1,
            rest - jnp.outer(dot(rest, axis), axis),
            with_row(S, k, jnp.where(positive, unit * s, 0)),
            with_row(Y, k, jnp.where(positive, unit * dot(change, factor), 0)),
            new_factor + jnp.outer(unit * move - dot(factor, axis), axis),
            escape + jnp.where(positive, 0, row_of(irregular(typical), k) * divide(move, size)),
            nfev + used,
        )

    blank = jnp.zeros_like(factor)
    first: Any = ZERO, projector, blank, blank, factor, jnp.zeros_like(typical), ZERO
    *_, new_factor, escape, nfev = lax.while_loop(
        lambda carry: carry[0] < jnp.minimum(dimension, n), add_direction, first
    )
    return Curvature(new_factor, escape, nfev)


def _nudged(x: Array, s: Array, length: Array | float, box: Box | None) -> Array:
    """`x ± length·s`, on the side where the box leaves more room."""
    if box is None:
        return x + length * s
    ahead, behind = (jnp.min(box.breakpoints(x, way)) for way in (s, -s))
    return box.project(x + length * jnp.where((ahead < length) & (behind > ahead), -s, s))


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
