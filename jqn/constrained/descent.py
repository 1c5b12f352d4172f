"""The inner loop of SQP: each pass takes in one evaluation, and backtracks or takes a new step.

This is algorithm 18.3 of Nocedal and Wright (2006), with a second-order correction.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import (
    FALSE,
    ZERO,
    divide,
    dot,
    either,
    epsilon,
    max_norm,
    norm,
    select,
    zeros_of,
)
from jqn.constrained import phases, steps
from jqn.constrained.parts import (
    OPTIMISING,
    PROJECTING,
    RESTORING,
    Best,
    Evaluation,
    SQPDescent,
    SQPSolver,
    SQPStep,
)
from jqn.results.history import record
from jqn.results.status import Status
from jqn.solver import decision
from jqn.solver.box import longest_step, projected_gradient, within_step
from jqn.solver.constants import DIVERGENCE, NOISE_ULPS, PATIENCE
from jqn.solver.progress import first_progress

# Armijo's condition: the merit function must fall by this fraction of what its slope promises.
SUFFICIENT = 1e-2
# A planned step has max|s| ≤ MOST_GROWTH·max(extent), and violates no constraint without a penalty
# by over MOST_GROWTH times its slack and its linear change. Where a gradient nearly vanishes,
# the merit function would accept a point too far off to return from.
MOST_GROWTH = 10
# A run fails after this many restarts, which take no step and so escape `maxiter`.
MOST_RESTARTS = 30


def start(solver: SQPSolver, x: Array, output: Evaluation) -> SQPDescent:
    """The state whose first pass evaluates `x`. `output` has the shapes of an evaluation."""
    x, progress = first_progress(solver, x)
    blank = zeros_of(output)
    zero, nan, none = blank.value, x.dtype.type(np.nan), blank.values
    pseudo_inverse = jnp.zeros((len(none) + x.size * (solver.box is not None), x.size), x.dtype)
    rows = pseudo_inverse[:, 0]
    return SQPDescent(
        point=blank._replace(x=x, value=nan),
        phase_point=blank,
        feasible=FALSE,
        value=nan,
        noise=zero,
        best=Best(x, nan, blank.grad, blank.aux, none, nan, FALSE),
        memory=jnp.zeros((x.size, x.size), x.dtype),
        unscaled=~FALSE,
        reset=~FALSE,
        step=SQPStep(
            blank.x, blank.x, none, rows != 0, rows, pseudo_inverse, FALSE, FALSE, zero, zero
        ),
        length=zero,
        correction=blank.x,
        forced=~FALSE,
        penalties=none,
        phase=ZERO + OPTIMISING,
        weights=none,
        restarts=ZERO,
        checked=FALSE,
        **vars(progress),
    )


def next_point(solver: SQPSolver, state: SQPDescent) -> Array:
    """Where to evaluate. A whole step puts an unknown exactly on its active bound, or on 0 if it
    cancels but for rounding: no constraint on that unknown alone could be met otherwise."""
    x, step, length = state.point.x, state.step, state.length
    trial = x + length * (step.direction + length * dot(state.memory, state.correction))
    rounding = jnp.abs(x) + length * dot(jnp.abs(state.memory), jnp.abs(step.scaled))
    trial = jnp.where(jnp.abs(trial) <= 8 * solver.precision.eps * rounding, 0, trial)
    if solver.box is not None:
        lands = step.active[-x.size :] & (length == 1) & ~state.reset
        trial = solver.box.project(jnp.where(lands, step.targets[-x.size :], trial))
    trial = within_step(solver.max_step, x, trial)
    return jnp.where(state.descending & (length > 0), trial, x)


def advance(solver: SQPSolver, state: SQPDescent, new: Evaluation) -> SQPDescent:
    """Take in the evaluation at `next_point`. A run that is not descending keeps its result."""
    old, phase_point = state.phase_point, state.in_phase(new)
    finite = jnp.isfinite(jnp.sum(new.x * 0 + new.grad * 0 + dot(new.values * 0, new.jacobian)))
    finite &= jnp.isfinite(new.value)
    usable = finite & ~_outruns_the_model(old, phase_point, state)
    change = jnp.where(usable, steps.merit_change(old, phase_point, state.penalties), jnp.inf)
    falls = change <= SUFFICIENT * state.length * jnp.minimum(state.step.slope, 0) + state.noise
    accepted = state.descending & ((finite & (state.forced | falls)) | (state.nfev == 0))

    after = either(
        accepted,
        lambda: _accept(solver, state, new, old, phase_point, change < -state.noise),
        lambda: select(
            state.descending, _backtracked(solver, state, old, phase_point, change), state
        ),
    )
    after = phases.next_phase_if_stuck(after, state.descending)
    status = decision.first_status(
        [
            (accepted & ~jnp.all(new.lower <= new.upper), Status.INVALID_BOUNDS),
            (accepted & ~finite, Status.NONFINITE_START),
            (~after.running, after.status),
            (after.restarts > MOST_RESTARTS, Status.LINE_SEARCH_FAILED),
        ]
    )
    nfev = state.nfev + state.descending.astype(np.int32)
    return decision.within_limits(solver, state, after._replace(nfev=nfev, status=status))


def _outruns_the_model(old: Evaluation, new: Evaluation, state: SQPDescent) -> Array:
    """Whether a constraint that the merit function does not see yet is violated by far."""
    gaps = jnp.minimum(jnp.abs(old.values - old.lower), jnp.abs(old.values - old.upper))
    scale = gaps + dot(jnp.abs(old.jacobian), jnp.abs(new.x - old.x) + jnp.abs(old.x) / 100)
    # A step that changes the linear model only by rounding shows no scale.
    has_scale = scale > NOISE_ULPS * epsilon(scale) * dot(jnp.abs(old.jacobian), state.extent)
    is_far = jnp.abs(new.excess) > MOST_GROWTH * scale
    return jnp.any(is_far & has_scale & (state.penalties == 0))


def _backtracked(
    solver: SQPSolver, state: SQPDescent, old: Evaluation, new: Evaluation, change: Array
) -> SQPDescent:
    """Correct a whole step if only the constraints' curvature spoilt it. Else shorten the step."""
    step, length = state.step, state.length
    correction = steps.second_order_correction(step, new)
    of_lagrangian = new.value - old.value + dot(step.multipliers, new.values - old.values)
    corrects = (length == 1) & jnp.all(state.correction == 0) & jnp.any(correction != 0)
    corrects &= (
        (norm(correction) < norm(step.scaled) / 2) & (of_lagrangian < 0) & (change < jnp.inf)
    )
    # The minimum of the parabola through both ends (equation 3.58).
    promised = length * step.slope
    fraction = jnp.clip(divide(promised, 2 * (promised - change)), 0.1, 0.5)
    length = jnp.where(corrects, length, fraction * length)
    failed = ~(length * jnp.minimum(step.size, 1e6) > solver.precision.eps)
    return state._replace(
        length=length,
        correction=jnp.where(corrects, correction, state.correction),
        idle=jnp.where(failed, PATIENCE, state.idle),
        stalled=failed,
    )


def _accept(
    solver: SQPSolver,
    state: SQPDescent,
    new: Evaluation,
    old: Evaluation,
    phase_point: Evaluation,
    fell: Array,
) -> SQPDescent:
    """Move to `new`, and plan the next step. `old` and `phase_point` are in the phase's problem."""
    moved, is_first, sizes = state.length > 0, state.nfev == 0, steps.sizes_of(new, solver.box)
    # A start of 0, or of rounding error, shows no size.
    blank = is_first & (jnp.abs(new.x) <= 8 * solver.precision.eps * max_norm(new.x))
    extent = jnp.where(blank, sizes, jnp.maximum(state.extent, jnp.abs(new.x)))
    allowance = phases.allowance_at(solver, state, new, extent)
    feasible = jnp.all(jnp.abs(new.excess) <= allowance)
    returns = phases.returns_to_optimising(state, phase_point, feasible)
    # After a far start, L is so large that the subproblem cannot resolve the constraints near x.
    # That shows as one of the first steps shrinking x several hundredfold.
    left_far_start = 300 * max_norm(new.x / extent) < max_norm(old.x / extent)
    left_far_start &= (state.nit < 4) & (max_norm(new.x) > 0) & ~state.checked
    here, resets = select(returns, new, phase_point), state.reset | returns | left_far_start
    factor = jnp.where(state.forced, state.memory, steps.updated_factor(state, old, phase_point))
    factor = jnp.where(resets, steps.first_factor(sizes, here.grad), factor)
    penalties = jnp.where(resets, 0, state.penalties)
    step, penalties = steps.plan_step(
        here,
        factor,
        penalties,
        solver.box,
        extent,
        allowance,
        steps.turn_of(old, phase_point, extent),
    )

    nit, history = state.nit + moved.astype(np.int32), state.history
    if history is not None:
        grad_norm = norm(_lagrangian_gradient(solver, here, step.multipliers))
        history = record(
            history, moved | is_first, nit, new.x, new.value, grad_norm, state.length, new.grad
        )
    # To first order, this is f on the active constraints.
    gaps = jnp.where(step.active[: len(allowance)], here.values - step.targets[: len(allowance)], 0)
    value = here.value + jnp.where(step.elastic, 0, dot(step.multipliers, gaps))
    begins = is_first | returns | (state.reset & ~state.checked)
    start_value = jnp.where(begins, here.value, state.start_value)
    noise = steps.merit_noise(solver, here, step.multipliers)
    # Toward a singular minimum of 0, f falls by a steady factor for ever.
    fell &= jnp.abs(here.value) > solver.precision.eps**2 * jnp.abs(state.descent_start_value)
    # Elastic steps change the penalties, so only a clear fall in the violation counts for them.
    progress = jnp.where(
        step.elastic | (state.phase == PROJECTING), new.violation < 0.9 * state.best.violation, fell
    )
    length = first_length(step, extent)
    if solver.max_step is not None:
        length = jnp.fmin(length, longest_step(solver.max_step, new.x, step.direction))
    after = state._replace(
        point=new,
        phase_point=here,
        feasible=feasible,
        value=value,
        noise=jnp.maximum(noise, state.relative_noise * jnp.abs(value)),
        best=_better(state.best, new, step.multipliers, feasible),
        memory=factor,
        unscaled=resets,
        reset=FALSE,
        step=step,
        length=length,
        correction=jnp.zeros_like(new.x),
        forced=FALSE,
        penalties=penalties,
        phase=jnp.where(returns, OPTIMISING, state.phase),
        checked=state.checked & ~returns,
        extent=extent,
        start_value=start_value,
        descent_start_value=jnp.where(begins, value, state.descent_start_value),
        idle=jnp.where(
            jnp.isnan(step.slope), PATIENCE, jnp.where(progress | resets, 0, state.idle + 1)
        ),
        nit=nit,
        history=history,
    )
    whole = (state.length == 1) & ~state.forced & (state.phase == OPTIMISING)
    grad = _lagrangian_gradient(solver, new, settled_multipliers(solver, after))
    # The subproblem squares x, so in float32 a far start leaves less room before that overflows.
    tests = decision.divergence(
        new, DIVERGENCE + min(DIVERGENCE, solver.precision.eps**-1.5) * state.radius
    )
    tests += decision.tolerances_met(solver, state.point, new, grad, whole)
    applies = feasible & (after.phase == OPTIMISING)
    status = decision.first_status([(met & applies, status) for met, status in tests])
    return after._replace(stalled=_stalls(solver, after), status=status)


def _stalls(solver: SQPSolver, state: SQPDescent) -> Array:
    """Whether it is time for a check. The first may come before the point is quite feasible."""
    step, point, near = state.step, state.point, solver.precision.near
    short = step.size <= (solver.precision.finishing if solver.by_default else solver.precision.eps)
    short &= -step.slope <= near * jnp.abs(state.descent_start_value - state.value) + state.noise
    close = jnp.all(jnp.abs(point.excess) <= near * point.magnitudes(state.extent))
    ready = state.feasible | (close & ~state.checked) | (state.phase == RESTORING)
    if solver.box is not None:
        on_bounds = ~step.active[-point.x.size :] | (point.x == step.targets[-point.x.size :])
        short &= jnp.all(on_bounds)
    return ready & (state.phase != PROJECTING) & (short | (state.idle >= PATIENCE))


def _better(best: Best, new: Evaluation, multipliers: Array, feasible: Array) -> Best:
    better = jnp.where(
        best.feasible,
        feasible & (new.value <= best.value),
        feasible | ~(new.violation >= best.violation),
    )
    return select(better, Best(*new[:4], multipliers, new.violation, feasible), best)


def first_length(step: SQPStep, extent: Array) -> Array:
    """1, unless that would go far beyond where the run has been."""
    most, size = MOST_GROWTH * max_norm(extent), max_norm(step.direction)
    return jnp.where(size > most, most / size, 1)


def _lagrangian_gradient(solver: SQPSolver, point: Evaluation, multipliers: Array) -> Array:
    """∇f + Σ λ·∇c, in the unknowns that no bound holds."""
    return projected_gradient(solver.box, point.x, point.grad + dot(multipliers, point.jacobian))


def settled_multipliers(solver: SQPSolver, state: SQPDescent) -> Array:
    """Those of the constraints that are on a side already, and 0 for the others."""
    point, step = state.point, state.step
    gaps = jnp.abs(point.values - step.targets[: len(point.values)])
    return jnp.where(gaps <= point.allowance(state.extent, solver.feasibility), step.multipliers, 0)
