"""The inner loop of SQP: each pass takes in one evaluation, and backtracks or takes a new step.

This is algorithm 18.3 of Nocedal and Wright (2006), with a second-order correction.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import FALSE, ZERO, divide, dot, max_norm, norm, select, when
from jqn.constrained import steps
from jqn.constrained.parts import Best, Descent, Evaluation, Solver, Step
from jqn.results.history import empty_history, record
from jqn.results.status import Status
from jqn.solver.box import projected_gradient
from jqn.solver.constants import DIVERGENCE, PATIENCE, TYPICAL_FRACTION
from jqn.solver.decision import first_status, inside_box, tolerances_met, within_limits
from jqn.solver.rounding import relative_step

# Armijo's condition: the merit function must fall by this fraction of what its slope promises.
SUFFICIENT = 1e-2
# A trial has max|s| ≤ MOST_GROWTH·max|x|. Where a gradient nearly vanishes, so that the linearised
# constraint is far away, the merit function would accept a point too far off to return from.
MOST_GROWTH = 10


def start(solver: Solver, x: Array, output: Evaluation) -> Descent:
    """The state whose first pass evaluates `x`. `output` has the shapes of an evaluation."""
    x, status = inside_box(solver.box, x)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), output)
    zero, nan, none = blank.value, x.dtype.type(np.nan), blank.values
    pseudo_inverse = jnp.zeros((len(none) + x.size * (solver.box is not None), x.size), x.dtype)
    rows = pseudo_inverse[:, 0]
    return Descent(
        point=blank._replace(x=x, value=nan),
        best=Best(x, nan, blank.grad, blank.aux, none, nan, FALSE),
        memory=jnp.zeros((x.size, x.size), x.dtype),
        unscaled=~FALSE,
        step=Step(
            blank.x, blank.x, none, rows != 0, rows, pseudo_inverse, FALSE, FALSE, zero, zero
        ),
        length=zero,
        correction=blank.x,
        forced=~FALSE,
        penalties=none,
        restoring=FALSE,
        verified=FALSE,
        extent=jnp.abs(x),
        radius=1 + jnp.sum(jnp.abs(x)),
        first_value=nan,
        idle=ZERO,
        nit=ZERO,
        nfev=ZERO,
        stalled=FALSE,
        status=status,
        history=empty_history(solver.history, x),
    )


def next_point(solver: Solver, state: Descent) -> Array:
    """Where to evaluate. A whole step puts an unknown exactly on its active bound."""
    x, step, length = state.point.x, state.step, state.length
    trial = x + length * (step.direction + length * dot(state.memory, state.correction))
    if solver.box is not None:
        lands = step.active[-x.size :] & (length == 1) & ~state.forced
        trial = solver.box.project(jnp.where(lands, step.targets[-x.size :], trial))
    return jnp.where(state.descending & (length > 0), trial, x)


def advance(solver: Solver, state: Descent, new: Evaluation) -> Descent:
    """Take in the evaluation at `next_point`. A run that is not descending keeps its result."""
    old, seen = state.point.in_phase(state.restoring), new.in_phase(state.restoring)
    finite = jnp.isfinite(jnp.sum(new.x * 0 + new.grad * 0 + dot(new.values * 0, new.jacobian)))
    finite &= jnp.isfinite(new.value)
    change = jnp.where(finite, steps.merit_change(old, seen, state.penalties), jnp.inf)
    noise = steps.merit_noise(solver, state, old)
    falls = change <= SUFFICIENT * state.length * jnp.minimum(state.step.slope, 0) + noise
    accepted = state.descending & ((finite & (state.forced | falls)) | (state.nfev == 0))

    retry = select(state.descending, _backtracked(solver, state, old, seen, change), state)
    after = when(accepted, lambda: _accept(solver, state, new, old, seen, change < -noise), retry)
    nfev = state.nfev + state.descending.astype(np.int32)
    status = first_status(
        [
            (accepted & ~jnp.all(new.lower <= new.upper), Status.INVALID_BOUNDS),
            (accepted & ~finite, Status.NONFINITE_START),
            (~after.running, after.status),
        ]
    )
    return within_limits(solver, state, after._replace(nfev=nfev, status=status))


def _backtracked(
    solver: Solver, state: Descent, old: Evaluation, new: Evaluation, change: Array
) -> Descent:
    """Correct a whole step if only the constraints' curvature spoilt it. Else shorten the step."""
    step, length = state.step, state.length
    correction = steps.second_order_correction(state, new)
    of_lagrangian = new.value - old.value + dot(step.multipliers, new.values - old.values)
    corrects = (length == 1) & jnp.all(state.correction == 0) & jnp.any(correction != 0)
    corrects &= (
        (norm(correction) < norm(step.scaled) / 2) & (of_lagrangian < 0) & (change < jnp.inf)
    )
    # The minimum of the parabola through both ends (equation 3.58).
    promised = length * step.slope
    fraction = jnp.clip(divide(promised, 2 * (promised - change)), 0.1, 0.5)
    length = jnp.where(corrects, length, fraction * length)
    return state._replace(
        length=length,
        correction=jnp.where(corrects, correction, state.correction),
        stalled=~(length * jnp.minimum(step.size, 1e6) > solver.precision.eps),
    )


def _accept(
    solver: Solver, state: Descent, new: Evaluation, old: Evaluation, seen: Evaluation, fell: Array
) -> Descent:
    """Move to `new`, and plan the next step. `old` and `seen` are as the phase sees the points."""
    moved, extent = state.length > 0, jnp.maximum(state.extent, jnp.abs(new.x))
    nit = state.nit + moved.astype(np.int32)
    # Restoration ends once the violation is a tenth of what it began with.
    restored = state.restoring & (new.violation < state.first_value / 10)
    here = select(restored, new, seen)
    resets = ~moved | restored
    factor = jnp.where(state.forced, state.memory, steps.updated_factor(state, old, seen))
    factor = jnp.where(resets, steps.first_factor(here, solver.box), factor)
    step, penalties = steps.plan_step(
        here, factor, jnp.where(resets, 0, state.penalties), solver.box, extent
    )

    feasible = new.is_feasible(extent, solver.loose)
    best = state.best
    better = jnp.where(
        best.feasible,
        feasible & (new.value <= best.value),
        feasible | ~(new.violation >= best.violation),
    )
    # Elastic steps change the penalties, so only a clear fall in the violation counts for them.
    progress = jnp.where(step.elastic, new.violation < 0.9 * best.violation, fell)
    as_best = Best(new.x, new.value, new.grad, new.aux, step.multipliers, new.violation, feasible)
    history = state.history
    if history is not None:
        grad_norm = norm(lagrangian_gradient(solver, here, step))
        is_new = moved | (state.nfev == 0)
        history = record(history, is_new, nit, new.x, new.value, grad_norm, state.length)
    travelled = relative_step(new.x - old.x, new.x, extent)
    stays = (travelled <= 10 * solver.checked_within) & jnp.all(step.active == state.step.active)
    after = state._replace(
        point=new,
        best=select(better, as_best, best),
        memory=factor,
        unscaled=resets,
        step=step,
        length=first_length(step, extent),
        correction=jnp.zeros_like(new.x),
        forced=FALSE,
        penalties=penalties,
        restoring=state.restoring & ~restored,
        verified=state.verified & ~resets & stays,
        extent=extent,
        first_value=jnp.where(
            restored | jnp.isnan(state.first_value), here.value, state.first_value
        ),
        idle=jnp.where(progress | resets, 0, state.idle + 1),
        nit=nit,
        history=history,
    )
    short = step.size <= solver.checked_within
    stalled = jnp.where(after.verified, is_finished(solver, after, here), short)
    far = max_norm(new.x) > DIVERGENCE * state.radius
    tests = [(far & (new.value < 0) & ~state.restoring, Status.UNBOUNDED)]
    tests += [
        (met & feasible & ~state.restoring, status)
        for met, status in _tolerances_met(solver, state, new, step)
    ]
    return after._replace(
        stalled=stalled | (after.idle >= PATIENCE) | jnp.isnan(step.slope),
        status=first_status(tests),
    )


def first_length(step: Step, extent: Array) -> Array:
    """1, unless that would go far beyond where the run has been."""
    most, size = MOST_GROWTH * max_norm(extent), max_norm(step.direction)
    return jnp.where((size > most) & (most > 0), most / size, 1)


def is_finished(solver: Solver, state: Descent, point: Evaluation) -> Array:
    """Whether `point` is feasible and on its active bounds, and its step is not worth taking."""
    step, precision = state.step, solver.precision
    slight = -step.slope <= steps.merit_noise(solver, state, point)
    feasible = point.is_feasible(TYPICAL_FRACTION * state.extent, solver.tight)
    finished = (step.size <= precision.near) & slight & feasible
    if solver.box is None:
        return finished
    n = point.x.size
    return finished & jnp.all(~step.active[-n:] | (point.x == step.targets[-n:]))


def lagrangian_gradient(solver: Solver, point: Evaluation, step: Step) -> Array:
    """∇f + Σ λ·∇c, in the unknowns that no bound holds."""
    grad = point.grad + dot(step.multipliers, point.jacobian)
    return projected_gradient(solver.box, point.x, grad)


def settled_multipliers(solver: Solver, state: Descent, point: Evaluation, step: Step) -> Array:
    """Those of the constraints that are on a side already, and 0 for the others."""
    gaps = jnp.abs(point.values - step.targets[: len(point.values)])
    return jnp.where(gaps <= solver.loose * point.magnitudes(state.extent), step.multipliers, 0)


def _tolerances_met(
    solver: Solver, state: Descent, new: Evaluation, step: Step
) -> list[tuple[Array, Status]]:
    step = step._replace(multipliers=settled_multipliers(solver, state, new, step))
    whole = (state.length == 1) & ~state.forced
    return tolerances_met(solver, state.point, new, lagrangian_gradient(solver, new, step), whole)
