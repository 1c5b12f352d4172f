"""Why a run stops: when a descent stalls, the user's tolerances and limits, and the one table
from what a check found to a status."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import ZERO, T, dot, max_norm, norm, select
from jqn.results.status import Status
from jqn.solver.box import Box
from jqn.solver.constants import CHECK_EVERY, DIVERGENCE, IMMATERIAL, PATIENCE, TAIL_DEPTH
from jqn.solver.findings import Findings, QuadraticModel
from jqn.solver.parts import Descent, Point, Solver
from jqn.solver.rounding import relative_step

# Conditions, each with the status that it gives.
Tests = list[tuple[Array, Any]]


def first_status(tests: Tests, otherwise: Status = Status.RUNNING) -> Array:
    """The status of the first test that holds."""
    found: Any = np.int32(otherwise)
    for holds, code in reversed(tests):
        found = jnp.where(holds, np.int32(code) if isinstance(code, Status) else code, found)
    return found


def decide(
    found: Findings, value: Array, finished: Array, failures: Array, by_default: bool
) -> Array:
    """The status of a stalled run. The first row that holds decides.

    Args:
        found: by the last check.
        value: of f now.
        finished: whether Newton's step from that check has been taken, or is not worth taking.
        failures: descents in a row without progress. At 1, Newton's step made none. At 2,
            neither did a restart of the method.
        by_default: whether no tolerance was given. A given one has not been met.
    """
    model = found.model
    immaterial = is_immaterial(model, value)
    converged = Status.CONVERGED if by_default else Status.ROUNDING_FLOOR
    return first_status(
        [
            (found.no_minimum, Status.NO_MINIMUM),
            (found.lower & (failures <= 2), Status.RUNNING),
            (found.lower, Status.LINE_SEARCH_FAILED),
            (found.underflow, Status.ILL_CONDITIONED),
            (
                immaterial & model.unresolved & (jnp.abs(value) > model.zero_threshold),
                Status.ILL_CONDITIONED,
            ),
            (immaterial & model.near & finished, converged),
            (immaterial & (failures >= 1) & ~found.kink, Status.ROUNDING_FLOOR),
            (failures < 2, Status.RUNNING),
            (found.kink, Status.LINE_SEARCH_FAILED),
        ],
        otherwise=Status.ILL_CONDITIONED,
    )


def is_immaterial(model: QuadraticModel, value: Array) -> Array:
    """Whether the predicted decrease is nothing beside f, or f itself is nothing but rounding."""
    size = jnp.abs(value)
    return (model.decrease <= IMMATERIAL * size) | (size <= model.zero_threshold)


def inside_box(box: Box | None, x: Array) -> tuple[Array, Array]:
    """The start, projected into the box, and the status with which a run begins."""
    if box is None:
        return x, first_status([])
    valid = box.is_valid()
    return jnp.where(valid, box.project(x), x), first_status([(~valid, Status.INVALID_BOUNDS)])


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
        stalled |= moved & (after.nit % (CHECK_EVERY * (new.x.size + 10)) == 0)

    finite = jnp.isfinite(new.value + dot(new.grad, before.line.direction) + after.radius)
    whole = moved & ~before.line.is_last_trial & ~before.line.is_projected
    tests = [
        (~finite, Status.NONFINITE_START),
        (moved & diverges(new, after.radius), Status.UNBOUNDED),
        *(
            _relative_tolerances_met(solver, before, new, grad, whole)
            if solver.relative
            else tolerances_met(solver, before.point, new, grad, whole)
        ),
    ]
    return after._replace(
        last_low=last_low,
        idle=idle,
        tail=None if after.tail is None else tail_steps(after.tail, new, after.start_value),
        stalled=stalled,
        status=first_status(tests),
    )


def diverges(point: Any, radius: Array) -> Array:
    """Whether x or f has run off, with room left before either overflows."""
    largest, size = float(jnp.finfo(point.value.dtype).max), max_norm(point.x)
    # An f that stays positive may just have an unknown in tiny units.
    far = (size > DIVERGENCE * radius) & ((point.value < 0) | (size > largest**0.6))
    return far | (point.value < -(largest**0.8))


def tail_steps(count: Array, point: Any, start_value: Array) -> Array:
    """Count the steps on which f falls as `f₀·exp(−m·x)` does, whose `−gᵀx` is `f·log(f₀/f)`.

    Near a minimum of 0 that slope is far steeper, and near any other minimum it vanishes.
    """
    x, value, grad, first = lax.stop_gradient((point.x, point.value, point.grad, start_value))
    ratio = -dot(grad, x) / (value * jnp.log(first / value))
    on_tail = (value < TAIL_DEPTH * first) & (ratio > 0.25) & (ratio < 2)
    return jnp.where(value < 0, 0, count + on_tail.astype(np.int32))


def tolerances_met(solver: Any, old: Any, new: Any, grad: Array, whole: Array) -> Tests:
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


def within_limits(solver: Any, before: T, after: T) -> T:
    """The state `after` a pass, ended if it has reached a limit or the callback says so."""
    old, new = cast(Descent, before), cast(Descent, after)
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
    return cast(T, new)
