"""What SQP hands to a check: its Lagrangian, and the directions along the active constraints.

At a minimum the Lagrangian's curvature is not negative in the null space of their Jacobian
(Nocedal and Wright, 2006, theorem 12.5).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import lengths_of, row_of, with_row
from jqn.common.numerics import FALSE, ZERO, divide, dot, epsilon, when
from jqn.constrained import steps
from jqn.constrained.parts import RESTORING, SQPDescent, SQPSolver, restoration_norm
from jqn.solver.constants import VISIBLE
from jqn.solver.curvature import Face, at_typical_length
from jqn.solver.findings import Check, LagrangianTerms, Subject
from jqn.solver.parts import Point
from jqn.solver.review import Handover, Run

# A probe that drifts off the active constraints by the fraction δ of their range pays this times
# δ²·|∇f|ᵀ(typical x). Beyond the second order, a Lagrangian may fall where f does not.
DRIFT_PENALTY = 10


def hand_over(solver: SQPSolver, run: Run) -> Handover:
    state: SQPDescent = run.descent
    point, step, box = state.phase_point, state.step, solver.box
    x, m, multipliers, typical = point.x, len(point.values), step.multipliers, state.extent
    grad = point.grad + dot(multipliers, point.jacobian)
    normal_terms = dot(jnp.abs(multipliers), jnp.abs(point.jacobian))
    grad_error = solver.precision.least_noise * (jnp.abs(point.grad) + normal_terms)
    ranges, variation = dot(jnp.abs(point.jacobian), typical), dot(jnp.abs(point.grad), typical)
    allowance = point.allowance(typical, solver.feasibility)

    # The constraints come first, and then the bounds. One is strongly active if λ ≠ 0.
    equal, gaps = point.lower == point.upper, point.values - step.targets[:m]
    strong = equal | (step.active[:m] & (jnp.abs(multipliers) * ranges > dot(grad_error, typical)))
    on_side = jnp.minimum(point.values - point.lower, point.upper - point.values) <= allowance
    strong_bounds = on_bounds = jnp.zeros(x.shape, bool)
    normal = dot(state.memory, steps.second_order_correction(step, point))
    if box is not None:
        strong_bounds = (box.lower == box.upper) | (step.active[m:] & (jnp.abs(grad) > grad_error))
        on_bounds = (x <= box.lower) | (x >= box.upper)
    held = jnp.concatenate([strong, strong_bounds])
    whole = _orthogonal_basis(point.jacobian, typical, held)

    def face(more: Any) -> Face:
        basis, dimension = whole
        if more is not FALSE:
            basis, dimension = when(
                jnp.any(more),
                lambda: _orthogonal_basis(point.jacobian, typical, held | more),
                whole,
            )
        along = lax.iota(np.int32, x.size) < dimension
        return Face(
            typical,
            dimension,
            lambda k: typical * row_of(basis, k),
            lambda g: dot(jnp.where(along, dot(basis, typical * g), 0), basis) / typical,
        )

    restoring = state.phase == RESTORING

    def of_constraints(values: Array) -> Array:
        excess = jnp.where(restoring, state.weights * state.point._replace(values=values).excess, 1)
        violation = restoration_norm(excess, jnp.where(restoring, point.value, 1))
        shift = state.value - point.value
        return jnp.where(restoring, violation, dot(multipliers, values - point.values) + shift)

    def evaluate(x: Array) -> tuple[Point, Array]:
        new, values = solver.combination(x, (~restoring).astype(x.dtype), of_constraints)
        drift = jnp.where(strong, divide(values - point.values, ranges), 0)
        excess = jnp.abs(point._replace(values=values).excess)
        crossed = jnp.any(~strong & (excess > jnp.abs(point.excess) + solver.feasibility * ranges))
        penalty = DRIFT_PENALTY * variation * dot(drift, drift)
        # The terms that cancel in the Lagrangian leave their rounding error, which is no fall.
        return new, jnp.where(crossed, jnp.inf, penalty + dot(grad_error, jnp.abs(x - point.x)))

    decrease = dot(jnp.abs(multipliers), jnp.where(step.active[:m], jnp.abs(gaps), 0))
    subject = Subject(
        Point(x, state.value, grad, None),
        evaluate,
        solver.cheap_to_compile,
        solver.precision,
        box,
        face,
        degenerate=jnp.concatenate([on_side, on_bounds]) & ~held,
        lagrangian=LagrangianTerms(
            steps.merit_noise(solver, point, multipliers), grad_error, normal, decrease
        ),
    )

    def go_on(check: Check, progressed: Array) -> SQPDescent:
        # Take a lower probe, or a short Newton step after progress. Otherwise plan a step anew.
        model = check.findings.model
        # The subproblem would not resolve a step whose gain is lost in rounding.
        short = model.near | (
            (model.decrease == 0) & (model.least_curvature > VISIBLE * state.noise)
        )
        takes = check.findings.lower | (short & progressed)
        return state._replace(
            memory=_measured_factor(state.memory, check, typical, whole, grad, variation),
            unscaled=FALSE,
            reset=check.findings.lower | ~progressed,
            step=step._replace(direction=check.move, scaled=jnp.zeros_like(x)),
            length=takes.astype(x.dtype),
            correction=jnp.zeros_like(x),
            forced=~FALSE,
            checked=~FALSE,
            restarts=state.restarts + ~takes,
        )

    # An unknown that a constraint holds is on no plateau.
    effects = jnp.where((normal_terms == 0) & ~restoring, state.start_sensitivity, 0)
    return Handover(subject, None, effects, go_on)


def _orthogonal_basis(jacobian: Array, typical: Array, held: Array) -> tuple[Array, Array]:
    """Orthonormal rows in units of the typical x, and how many of the first lie along the `held`
    constraints and bounds. This is Gram–Schmidt with pivoting, on those and then on the axes."""
    (m, n), eps = jacobian.shape, epsilon(jacobian)
    rows = jnp.where(held[:m, None] & ~held[None, m:], jacobian * typical[None, :], 0)
    rows = jnp.concatenate(
        [rows * divide(1, lengths_of(rows))[:, None], jnp.eye(n, dtype=rows.dtype)]
    )

    def add_row(count: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, basis, dimension = carry
        squares = jnp.sum(rest**2, axis=1)
        # What is left of a dependent row is rounding error, or the distance from feasibility.
        is_normal = held & (squares > max(1e3 * eps, 1e-9) ** 2)
        scores = jnp.where(
            is_normal, squares + 2, jnp.where(lax.iota(np.int32, m + n) < m, 0, squares)
        )
        k = lax.argmax(scores, 0, np.int32)
        row = row_of(rest, k)
        row -= dot(dot(basis, row), basis)
        row *= lax.rsqrt(dot(row, row))
        rest -= jnp.outer(dot(rest, row), row)
        return rest, with_row(basis, n - 1 - count, row), dimension + ~row_of(is_normal, k)

    first: Any = rows, jnp.zeros((n, n), rows.dtype), ZERO
    return lax.fori_loop(ZERO, np.int32(n), add_row, first)[1:]


def _measured_factor(
    factor: Array,
    check: Check,
    typical: Array,
    whole: tuple[Array, Array],
    grad: Array,
    variation: Array,
) -> Array:
    """An L with the measured curvature along the active constraints, and the old scale across them.

    Without any curvature, a slope is followed for a typical x.
    """
    (basis, dimension), found = whole, check.curvature
    rows = jax.vmap(at_typical_length, (0, None))(found.steps, typical)
    slopes = jnp.abs(dot(rows, grad))
    assumed = jnp.where(slopes > dot(jnp.abs(rows), found.grad_error), slopes, variation)
    rows *= jnp.where(assumed > 0, lax.rsqrt(jnp.maximum(assumed, -found.sy)), 1)[:, None]
    across = lengths_of(dot(basis / typical[None, :], factor))[:, None] * basis * typical[None, :]
    along = lax.iota(np.int32, len(basis)) < dimension
    return jnp.where(along[:, None], jnp.where(found.sy[:, None] > 0, found.steps, rows), across).T
