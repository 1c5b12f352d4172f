"""Measure the curvature at a point, one conjugate direction at a time.

This is Gram–Schmidt in the Hessian's inner product (Nocedal and Wright, 2006, section 5.1). From
the coordinate axes it is a complete factorisation of the Hessian. From preconditioned residuals it
is the conjugate gradient method, whose predicted decrease is a lower bound on Newton's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import with_row
from jqn.common.numerics import ZERO, divide, dot, epsilon, irregular, max_norm
from jqn.solver.constants import MOST_COMPLETE, NOISE_ULPS

# From a direction to a secant pair: a step s along it, `y = ∇²f·s`, and the evaluations spent.
Secants = Callable[[Array], tuple[Array, Array, Any]]


class Curvature(NamedTuple):
    """What the directions measured so far show."""

    steps: Array  # conjugate rows s, with sᵀy = 1 where the curvature is positive
    changes: Array  # their rows y; 0 where it is not
    positive: Array  # for each row
    weak: Array  # for each row, whether f rises by no more than its error over a typical x
    newton: Array  # Newton's step within these directions
    decrease: Array  # that it predicts: half the squared Newton decrement
    diagonal: Array  # of the Hessian within these directions, in units of the typical x
    residual: Array  # the gradient that is predicted after that step
    preconditioner: Array  # a rough inverse of the Hessian's diagonal, from the first direction
    directions: Array  # measured so far
    nfev: Array


def blank_curvature(grad: Array) -> Curvature:
    n = grad.size
    # Conjugate gradients need one row. A few more cost little, unless the rows are long.
    capacity = n if n <= MOST_COMPLETE else int(np.clip(2**15 // n, 1, 8))
    rows, marks = jnp.zeros((capacity, n), grad.dtype), jnp.zeros(capacity, bool)
    vector, zero, none = jnp.zeros_like(grad), jnp.zeros((), grad.dtype), ZERO
    return Curvature(rows, rows, marks, marks, vector, zero, vector, grad, vector, none, none)


def measure_curvature(
    secants: Secants,
    grad: Array,
    typical: Array,
    noise: Array,
    directions: Array | None,
    budget: Array,
) -> Curvature:
    """Measure along that many `directions`, or all if None, within a `budget` of evaluations.

    `typical` has a size for each unknown, which is 0 for those to leave out. `noise` is the error
    of f.
    """
    free = typical > 0
    unknowns = jnp.sum(free, dtype=np.int32)
    wanted = unknowns if directions is None else jnp.minimum(directions, unknowns)
    rank = jnp.cumsum(free, dtype=np.int32)
    blank = blank_curvature(grad)
    last_row = len(blank.steps) - 1

    def seed_of(found: Curvature) -> Array:
        axis = jnp.where(rank == found.directions + 1, typical, 0)
        if directions is None:
            return axis
        partial = _partial_seed(found, grad, typical)
        return (
            partial if grad.size > MOST_COMPLETE else jnp.where(wanted == unknowns, axis, partial)
        )

    def add_direction(found: Curvature) -> Curvature:
        S, Y, seed = found.steps, found.changes, seed_of(found)
        s = seed - dot(dot(Y, seed), S)
        s, y, spent = secants(divide(s, max_norm(divide(s, typical))))
        y = jnp.where(free & jnp.isfinite(y), y, 0)
        preconditioner = found.preconditioner
        if directions is not None:
            preconditioner = jnp.where(found.directions == 0, jnp.abs(divide(s, y)), preconditioner)
        rounding = NOISE_ULPS * epsilon(grad) * dot(jnp.abs(s), jnp.abs(y))
        # y shows how far s was from conjugate. A second projection squares that error, which
        # resolves in float32 a condition number that forming the Hessian would lose.
        overlaps = jnp.where(found.positive, dot(S, y), 0)
        s, y = s - dot(overlaps, S), y - dot(overlaps, Y)
        sy, slope = dot(s, y), dot(s, found.residual)
        positive = sy > rounding
        # Negative curvature counts as positive, so that the step leads downhill. Without any,
        # a visible slope is followed for one typical x.
        linear = jnp.where(jnp.abs(slope) > noise, jnp.sign(slope), 0)
        length = -jnp.where(jnp.abs(sy) > rounding, slope / jnp.abs(sy), linear)
        unit = lax.rsqrt(jnp.where(positive, sy, 1))
        y = jnp.where(positive, y, 0)
        # Conjugate gradients need only the latest direction, so they reuse the last row.
        row = jnp.minimum(found.directions, last_row)
        return Curvature(
            steps=with_row(S, row, unit * s),
            changes=with_row(Y, row, unit * y),
            positive=with_row(found.positive, row, positive),
            weak=with_row(found.weak, row, (~positive | (sy <= noise)) & jnp.any(s != 0)),
            newton=found.newton + length * s,
            decrease=found.decrease - length * slope / 2,
            diagonal=found.diagonal + (unit * y * typical) ** 2,
            residual=found.residual + length * y,
            preconditioner=preconditioner,
            directions=found.directions + 1,
            nfev=found.nfev + spent,
        )

    def goes_on(found: Curvature) -> Array:
        return (found.directions < wanted) & (found.nfev < budget) & ~found.weak[last_row]

    return lax.while_loop(goes_on, add_direction, blank)


def _partial_seed(found: Curvature, grad: Array, typical: Array) -> Array:
    """First a direction in all unknowns, which shows the scale of each. Then the axis that seems
    flattest, where a plateau or a saddle would be. Then preconditioned residuals."""
    everywhere = typical * irregular(grad) * jnp.where(grad > 0, -1, 1).astype(grad.dtype)
    if len(found.steps) == 1:
        return jnp.where(found.directions == 0, everywhere, found.preconditioner * found.residual)
    curvatures = jnp.where(typical > 0, divide(typical, found.preconditioner) * typical, jnp.inf)
    flattest = jnp.where(
        lax.iota(np.int32, grad.size) == lax.argmin(curvatures, 0, np.int32), typical, 0
    )
    return lax.select_n(
        jnp.minimum(found.directions, 2),
        everywhere,
        flattest,
        found.preconditioner * found.residual,
    )
