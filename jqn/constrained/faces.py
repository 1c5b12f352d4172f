"""What SQP hands to a check: its Lagrangian, and the directions along the active constraints.

At a minimum the Lagrangian's curvature is not negative in the null space of their Jacobian
(Nocedal and Wright, 2006, theorem 12.5).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import lengths_of
from jqn.common.numerics import FALSE, divide, dot
from jqn.constrained import steps
from jqn.constrained.parts import RESTORING, SQPDescent, SQPSolver, restoration_norm
from jqn.solver.box import Box
from jqn.solver.constants import NOISE_ULPS, VISIBLE
from jqn.solver.curvature import unit
from jqn.solver.face import Face, reduce_variables
from jqn.solver.findings import Check, Subject, Thresholds
from jqn.solver.parts import Point
from jqn.solver.review import Handover, Run

# A step aside that drifts off the active constraints by the fraction δ of their range pays this
# times δ²·|∇f|ᵀ(typical x). Beyond the second order, a Lagrangian may fall where f does not.
DRIFT_PENALTY = 10


def hand_over(solver: SQPSolver, run: Run) -> Handover:
    state: SQPDescent = run.descent
    point, step = state.phase_point, state.step
    active = _active_set(solver, state)
    m, multipliers = len(point.values), active.multipliers
    # A Lagrangian near 0 may be the difference of large terms, and no gain is below theirs.
    noise = steps.merit_noise(solver, point, multipliers)
    gaps = jnp.where(step.active[:m], jnp.abs(point.values - step.targets[:m]), 0)
    subject = Subject(
        Point(point.x, state.value, point.grad + dot(multipliers, point.jacobian), None),
        functools.partial(_lagrangian, solver, state, active),
        solver.oracle.cheap_to_compile,
        solver.precision,
        solver.box,
        state.extent,
        active.face,
        Thresholds(noise, active.grad_error, 0, noise, solver.precision.negligible, NOISE_ULPS),
        complete=True,
        normal_step=dot(state.memory, steps.second_order_correction(step, point)),
        normal_decrease=dot(jnp.abs(multipliers), gaps),
        normal_variation=dot(jnp.abs(dot(multipliers, point.jacobian)), state.extent),
    )
    return Handover(subject, functools.partial(_after_check, state, subject))


class _ActiveSet(NamedTuple):
    face: Face
    held: Array  # the constraints that stay on their sides along it
    multipliers: Array
    grad_error: Array  # of the Lagrangian's gradient


def _active_set(solver: SQPSolver, state: SQPDescent) -> _ActiveSet:
    """The subproblem's active set, with multipliers from the gradients alone. Its own can be huge
    where rows are nearly dependent, and their rounding error would then hide any slope."""
    point, step, sizes = state.phase_point, state.step, state.extent
    box = solver.box or Box(*(jnp.full_like(sizes, side) for side in (-jnp.inf, jnp.inf)))
    m, pad = len(point.values), (0, sizes.size * (solver.box is None))
    values, lower, upper, allowance = map(
        jnp.concatenate,
        zip(
            (point.values, point.lower, point.upper, point.allowance(sizes, solver.feasibility)),
            (point.x, *box, jnp.zeros_like(sizes)),
            strict=True,
        ),
    )
    equal, active, targets = lower == upper, jnp.pad(step.active, pad), jnp.pad(step.targets, pad)
    low = jnp.where(active, targets == lower, values - lower <= allowance)
    high = jnp.where(active, targets == upper, upper - values <= allowance)
    inward = low.astype(np.int32) - high.astype(np.int32)
    face, owners, weights = reduce_variables(point.jacobian, sizes, active | equal, inward)
    # The slope along a held coordinate is its constraint's multiplier, in other units.
    slopes = jnp.where(face.free, 0, dot(face.basis, point.grad))
    terms = jnp.abs(point.grad) + dot(jnp.abs(dot(slopes, weights)), jnp.abs(point.jacobian))
    grad_error = solver.precision.least_noise * terms
    released = ~face.free & ~equal[owners] & (slopes <= dot(jnp.abs(face.basis), grad_error))
    multipliers = -dot(jnp.where(released, 0, slopes), weights)
    assert face.one_sided is not None
    face = face._replace(free=face.free | released, one_sided=face.one_sided | released)
    held = equal[:m] | (multipliers != 0) | (active[:m] & ~jnp.any(released))
    return _ActiveSet(face, held, multipliers, grad_error)


def _lagrangian(
    solver: SQPSolver, state: SQPDescent, active: _ActiveSet, x: Array, _: Array
) -> tuple[Point, Array]:
    """The phase's Lagrangian at `x`, and the penalty for leaving the constraints."""
    point, restoring = state.phase_point, state.phase == RESTORING
    held, grad_error = active.held, active.grad_error

    def of_constraints(values: Array) -> Array:
        excess = jnp.where(restoring, state.weights * state.point._replace(values=values).excess, 1)
        violation = restoration_norm(excess, jnp.where(restoring, point.value, 1))
        change = dot(active.multipliers, values - point.values)
        return jnp.where(restoring, violation, change + (state.value - point.value))

    new, values = solver.oracle.combination(x, (~restoring).astype(x.dtype), of_constraints)
    ranges, variation = (dot(jnp.abs(v), state.extent) for v in (point.jacobian, point.grad))
    drift = jnp.where(held, divide(values - point.values, ranges), 0)
    excess = jnp.abs(point._replace(values=values).excess)
    crossed = jnp.any(~held & (excess > jnp.abs(point.excess) + solver.feasibility * ranges))
    # The terms that cancel in the Lagrangian leave their rounding error, which is no fall.
    penalty = DRIFT_PENALTY * variation * dot(drift, drift) + dot(grad_error, jnp.abs(x - point.x))
    return new, jnp.where(crossed, jnp.inf, penalty)


def _after_check(
    state: SQPDescent, subject: Subject, check: Check, progressed: Array
) -> SQPDescent:
    """Move to a lower point, or take a short Newton step after progress. Otherwise plan anew."""
    model, lower, zeros = check.findings.model, check.findings.lower, jnp.zeros_like(check.move)
    # The subproblem would not resolve a step whose gain is lost in rounding.
    short = model.near | ((model.decrease == 0) & (model.least_curvature > VISIBLE * state.noise))
    takes = lower | (short & progressed)
    return state._replace(
        memory=_measured_factor(state, subject, check),
        unscaled=FALSE,
        reset=lower | ~progressed,
        step=state.step._replace(direction=check.move, scaled=zeros),
        length=takes.astype(zeros.dtype),
        correction=zeros,
        forced=~FALSE,
        checked=~FALSE,
        restarts=state.restarts + ~takes,
    )


def _measured_factor(state: SQPDescent, subject: Subject, check: Check) -> Array:
    """A factor L of the inverse Hessian L·Lᵀ: as measured along the active constraints, and with
    the old scale across them.

    Without any curvature, a slope is followed for a length of 1.
    """
    face, found = subject.face, check.curvature
    rows = jax.vmap(unit)(found.steps)
    slopes = jnp.abs(dot(rows, face.slopes(subject.point.grad)))
    errors = dot(jnp.abs(rows), face.errors(subject.thresholds.grad_error))
    assumed = jnp.where(
        slopes > errors, slopes, dot(jnp.abs(state.phase_point.grad), subject.sizes)
    )
    rows *= jnp.where(assumed > 0, lax.rsqrt(jnp.maximum(assumed, -found.sy)), 1)[:, None]
    along = jnp.where(found.sy[:, None] > 0, found.steps, rows)
    normals = face.dual * subject.sizes[None]
    across = divide(lengths_of(dot(face.dual, state.memory)), jnp.sum(normals**2, axis=1))
    across = across[:, None] * normals * subject.sizes[None]
    return jnp.where(face.free[:, None], dot(along, face.basis), across).T
