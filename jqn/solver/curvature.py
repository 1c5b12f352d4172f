"""Measure the Hessian at a point, one conjugate direction at a time, in a face's coordinates.

Up to MOST_COMPLETE unknowns, the directions come from the axes. That is Cholesky's factorisation,
but it keeps digits that forming the Hessian would lose (Nocedal and Wright, 2006, section 5.1).
Past that they come from residuals. That is Lanczos's process in the form of conjugate gradients,
whose pseudo-random start brings out any negative or zero curvature (Royer, O'Neill and Wright,
2020).
"""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import row_of, with_row
from jqn.common.numerics import FALSE, ZERO, divide, dot, epsilon, irregular, max_norm, select
from jqn.solver.constants import (
    GROWTH,
    LANCZOS_RESIDUAL,
    MOST_COMPLETE,
    NOISE_ULPS,
    SCALING_PRODUCTS,
)


class Slopes(NamedTuple):
    """What is known at the point before any curvature."""

    grad: Array
    error: Array  # of each entry
    least: Any  # a slope without curvature is followed only if it exceeds this
    noise: Array  # the error of f
    free: Array
    # A bound on spurious curvature, max|gᵢ·typical xᵢ|. Off the floor of a bent valley, the
    # gradient that is left adds about this much to the curvature along it.
    spurious: Array
    unsized: Any = False  # the coordinates that began at 0, whose true curvature may be tiny
    precondition: Any = None  # for conjugate gradients, in place of the measured diagonal


class Krylov(NamedTuple):
    """What only conjugate gradients need."""

    residual: Array  # of the gradient plus the pseudo-random vector
    grad: Array  # as predicted after Newton's step
    solution: Array  # so far, for that right side
    image: Array  # the Hessian times it
    # With a preconditioner M: gain·M·residual, and the gain that makes M as large as the diagonal.
    preconditioned: Array | None = None
    gain: Array | None = None

    def seed(self, diagonal: Array) -> Array:
        """The next direction, before it is made conjugate."""
        return (
            divide(self.residual, diagonal) if self.preconditioned is None else self.preconditioned
        )


class Curvature(NamedTuple):
    """What the directions so far show. A row with sᵀy > 0 is a *pivot*."""

    steps: Array  # rows s, conjugate to the pivots before them; a pivot is scaled to sᵀy = 1
    changes: Array  # their rows y = ∇²f·s
    sy: Array  # for s of length 1: 0 if that is rounding error, and ∞ until it is measured
    newton: Array  # Newton's step within these directions
    diagonal: Array  # about the size of the Hessian's
    indefinite: Array
    measured: Array  # products so far
    krylov: Krylov | None

    @property
    def pivots(self) -> tuple[Array, Array]:
        """The rows s and y of the pivots, and 0 for the others."""
        is_pivot = self.sy[:, None] > 0
        return jnp.where(is_pivot, self.steps, 0), jnp.where(is_pivot, self.changes, 0)

    @property
    def has_converged(self) -> Any:
        """Whether no direction is left that could hide a way down."""
        if self.krylov is None:
            return ~FALSE
        square = dot(self.krylov.residual, self.krylov.seed(self.diagonal))
        return (self.measured >= SCALING_PRODUCTS) & (square <= LANCZOS_RESIDUAL**2)


def blank_curvature(slopes: Slopes, complete: bool) -> Curvature:
    grad = slopes.grad
    n, zeros = grad.size, jnp.zeros_like(grad)
    count = n if complete else 1
    rows, sy = jnp.zeros((count, n), grad.dtype), jnp.full(count, jnp.inf, grad.dtype)
    krylov = (
        None
        if complete
        else Krylov(zeros, grad, zeros, zeros, *[zeros, zeros[0]] * bool(slopes.precondition))
    )
    return Curvature(rows, rows, sy, zeros, zeros, FALSE, ZERO, krylov)


def is_measuring(found: Curvature, slopes: Slopes) -> Array:
    if found.krylov is None:
        return found.measured < jnp.sum(slopes.free, dtype=np.int32)
    has_room = found.measured < MOST_COMPLETE
    return has_room & (found.sy[0] > slopes.noise) & ~found.has_converged


@jax.jit
def next_direction(found: Curvature, slopes: Slopes) -> Array:
    """Its largest entry is 1 in size."""
    if found.krylov is None:
        seed = (lax.iota(np.int32, slopes.grad.size) == _row(found, slopes)).astype(found.sy.dtype)
    else:
        seed = found.krylov.seed(found.diagonal)
        seed = jnp.where(found.measured < SCALING_PRODUCTS, signs(slopes, found.measured), seed)
    overlaps = jnp.where(found.sy > 0, dot(found.changes, seed), 0)
    return unit(seed - dot(overlaps, found.steps))


def unit(s: Array) -> Array:
    return divide(s, max_norm(s))


def signs(slopes: Slopes, number: Any) -> Array:
    """A pseudo-random vector of the free coordinates, with entries from ½ to 1 in size."""
    weights = irregular(slopes.grad, number)
    return jnp.where(slopes.free, jnp.where(weights > 0.75, 2 * weights - 1, -2 * weights + 0.5), 0)


def _row(found: Curvature, slopes: Slopes) -> Array:
    """Where the next direction is stored."""
    if found.krylov is not None:
        return ZERO
    return lax.argmax(slopes.free & (found.sy == jnp.inf), 0, np.int32)


@jax.jit
def add_direction(found: Curvature, slopes: Slopes, s: Array, y: Array) -> Curvature:
    """Take in the Hessian's product `y` with the next direction `s`."""
    y = jnp.where(jnp.isfinite(y), y, 0)
    if found.krylov is None:
        return _add_conjugate(found, slopes, s, y)
    scaling = found.measured < SCALING_PRODUCTS
    found = select(scaling, _add_scale(found, slopes, y), _add_conjugate(found, slopes, s, y))
    if slopes.precondition is None:
        return found
    krylov: Any = found.krylov
    residual, seed = krylov.residual, slopes.precondition(krylov.residual)
    gain = divide(dot(residual, divide(residual, found.diagonal)), dot(residual, seed))
    gain = jnp.where(scaling, gain, krylov.gain)
    return found._replace(krylov=krylov._replace(preconditioned=gain * seed, gain=gain))


def _add_scale(found: Curvature, slopes: Slopes, y: Array) -> Curvature:
    """Pseudo-random products show the size of each row of the Hessian, which preconditions it."""
    diagonal = jnp.maximum(found.diagonal, jnp.abs(y))
    # Both parts of the right side get the same length, under that preconditioner.
    noise = jnp.sqrt(diagonal) * signs(slopes, SCALING_PRODUCTS)
    grad = unit(jnp.where(diagonal > 0, slopes.grad, 0))
    squares = (dot(v, divide(v, diagonal)) for v in (noise, grad))
    krylov: Any = found.krylov
    krylov = krylov._replace(residual=noise + 2 * jnp.sqrt(divide(*squares)) * grad)
    return found._replace(diagonal=diagonal, measured=found.measured + 1, krylov=krylov)


def _add_conjugate(found: Curvature, slopes: Slopes, s: Array, y: Array) -> Curvature:
    S, Y, eps, krylov = found.steps, found.changes, epsilon(y), found.krylov
    # Along a ridge of minima, the terms of sᵀy cancel to their rounding error. So do those of a
    # thin valley, but there f still rises visibly.
    uncancelled = eps * dot(found.diagonal, s**2)
    rounding = NOISE_ULPS * eps * dot(jnp.abs(s), jnp.abs(y))
    rounding += jnp.where(
        found.indefinite, NOISE_ULPS * uncancelled, jnp.minimum(uncancelled, slopes.noise)
    )
    # A pivot within its error and below ε·max|y| counts as 0, or it would ruin later directions.
    doubt = GROWTH * slopes.spurious + NOISE_ULPS * uncancelled
    most = jnp.where(
        jnp.any(slopes.unsized & (2 * jnp.abs(s) > 1)), NOISE_ULPS * uncancelled, doubt
    )
    rounding += jnp.minimum(NOISE_ULPS * eps * max_norm(y), most)
    # The terms that cancel in a Lagrangian leave their error in its curvature too.
    rounding += jnp.minimum(eps**0.5 * max_norm(y), dot(jnp.abs(s), slopes.error))
    # y shows how far s was from conjugate. A second projection squares that error.
    overlaps = dot(S, y)
    excess = jnp.where(found.sy > 0, overlaps, 0)
    s, y = s - dot(excess, S), y - dot(excess, Y)
    sy = _beyond(rounding, dot(s, y))
    grad = slopes.grad if krylov is None else krylov.grad
    length = _newton_length(slopes, s, grad, sy, NOISE_ULPS * uncancelled)
    # A direction without curvature that is coupled to another makes the Hessian indefinite.
    coupled = (found.sy <= 0) & (
        jnp.abs(overlaps) > jnp.sqrt(doubt) * jnp.sqrt(doubt + jnp.abs(sy))
    )
    scale, row = lax.rsqrt(jnp.where(sy > 0, sy, 1)), _row(found, slopes)
    negative = sy < -doubt
    if krylov is None:
        # After a pivot that is all but 0, s lies mostly along that, and hides its own curvature.
        negative |= (
            sy < -NOISE_ULPS * uncancelled - slopes.spurious * (GROWTH**2 * row_of(s, row)) ** 2
        )
        # Each pivot adds to the entries that are still to come, and its own is then complete.
        more = jnp.where((sy > 0) & (found.sy == jnp.inf), (scale * y) ** 2, 0)
        is_own = lax.iota(np.int32, s.size) == row
        diagonal = jnp.abs(found.diagonal + jnp.where(is_own & (sy < 0), y * s, more))
    else:
        diagonal, along = found.diagonal, divide(dot(s, krylov.residual), sy)
        changes = -along * y, length * y, along * s, along * y
        krylov = Krylov(*map(operator.add, krylov, changes), *krylov[len(changes) :])
    return Curvature(
        steps=with_row(S, row, scale * s),
        changes=with_row(Y, row, scale * y),
        sy=with_row(found.sy, row, jnp.minimum(sy, jnp.finfo(sy.dtype).max)),
        newton=found.newton + length * s,
        diagonal=diagonal,
        indefinite=found.indefinite | negative | jnp.any(coupled),
        measured=found.measured + 1,
        krylov=krylov,
    )


def with_least_curved(found: Curvature, slopes: Slopes) -> Curvature:
    """Conjugate gradients keep one direction. Unless that was weak, their solution is the better
    one to keep, since the least curvature dominates it."""
    if found.krylov is None:
        return found
    s, y = found.krylov.solution, found.krylov.image
    sy = dot(s, y)
    steps, changes = (lax.rsqrt(sy) * v[None] for v in (s, y))
    least = found._replace(steps=steps, changes=changes, sy=(sy / max_norm(s) / max_norm(s))[None])
    return select((found.sy[0] > slopes.noise) & (sy > 0), least, found)


def _newton_length(slopes: Slopes, s: Array, grad: Array, sy: Array, of_rounding_x: Array) -> Array:
    """Negative curvature counts as positive, so that the step leads downhill. Without any, a slope
    is followed for a length of 1."""
    slope = _beyond(dot(jnp.abs(s), slopes.error), dot(s, grad))
    length = -divide(slope, jnp.abs(sy))
    # On a ridge both may be mere rounding error, whose ratio would lead far along it.
    is_real = (jnp.abs(sy) > slopes.spurious) | (jnp.abs(slope) > of_rounding_x)
    length = jnp.where(is_real | (-slope * length > slopes.noise), length, 0)
    return jnp.where(sy == 0, -jnp.sign(_beyond(slopes.least, slope)), length)


def _beyond(rounding: Array, value: Array) -> Array:
    return jnp.where(jnp.abs(value) > rounding, value, 0)
