"""A few steps of descent from a point aside, which follow a valley where a straight line leaves it.

They are those of L-BFGS (Nocedal and Wright, 2006, algorithm 7.4), preconditioned by the measured
curvature, within a trust radius. They first find the floor of the valley, and only then move along
it. Like a line search, this takes in one evaluation and names the next point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import ZERO, divide, dot, max_norm, select
from jqn.solver.constants import GROWTH, MANY_UNKNOWNS, RELAXATIONS
from jqn.solver.face import Face
from jqn.solver.weak import Split


class Sample(NamedTuple):
    """An evaluation, in the face's coordinates."""

    z: Array
    rise: Array  # of f above the checked point
    grad: Array


class Relaxation(NamedTuple):
    z: Array  # the next point
    best: Sample
    first_rise: Array
    softness: Array  # the least curvature to assume in a weak direction; at first ∞
    radius: Array
    pairs: Array  # the last steps s and their y, the newest first
    decrement: Array  # gᵀHg: twice the decrease that is predicted without the trust radius
    evaluations: Array  # so far


def begin(z: Array) -> Relaxation:
    zero = z.dtype.type(0)
    pairs = jnp.zeros((RELAXATIONS * (z.size <= MANY_UNKNOWNS), 2, z.size), z.dtype)
    return Relaxation(
        z, Sample(z, zero, z), zero, zero + jnp.inf, GROWTH * max_norm(z), pairs, zero, ZERO
    )


def relaxed(
    last: Relaxation, new: Sample, parts: Split, face: Face, direction: Array, is_pinned: Array
) -> Relaxation:
    """Take in the evaluation at `last.z`, on a trip along `direction`. If the trip `is_pinned`,
    all steps are at right angles to that."""
    if not len(last.pairs):
        rise = jnp.where(jnp.isnan(new.rise), jnp.inf, new.rise)
        return last._replace(
            best=new._replace(rise=rise), first_rise=rise, evaluations=last.evaluations + 1
        )
    is_first, finite = last.evaluations == 0, jnp.isfinite(new.rise + jnp.sum(new.grad))
    better = is_first | (finite & (new.rise < last.best.rise))
    best = select(better, new, last.best)
    radius = jnp.where(better, last.radius, max_norm(new.z - best.z) / 2)
    pair = jnp.stack([new.z - last.best.z, new.grad - last.best.grad])
    pairs = jnp.concatenate([jnp.where(finite & ~is_first, pair, 0)[None], last.pairs[:-1]])
    grad = best.grad
    if face.one_sided is not None:
        grad = jnp.where(face.one_sided & (best.z <= 0) & (grad > 0), 0, grad)

    def crosswise(v: Array) -> Array:
        return v - divide(dot(v, direction), dot(direction, direction)) * direction

    def across_valley(v: Array) -> Array:
        return crosswise(parts.solve_strong(crosswise(v)))

    # The first step along the weak directions is half as long as the step aside.
    above_floor = dot(grad, across_valley(grad))
    on_floor = (above_floor <= jnp.abs(best.rise)) | (2 * last.evaluations >= RELAXATIONS)
    steepest = max_norm(grad)
    softness = 2 * steepest * divide(max_norm(parts.solve_weak(grad, steepest)), max_norm(best.z))
    softness = jnp.where(on_floor & (last.softness == jnp.inf), softness, last.softness)

    def precondition(v: Array) -> Array:
        along = parts.solve_weak(jnp.where(is_pinned, crosswise(v), v), softness)
        return across_valley(v) + jnp.where(is_pinned, crosswise(along), along)

    step = _two_loops(precondition, pairs, grad)
    z = face.feasible(best.z - jnp.minimum(divide(radius, max_norm(step)), 1) * step)
    decrement = jnp.maximum(dot(grad, step), above_floor)
    first_rise = jnp.where(is_first, new.rise, last.first_rise)
    return Relaxation(z, best, first_rise, softness, radius, pairs, decrement, last.evaluations + 1)


def _two_loops(precondition: Callable[[Array], Array], pairs: Array, grad: Array) -> Array:
    """H·g. A pair counts only if sᵀy > 0. If the newest has sᵀy < 0, the step is made longer."""
    curvatures = jnp.sum(pairs[:, 0] * pairs[:, 1], axis=1)
    rows = pairs, divide(1, jnp.maximum(curvatures, 0))

    def back(q: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        (s, y), rho = row
        return q - rho * dot(s, q) * y, rho * dot(s, q)

    def forth(r: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        (s, y), rho, alpha = row
        return r + (alpha - rho * dot(y, r)) * s, None

    q, alphas = lax.scan(back, grad, rows)
    first = jnp.where(curvatures[0] < 0, GROWTH, 1) * precondition(q)
    return lax.scan(forth, first, (*rows, alphas), reverse=True)[0]
