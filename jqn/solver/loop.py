"""The outer loop: descend, verify, decide."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.linalg import combine, inverse_gram
from jqn.common.numerics import FALSE, ZERO, dot, either, max_norm, select
from jqn.results.result import Result
from jqn.results.state import STATE_VERSION, SolverState
from jqn.results.status import Status
from jqn.solver import descent as descents
from jqn.solver.constants import (
    EVALUATIONS_PER_DIRECTION,
    FEWEST_DIRECTIONS,
    MAX_TRIALS,
    MOST_COMPLETE,
    NOISY,
    VISIBLE,
)
from jqn.solver.curvature import coordinate_face
from jqn.solver.decision import decide, first_status, is_immaterial
from jqn.solver.line import open_line
from jqn.solver.parts import Descent, Point, Solver
from jqn.solver.verification import Check, Findings, QuadraticModel, Request, Subject, verify


class Run(NamedTuple):
    """All that the outer loop carries."""

    descent: Descent
    model: QuadraticModel  # from the last check; its value is NaN before the first
    failures: Array  # descents in a row that made no progress
    # Whether the method's memory holds curvature that a check measured, if a state needs that.
    measured: Any


def start(solver: Solver, x: Array, output: Point, earlier: SolverState | None = None) -> Run:
    """The run from `x`, before its first evaluation. `output` has the shapes of one."""
    state = descents.start(solver, x, output)
    nan, no = state.first_value, state.stalled
    measured = no if solver.keep_state or solver.warm else None
    if earlier is not None:
        structure: Any
        leaves, structure = jax.tree.flatten(state.memory)
        kept = zip(jax.tree.leaves(earlier.memory), leaves, strict=True)
        memory = structure.unflatten([jnp.asarray(old, new.dtype) for old, new in kept])
        memory, measured = select(earlier.usable, (memory, earlier.surveyed), (state.memory, no))
        state = state._replace(memory=memory, reset=~earlier.usable)
    return Run(state, QuadraticModel(nan, nan, nan, nan, no, no), ZERO, measured)


def conclude(solver: Solver, run: Run) -> Result:
    """The result, over the flattened unknowns."""
    state, point, kept = run.descent, run.descent.point, None
    if solver.keep_state:
        usable = jnp.isfinite(point.value)
        for leaf in jax.tree.leaves(state.memory):
            usable &= jnp.all(jnp.isfinite(leaf))
        memory = {type(solver.method).__name__: state.memory}
        kept = SolverState(jnp.int32(STATE_VERSION), point.x, memory, usable, run.measured)
    hess_inv = solver.method.hess_inv(state.memory)
    if hess_inv is None and point.columns is not None:
        hess_inv = inverse_gram(point.columns, solver.precision.value_eps, point.lengths)
    grad = point.grad
    if solver.l1 is not None:
        # At an unknown that stays at 0, the least subgradient is 0.
        grad = jnp.where(point.orthant == 0, 0, grad)
    return Result(
        x=point.x,
        fun=point.value,
        jac=grad,
        hess_inv=hess_inv,
        nit=state.nit,
        nfev=state.nfev,
        status=state.status,
        aux=point.aux,
        history=state.history,
        state=kept,
    )


def review(solver: Solver, run: Run) -> Run:
    """End a run that has stalled, or send it on. Any other stays as it is."""
    if not solver.verify:
        return run
    state, last = run.descent, run.model
    size = jnp.abs(state.point.value)
    # Where f is noisy, one small decrement may be luck, so a second check must agree.
    trusted = (state.relative_noise <= NOISY) | (size <= last.zero_threshold)

    def unchecked() -> Run:
        status = decide(Findings(last), state.point.value, ~FALSE, ZERO, solver.by_default)
        return run._replace(
            descent=state._replace(status=jnp.where(state.is_due, status, state.status))
        )

    checks = state.is_due & ~(_is_finished(run) & trusted)
    return either(checks, lambda: _check(solver.at(state.point), run), unchecked)


def _is_finished(run: Run) -> Array:
    """Whether the last check's Newton step was to finish the run, and f has fallen no further than
    it said."""
    last, value = run.model, run.descent.point.value
    noise = VISIBLE * run.descent.relative_noise * jnp.abs(value)
    return (
        last.near & is_immaterial(last, value) & (last.value - value <= 2 * last.decrease + noise)
    )


def _check(solver: Solver, run: Run) -> Run:
    """Verify the point, decide, and prepare the next descent from what the check found."""
    state, point, last = run.descent, run.descent.point, run.model
    repeated = ~jnp.isnan(last.value)
    stagnant = last.value - point.value <= VISIBLE * state.relative_noise * jnp.abs(point.value)
    request = Request(
        start_value=state.start_value,
        first_effects=state.first_effects,
        extent=state.extent,
        max_directions=_directions(solver, run, repeated),
        nfev=state.nfev,
        # In a batch, a run that needs no check must not prolong those of the others.
        maxfev=jnp.where(state.is_due, solver.maxfev, 0),
        tail=state.tail,
        test_kink=stagnant,
    )
    check = verify(_subject(solver, state), request)
    model = check.findings.model
    # A run that has jumped off a plateau must converge outright, or it may be on another one.
    unresolved = model.unresolved | (last.unresolved & ~model.near)
    if request.max_directions is None and point.columns is None:
        # In a thin, curved valley, rounding x off the floor is what sets the least curvature. It
        # then differs between two points that a noisy f cannot tell apart, or does not show.
        least = model.least_curvature
        differs = jnp.abs(least - last.least_curvature) > least / 32
        differs |= least <= solver.precision.least_noise * jnp.abs(point.value)
        unresolved |= stagnant & (check.relative_noise > NOISY) & (differs | last.unresolved)
    model = model._replace(unresolved=unresolved)
    # Where rounding hides the fall in f, a shrinking Newton decrement still shows progress.
    shrinking = (model.decrease < last.decrease / 4) & ~is_immaterial(last, point.value)
    failures = jnp.where(~stagnant | shrinking, 0, run.failures + 1)

    after, at_limit = _after_check(solver, state, check, failures == 0), state.nit >= solver.maxiter
    finished = _is_finished(run) | check.findings.negligible | at_limit
    found = check.findings._replace(model=model)
    status = decide(found, point.value, finished, failures, solver.by_default)
    status = first_status(
        [
            (after.nfev >= solver.maxfev, Status.MAXFEV),
            (status != np.int32(Status.RUNNING), status),
            (at_limit, Status.MAXITER),
        ]
    )
    measured = run.measured
    if measured is not None:
        complete = (check.curvature.count == point.x.size) & (model.least_curvature > 0)
        measured = model.near & (complete | measured)
    after = after._replace(status=status)
    return Run(after, model, failures, measured)


def _subject(solver: Solver, state: Descent) -> Subject:
    point, box, oracle, largest = state.point, solver.box, solver.oracle, max_norm(state.extent)
    # An unknown that has never left 0 has shown no scale of its own.
    typical = jnp.where(state.extent > 0, state.extent, jnp.where(largest > 0, largest, 1))
    free = degenerate = None
    if box is not None:
        fixed = box.lower == box.upper
        typical = jnp.where(fixed, typical, jnp.minimum(typical, box.upper - box.lower))
        noise = solver.precision.least_noise * jnp.abs(point.value)
        # An extent may be mere rounding error, over which any multiplier would look like 0.
        size = jnp.where(typical < solver.precision.eps * largest, largest, typical)
        level = (jnp.abs(point.grad) * size <= noise) & ~fixed
        free = ~box.active_set(point.x, point.grad) | level
        degenerate = ((point.x <= box.lower) | (point.x >= box.upper)) & level
    columns = point.columns
    return Subject(
        point,
        lambda x: oracle.differentiate(x, point.residuals).seen_from(point, solver.l1),
        oracle.cheap_to_compile,
        solver.precision,
        box,
        lambda held: coordinate_face(typical, None if free is None else free & ~held),
        degenerate,
        None if columns is None else lambda s: dot(columns, combine(s, columns)),
    )


def _after_check(solver: Solver, state: Descent, check: Check, progressed: Array) -> Descent:
    """The descent that goes on from the measured curvature."""
    (found, curvature, move, relative_noise, nfev), point, box = check, state.point, solver.box
    memory = state.memory
    if solver.hess_inv0 is None:
        memory = solver.method.learn_curvature(memory, curvature.positive_steps, curvature.changes)
    if box is not None:
        move = jnp.where(box.blocks(point.x, move), 0, move)
    slope = dot(point.grad, move)
    # If Newton's step has led nowhere, restart the method where it stands: a step of 0.
    descends = progressed & (slope < 0)
    step = (descends | found.lower).astype(slope.dtype)
    line = open_line(point.x, move, slope, step, solver.search, box)
    return state._replace(
        # A lower point needs no search.
        line=line._replace(trials=jnp.where(found.lower, np.int32(MAX_TRIALS), line.trials)),
        memory=memory,
        reset=~descends | found.lower,
        relative_noise=relative_noise,
        first_value=point.value,
        idle=ZERO,
        nfev=nfev,
        stalled=FALSE,
    )


def _directions(solver: Solver, run: Run, repeated: Array) -> Array | None:
    """How many directions to measure; None for all."""
    n, count = run.descent.point.x.size, run.descent.nfev // EVALUATIONS_PER_DIRECTION
    count = jnp.clip(count, FEWEST_DIRECTIONS, MOST_COMPLETE) if n > MOST_COMPLETE else jnp.int32(n)
    if solver.warm and solver.method.hess_inv(run.descent.memory) is not None:
        # A matrix that an earlier run measured, and that still leads to a stall, needs a sample.
        return jnp.where(run.measured & ~repeated, 2, count)
    return count if n > MOST_COMPLETE else None
