"""Why a run stops: when a descent stalls, the user's tolerances and limits, and the one table
from what a check found to a status."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import FALSE, ZERO, dot, max_norm, norm, select
from jqn.results.status import Status
from jqn.solver.constants import CHECK_EVERY, DIVERGENCE, IMMATERIAL, PATIENCE
from jqn.solver.findings import Findings, QuadraticModel
from jqn.solver.parts import Descent, Point, Solver
from jqn.solver.progress import Limits, RunProgress
from jqn.solver.scales import relative_step

# Conditions, each with the status that it gives.
Tests = list[tuple[Array, Any]]
State = TypeVar("State", bound=RunProgress)


class Standing(NamedTuple):
    """Where a run stands, beside what its last check found."""

    value: Array  # of f now
    finished: Array  # whether Newton's step from that check has been taken, or is not worth taking
    # Descents in a row without progress. At 1, Newton's step made none; at 2, nor did a restart.
    failures: Array
    # Whether x violates the constraints, and the status that then replaces any verdict.
    infeasible: Any = FALSE
    instead: Any = Status.RUNNING


def first_status(tests: Tests, otherwise: Status = Status.RUNNING) -> Array:
    """The status of the first test that holds."""
    found: Any = np.int32(otherwise)
    for holds, code in reversed(tests):
        found = jnp.where(holds, np.int32(code) if isinstance(code, Status) else code, found)
    return found


def decide(found: Findings, run: Standing, by_default: bool) -> Array:
    """The status of a stalled run. The first row that holds decides. If the user gave a tolerance,
    it was not met, and so convergence is reported as `ROUNDING_FLOOR`."""
    model, failures = found.model, run.failures
    immaterial = is_immaterial(model, run.value)
    is_unclear = immaterial & model.unresolved & (jnp.abs(run.value) > model.zero_threshold)
    converged = Status.CONVERGED if by_default else Status.ROUNDING_FLOOR
    status = first_status(
        [
            (found.no_minimum, Status.NO_MINIMUM),
            (found.lower & (failures <= 2), Status.RUNNING),
            (found.lower, Status.LINE_SEARCH_FAILED),
            (found.out_of_reach | is_unclear, Status.ILL_CONDITIONED),
            (immaterial & model.near & run.finished, converged),
            (immaterial & (failures >= 1) & ~found.above_noise, Status.ROUNDING_FLOOR),
            (failures < 2, Status.RUNNING),
            (found.above_noise, Status.LINE_SEARCH_FAILED),
        ],
        otherwise=Status.ILL_CONDITIONED,
    )
    ends = status != np.int32(Status.RUNNING)
    return first_status([(ends & run.infeasible, run.instead), (ends, status)])


def is_immaterial(model: QuadraticModel, value: Array) -> Array:
    """Whether the predicted decrease is nothing beside f, or f itself is nothing but rounding."""
    size = jnp.abs(value)
    return (model.decrease <= IMMATERIAL * size) | (size <= model.zero_threshold)


def after_step(solver: Solver, before: Descent, after: Descent, grad: Array) -> Descent:
    """The state `after` an accepted step, stalled or ended if it should be. `grad` is projected."""
    new, line, moved = after.point, after.line, before.line.step > 0
    noise = after.noise
    # Toward a singular minimum of 0, f falls by a steady factor for ever. The last term ends that.
    fell = ~moved | (
        new.value
        < after.last_low - noise - solver.precision.eps**2 * jnp.abs(after.descent_start_value)
    )
    last_low, idle = select(
        fell, (jnp.minimum(new.value, after.last_low), ZERO), (after.last_low, after.idle + 1)
    )
    # The predicted decrease must be small too: where |x| is huge, a short step can lower f much.
    near = solver.precision.near if solver.by_default else solver.precision.eps
    short = relative_step(line.direction, new.x, after.extent) <= near
    small_decrease = -line.slope0 <= near * jnp.abs(after.descent_start_value - new.value) + noise
    stalled = (moved & short & small_decrease) | ~(line.slope0 < 0) | (idle >= PATIENCE)
    stalled |= before.line.is_last_trial & ~fell
    if solver.by_default and solver.hess_inv0 is None:
        stalled |= moved & is_time_to_check(after)

    finite = jnp.isfinite(new.value + dot(new.grad, before.line.direction) + after.radius)
    whole = (
        moved & ~before.line.is_last_trial & ~(before.line.is_projected | before.line.is_longest)
    )
    tests = [
        (~finite, Status.NONFINITE_START),
        *((moved & holds, status) for holds, status in divergence(new, DIVERGENCE * after.radius)),
        *(
            _relative_tolerances_met(solver, before, new, grad, whole)
            if solver.relative
            else tolerances_met(solver, before.point, new, grad, whole)
        ),
    ]
    return after._replace(
        last_low=last_low,
        idle=idle,
        stalled=stalled,
        status=first_status(tests),
    )


def is_time_to_check(state: RunProgress) -> Array:
    return state.nit % (CHECK_EVERY * (state.extent.size + 10)) == 0


def divergence(point: Any, furthest: Array) -> Tests:
    """Whether x or f has run off, with room left before either overflows. An f that stays positive
    may just have an unknown in tiny units, so it may go past `furthest`."""
    largest, size = float(jnp.finfo(point.value.dtype).max), max_norm(point.x)
    is_far = size > furthest
    return [
        ((is_far & (point.value < 0)) | (point.value < -(largest**0.8)), Status.UNBOUNDED),
        (is_far & (size > largest**0.6), Status.NO_MINIMUM),
    ]


def tolerances_met(solver: Limits, old: Any, new: Any, grad: Array, whole: Array) -> Tests:
    """The tests of `minimize`. `xtol` and `ftol` judge only a `whole` step, not one cut short."""
    tests: Tests = []
    if solver.gtol is not None:
        tests.append((jnp.all(jnp.abs(grad) <= solver.gtol), Status.GTOL))
    if solver.xtol is not None:
        small = max_norm(new.x - old.x) <= solver.xtol * jnp.maximum(max_norm(new.x), 1)
        tests.append((whole & small, Status.XTOL))
    if solver.ftol is not None:
        size = jnp.maximum(jnp.maximum(jnp.abs(old.value), jnp.abs(new.value)), 1)
        limit = solver.ftol * (1 if solver.absolute_ftol else size)
        tests.append((whole & (jnp.abs(old.value - new.value) <= limit), Status.FTOL))
    return tests


def _relative_tolerances_met(
    solver: Solver, before: Descent, new: Point, grad: Array, whole: Array
) -> Tests:
    """The tests of MINPACK (Moré, Garbow and Hillstrom, 1980), which SciPy's `curve_fit` uses.

    D holds the lengths of the Jacobian's columns.
    """
    old, step, D = before.point, new.x - before.point.x, new.lengths
    tests: Tests = []
    if solver.gtol is not None:
        # The cosine between the residuals and each column.
        scale = 1 if D is None else D * norm(new.residuals)
        tests.append((jnp.all(jnp.abs(grad) <= solver.gtol * scale), Status.GTOL))
    if solver.xtol is not None:
        if D is None:
            small = jnp.all(jnp.abs(step) <= solver.xtol * jnp.abs(new.x))
        else:
            small = norm(D * step) <= solver.xtol * norm(D * new.x)
        tests.append((whole & small, Status.XTOL))
    if solver.ftol is not None:
        # Both the actual decrease and the predicted one. An f that underflows meets no tolerance.
        change = jnp.maximum(jnp.abs(old.value - new.value), -before.line.slope0 / 2)
        tests.append((whole & (change < solver.ftol * old.value), Status.FTOL))
    return tests


def within_limits(solver: Limits, old: State, new: State) -> State:
    """The `new` state after a pass, ended if it has reached a limit or the callback says so."""
    limits = [
        (~new.stalled & (new.nit >= solver.maxiter), Status.MAXITER),
        (new.nfev >= solver.maxfev, Status.MAXFEV),
    ]
    if not solver.verify:
        limits.append((new.stalled, Status.LINE_SEARCH_FAILED))
    new = new._replace(status=jnp.where(new.running, first_status(limits), new.status))
    if solver.watch is not None:
        stop = solver.watch(new.nit > old.nit, new) & new.running
        new = new._replace(status=jnp.where(stop, np.int32(Status.CALLBACK), new.status))
    return new
