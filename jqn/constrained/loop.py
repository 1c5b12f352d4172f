"""The outer loop of SQP: descend, verify, decide."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import FALSE, ZERO, divide, dot, max_norm, select, when_with_data
from jqn.constrained import descent as descents
from jqn.constrained import steps
from jqn.constrained.curvature import lagrangian_product, measure_curvature
from jqn.constrained.parts import RESTORATION_NORM, Best, Descent, Evaluation, Solver
from jqn.results.result import Result
from jqn.results.status import Status, is_success
from jqn.solver.constants import IMMATERIAL, PATIENCE, VISIBLE
from jqn.solver.decision import first_status

# The length of a move off a possible saddle, as a fraction of the typical x.
ESCAPE_STEP = 0.05
# Counts of descents in a row without progress. After two from Newton's step, rounding may be to
# blame. After three the method is reset, and after one more the run has failed.
FLOOR_AFTER, RESET_AFTER = 2, 3


class Run(NamedTuple):
    """All that the outer loop carries."""

    descent: Descent
    value: Array  # of the phase's objective, at its lowest in any review
    violation: Array  # likewise
    failures: Array  # descents in a row that made no progress
    escapes: Array  # moves off a possible saddle since the last progress
    restoring: Array  # at the last review


def start(solver: Solver, x: Array, output: Evaluation) -> Run:
    state, far = descents.start(solver, x, output), x.dtype.type(np.inf)
    return Run(state, far, far, ZERO, ZERO, FALSE)


def review(solver: Solver, run: Run) -> Run:
    """End a run that has stalled, or send it on. Any other stays as it is."""
    due = run.descent.running & run.descent.stalled
    return when_with_data(due, lambda: _decide(solver, run), run)


def _decide(solver: Solver, run: Run) -> Run:
    state = run.descent
    # What was counted during restoration says nothing of the objective.
    anew = run._replace(value=jnp.full_like(run.value, jnp.inf), failures=ZERO, escapes=ZERO)
    run = select(run.restoring & ~state.restoring, anew, run)
    point = state.point.in_phase(state.restoring)
    noise = VISIBLE * steps.merit_noise(solver, state, point)
    already_finished = state.verified & descents.is_finished(solver, state, point)
    elastic_in_vain = state.step.elastic & (state.idle >= PATIENCE)
    checked, escape = when_with_data(
        ~already_finished,
        lambda: _check(solver, state, point, noise),
        (state, jnp.zeros_like(point.x)),
    )
    feasible = point.is_feasible(state.extent, solver.loose)
    # To first order, this is f at the nearest point that is feasible.
    value = point.value + dot(state.step.multipliers, point.excess)
    # Only a fall that the distance from the minimum cannot explain shows that an escape worked.
    lower = value < run.value - noise - 4 * jnp.abs(state.step.slope)
    progressed = jnp.where(feasible, lower, lower | (point.violation < run.violation / 2))
    failures, escapes = select(progressed, (ZERO, ZERO), (run.failures + 1, run.escapes))

    near = checked.step.size <= 10 * solver.checked_within
    escaping = near & jnp.any(escape != 0) & (escapes < 2)
    immaterial = -checked.step.slope <= noise + jnp.where(
        near, IMMATERIAL * jnp.abs(point.value), 0
    )
    finished = already_finished | descents.is_finished(solver, checked, point)
    floor = (failures >= FLOOR_AFTER) & feasible & immaterial
    stuck = (failures > RESET_AFTER) | elastic_in_vain
    # If a short step would meet the linearised constraints, they are not what stops the run.
    restores = stuck & ~feasible & ~escaping & (state.step.elastic | ~(state.step.size < 0.1))
    by_default = solver.gtol is None and solver.xtol is None and solver.ftol is None
    status = first_status(
        [
            (escaping, Status.RUNNING),
            (state.restoring & (finished | floor | stuck), _after_restoration(state)),
            (finished, Status.CONVERGED if by_default else Status.ROUNDING_FLOOR),
            (floor, Status.ROUNDING_FLOOR),
            (stuck & ~restores, Status.LINE_SEARCH_FAILED),
        ]
    )
    limits = [
        (status != np.int32(Status.RUNNING), status),
        (state.nit >= solver.maxiter, Status.MAXITER),
        (checked.nfev >= solver.maxfev, Status.MAXFEV),
    ]
    # A step of length 0 resets the Hessian and the penalties.
    resets = restores | (failures == RESET_AFTER)
    # The second escape takes the other side, even from where the first has left the run.
    move = ESCAPE_STEP * jnp.where(escapes == 0, escape, -2 * escape)
    state = checked._replace(
        step=select(
            escaping,
            checked.step._replace(direction=move, size=move.dtype.type(ESCAPE_STEP)),
            checked.step,
        ),
        length=jnp.where(
            escaping, 1, jnp.where(resets, 0, descents.first_length(checked.step, state.extent))
        ),
        correction=jnp.zeros_like(move),
        forced=escaping | resets,
        restoring=state.restoring | restores,
        verified=near & ~escaping,
        first_value=jnp.where(restores, state.point.violation, state.first_value),
        idle=ZERO,
        nfev=jnp.minimum(checked.nfev, solver.maxfev),
        stalled=FALSE,
        status=first_status(limits),
    )
    return Run(
        state,
        jnp.where(restores, jnp.inf, jnp.where(progressed, value, run.value)),
        jnp.minimum(run.violation, state.point.violation),
        jnp.where(restores | escaping, 0, failures),
        jnp.where(restores, 0, escapes + escaping.astype(np.int32)),
        state.restoring,
    )


def _after_restoration(state: Descent) -> Array:
    """A run that has seen a feasible point cannot call the problem infeasible."""
    return first_status([(state.best.feasible, Status.LINE_SEARCH_FAILED)], Status.INFEASIBLE)


def _check(
    solver: Solver, state: Descent, point: Evaluation, noise: Array
) -> tuple[Descent, Array]:
    """The state with Newton's step, and a way off the point if it may be a saddle."""
    x, step, factor, actual = point.x, state.step, state.memory, state.point
    ratios = divide(actual.excess, point.value)
    weights = jnp.where(state.restoring, ratios ** (RESTORATION_NORM - 1), step.multipliers)
    rows, largest = dot(point.jacobian, factor), max_norm(state.extent)
    typical = jnp.where(state.extent > 0, state.extent, jnp.where(largest > 0, largest, 1))
    of_objective = (~state.restoring).astype(x.dtype)
    hessian = lagrangian_product(solver, actual, of_objective, weights, typical, noise)

    def product(v: Array) -> tuple[Array, Array]:
        change, nfev = hessian(v)
        # The norm that restoration minimises has curvature of its own.
        changes = ratios ** (RESTORATION_NORM - 2) * dot(actual.jacobian, v)
        of_norm = dot(changes, actual.jacobian) - point.grad * dot(point.grad, v)
        of_norm = (RESTORATION_NORM - 1) * divide(of_norm, point.value)
        return change + jnp.where(state.restoring, of_norm, 0), nfev

    if solver.box is not None:
        rows = jnp.concatenate([rows, factor])
    found = measure_curvature(
        product, point.grad, factor, rows, step.pseudo_inverse, typical, noise
    )
    step, penalties = steps.plan_step(
        point, found.factor, state.penalties, solver.box, state.extent
    )
    state = state._replace(
        memory=found.factor,
        unscaled=FALSE,
        step=step,
        penalties=penalties,
        nfev=state.nfev + found.nfev,
    )
    return state, found.escape


def conclude(solver: Solver, run: Run) -> Result:
    """The result, over the flattened unknowns and constraints."""
    state, point = run.descent, run.descent.point
    settled = descents.settled_multipliers(solver, state, point, state.step)
    multipliers = jnp.where(state.status == np.int32(Status.GTOL), settled, state.step.multipliers)
    last = Best(point.x, point.value, point.grad, point.aux, multipliers, point.violation, FALSE)
    x, value, grad, aux, multipliers, violation, _ = select(
        is_success(state.status), last, state.best
    )
    return Result(
        x=x,
        fun=value,
        jac=grad,
        hess_inv=None,
        nit=state.nit,
        nfev=state.nfev,
        status=state.status,
        aux=aux,
        history=state.history,
        multipliers=multipliers,
        violation=violation,
    )
