"""Measure the curvature at a point, one conjugate direction at a time.

This is Gram–Schmidt in the Hessian's inner product (Nocedal and Wright, 2006, section 5.1). From
a basis of the free directions it is a complete factorisation of the Hessian. From preconditioned
residuals it is the conjugate gradient method, whose predicted decrease is a lower bound on
Newton's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import with_row
from jqn.common.numerics import ZERO, divide, dot, epsilon, irregular, max_norm
from jqn.solver.constants import MOST_COMPLETE, NOISE_ULPS


class Face(NamedTuple):
    """The free directions: those along which every active constraint stays active."""

    typical: Array  # the typical x: a positive size for each unknown, such as its extent
    dimension: Any
    axis: Callable[[Array], Array]  # vector k of a basis
    project: Callable[[Array], Array]  # the part of a gradient that acts along the face


def coordinate_face(typical: Array, free: Array | None) -> Face:
    """The face on which only the `free` unknowns move, or all if None."""
    if free is None:
        places = lax.iota(np.int32, typical.size)
        return Face(
            typical, typical.size, lambda k: jnp.where(places == k, typical, 0), lambda g: g
        )
    rank = jnp.cumsum(free, dtype=np.int32)
    return Face(
        typical,
        rank[-1],
        lambda k: jnp.where((rank == k + 1) & free, typical, 0),
        lambda g: jnp.where(free, g, 0),
    )


class Curvature(NamedTuple):
    """What the directions measured so far show."""

    steps: Array  # conjugate rows s that lead downhill, with sᵀy = 1 where that is positive
    changes: Array  # their rows y = ∇²f·s; 0 for a row without positive curvature
    # For each row, sᵀy at the length of a typical x: 0 if that is rounding error, and ∞ until it is
    # measured. A direction is weak if this is at most the error of f.
    sy: Array
    newton: Array  # Newton's step within these directions
    diagonal: Array  # of the Hessian within these directions, in units of the typical x
    measured: Array  # the number of directions so far
    # Conjugate gradients alone need these: the gradient that is predicted after Newton's step, and
    # a rough inverse of the Hessian's diagonal.
    residual: Array
    preconditioner: Array | None
    grad_error: Any = None  # of each entry of the gradient, if that is more than its last place

    @property
    def positive_steps(self) -> Array:
        return jnp.where(self.sy[:, None] > 0, self.steps, 0)


def blank_curvature(grad: Array, face: Face, complete: bool) -> Curvature:
    n, zeros = grad.size, jnp.zeros_like(grad)
    # Conjugate gradients need one row. A few more cost little, unless the rows are long.
    capacity = n if complete or n <= MOST_COMPLETE else int(np.clip(2**15 // n, 1, 8))
    rows, sy = jnp.zeros((capacity, n), grad.dtype), jnp.full(capacity, jnp.inf, grad.dtype)
    partial = (grad, None) if complete else (face.project(grad), zeros)
    return Curvature(rows, rows, sy, zeros, zeros, ZERO, *partial)


def next_direction(found: Curvature, face: Face, wanted: Any) -> Array:
    """The next of `wanted` directions: conjugate to the others, and as long as a typical x."""
    seed = face.axis(found.measured)
    if found.preconditioner is not None:
        partial = _partial_seed(found, found.preconditioner, face.project(face.typical))
        holds_all = len(found.steps) == seed.size
        seed = jnp.where(wanted == face.dimension, seed, partial) if holds_all else partial
    return at_typical_length(seed - dot(dot(found.changes, seed), found.steps), face.typical)


def at_typical_length(s: Array, typical: Array) -> Array:
    return divide(s, max_norm(s / typical))


def add_direction(found: Curvature, face: Face, s: Array, y: Array, noise: Array) -> Curvature:
    """Take in the Hessian's product `y` with the next direction `s`. `noise` is the error of f."""
    S, Y, preconditioner = found.steps, found.changes, found.preconditioner
    y = face.project(jnp.where(jnp.isfinite(y), y, 0))
    # The terms of |s|ᵀ|y| and of Σ ∇²fᵢᵢ·sᵢ², which bound the rounding error of sᵀy.
    terms = jnp.abs(s * y), found.diagonal * (s / face.typical) ** 2
    if preconditioner is not None:
        preconditioner = jnp.where(found.measured == 0, jnp.abs(divide(s, y)), preconditioner)
    # y shows how far s was from conjugate. A second projection squares that error, which
    # resolves in float32 a condition number that forming the Hessian would lose.
    overlaps, curved = dot(S, y), found.sy > 0
    excess = jnp.where(curved, overlaps, 0)
    s, y = s - dot(excess, S), y - dot(excess, Y)
    slopes = s * found.residual
    eps = epsilon(y)
    errors = (
        2 * eps * jnp.abs(slopes) if found.grad_error is None else jnp.abs(s) * found.grad_error
    )
    sy, slope, slope_error, size, uncancelled = map(jnp.sum, (s * y, slopes, errors, *terms))
    # Along a ridge of minima, the terms of sᵀy cancel to their rounding error. So do those of a
    # thin valley, but there f still rises visibly.
    sy = _beyond(NOISE_ULPS * eps * size + jnp.minimum(eps * uncancelled, noise), sy)
    slope = _beyond(slope_error, slope)
    unit = lax.rsqrt(jnp.where(sy == 0, 1, jnp.abs(sy)))
    unit = jnp.where(slope > 0, -unit, unit)
    # Negative curvature counts as positive, so that the step leads downhill. Without any, a
    # visible slope is followed for one typical x.
    visible = jnp.abs(slope) > (noise if found.grad_error is None else 0)
    length = jnp.where(sy == 0, jnp.where(visible, unit, 0), -slope * unit * unit)
    scale = jnp.where(sy > 0, unit, 0)
    # Rows without curvature become conjugate to this one too, which shows the saddle in a·b + b².
    S -= jnp.outer(jnp.where(curved, 0, overlaps * scale), scale * s)
    # A level row that is coupled to this one makes the Hessian indefinite.
    earlier = jnp.where((found.sy == 0) & (jnp.abs(overlaps) > noise), -jnp.abs(overlaps), found.sy)
    # Conjugate gradients need only the latest direction, so they reuse the last row.
    row, residual = jnp.minimum(found.measured, len(S) - 1), found.residual
    if preconditioner is not None:
        residual += jnp.where(sy > 0, length * y, 0)
        sy = jnp.where(jnp.any(s != 0), sy, jnp.inf)
    return Curvature(
        steps=with_row(S, row, unit * s),
        changes=with_row(Y, row, scale * y),
        sy=with_row(earlier, row, sy),
        newton=found.newton + length * s,
        diagonal=found.diagonal + (scale * y * face.typical) ** 2,
        measured=found.measured + 1,
        residual=residual,
        preconditioner=preconditioner,
        grad_error=found.grad_error,
    )


def _beyond(rounding: Array, value: Array) -> Array:
    return jnp.where(jnp.abs(value) > rounding, value, 0)


def _partial_seed(found: Curvature, preconditioner: Array, typical: Array) -> Array:
    """First a direction in all unknowns, which shows the scale of each. Then the axis that seems
    flattest, where a plateau or a saddle would be. Then preconditioned residuals."""
    residual = found.residual
    everywhere = irregular(residual) * jnp.where(residual > 0, -typical, typical)
    if len(found.steps) == 1:
        return jnp.where(found.measured == 0, everywhere, preconditioner * residual)
    curvatures = jnp.where(typical > 0, divide(typical, preconditioner) * typical, jnp.inf)
    places = lax.iota(np.int32, typical.size)
    flattest = jnp.where(places == lax.argmin(curvatures, 0, np.int32), typical, 0)
    return lax.select_n(
        jnp.minimum(found.measured, 2), everywhere, flattest, preconditioner * residual
    )
