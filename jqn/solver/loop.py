"""The outer loop: descend, verify, decide."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.linalg import inverse_gram
from jqn.common.numerics import FALSE, ZERO, dot, select, when_with_data
from jqn.results.result import Result
from jqn.results.state import STATE_VERSION, SolverState
from jqn.results.status import Status
from jqn.solver import descent as descents
from jqn.solver.constants import (
    ALWAYS_COMPLETE,
    EVALUATIONS_PER_DIRECTION,
    FEWEST_DIRECTIONS,
    MAX_TRIALS,
    MOST_COMPLETE,
    NOISY,
    TAIL_STEPS,
    VISIBLE,
)
from jqn.solver.decision import decide, is_immaterial
from jqn.solver.easy_fits import descend_while_easy
from jqn.solver.line import open_line
from jqn.solver.parts import Descent, Solver, first_status
from jqn.solver.point import Point
from jqn.solver.verification import Findings, Request, verify


class Run(NamedTuple):
    """All that the outer loop carries."""

    descent: Descent
    findings: Findings  # of the last check; its value is NaN before the first
    start_value: Array
    failures: Array  # descents in a row that made no progress
    measured: Array  # whether the method's memory holds curvature that a check measured
    # The relative move that raises f by ½ along the least curvature, at the last check. None
    # unless checks measure the whole Hessian of f itself.
    widest: Array | None


def start(solver: Solver, x: Array, output: Point, earlier: SolverState | None = None) -> Run:
    """The run from `x`, before its first evaluation. `output` has the shapes of one."""
    state = descents.start(solver, x, output)
    nan, no = state.first_value, state.stalled
    measured, findings = no, Findings(nan, nan, no, no, nan, nan, no, no, no, no)
    if earlier is not None:
        structure: Any
        leaves, structure = jax.tree.flatten(state.memory)
        kept = zip(jax.tree.leaves(earlier.memory), leaves, strict=True)
        memory = structure.unflatten([jnp.asarray(old, new.dtype) for old, new in kept])
        memory, measured = select(earlier.usable, (memory, earlier.surveyed), (state.memory, no))
        state = state._replace(memory=memory, reset=~earlier.usable)
    whole = x.size <= ALWAYS_COMPLETE and not solver.warm and output.columns is None
    return Run(state, findings, nan, state.nit, measured, nan if whole else None)


def shortcut(solver: Solver, run: Run) -> Run:
    """A new run, taken as far as a leaner loop can. Only a batch repays compiling that loop."""
    if not solver.begins_lean:
        return run
    return run._replace(descent=descend_while_easy(solver, run.descent, run.findings))


def conclude(solver: Solver, run: Run, keep_state: bool) -> Result:
    """The result, over the flattened unknowns."""
    state, point, kept = run.descent, run.descent.point, None
    if keep_state:
        usable = jnp.isfinite(point.value)
        for leaf in jax.tree.leaves(state.memory):
            usable &= jnp.all(jnp.isfinite(leaf))
        memory = {type(solver.method).__name__: state.memory}
        kept = SolverState(jnp.int32(STATE_VERSION), point.x, memory, usable, run.measured)
    hess_inv = solver.method.hess_inv(state.memory)
    if hess_inv is None and point.columns is not None:
        hess_inv = inverse_gram(point.columns, solver.precision.value_eps)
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
    state, last = run.descent, run.findings
    due, value = state.running & state.stalled, state.point.value
    fall, size = last.value - value, jnp.abs(value)
    noise = VISIBLE * state.relative_noise * size
    # The last check's Newton step was to finish the run, and f has fallen no further than it said.
    finished = last.near & is_immaterial(last, value) & (fall <= 2 * last.decrease + noise)
    # Where f is noisy, one small decrement may be luck, so a second check must agree.
    skip_check = finished & ((last.relative_noise <= NOISY) | (size <= last.zero_threshold))
    checks = due & ~skip_check
    budget = jnp.where(checks, solver.maxfev - state.nfev, 0)
    checked = when_with_data(
        checks, lambda: _check(solver.at(state.point), run, fall <= noise, budget), run
    )

    state, found = checked.descent, checked.findings
    at_limit = state.nit >= solver.maxiter
    status = decide(
        found, value, finished | found.negligible | at_limit, checked.failures, solver.by_default
    )
    status = first_status(
        [
            (~due, state.status),
            (checks & (state.nfev >= solver.maxfev), Status.MAXFEV),
            (status != np.int32(Status.RUNNING), status),
            (at_limit, Status.MAXITER),
        ]
    )
    return checked._replace(descent=state._replace(status=status))


def _check(solver: Solver, run: Run, stagnant: Array, budget: Array) -> Run:
    """Verify the point, and prepare the next descent from what that found.

    A run is `stagnant` if f has fallen by no more than its noise since the last check.
    """
    state, point, box = run.descent, run.descent.point, solver.box
    repeated = ~jnp.isnan(run.findings.value)
    start_value = jnp.where(repeated, run.start_value, state.first_value)
    request = Request(
        extent=state.extent,
        start_value=start_value,
        on_plateau=state.on_plateau,
        directions=_directions(solver, run, repeated),
        budget=budget,
        second_order=repeated,
        test_tail=state.tail >= TAIL_STEPS,
        test_kink=stagnant,
    )
    found, curvature, move, spent = verify(solver.oracle, solver.precision, point, box, request)
    # A run that has jumped off a plateau must converge outright, or it may be on another one.
    unresolved = found.unresolved | (run.findings.unresolved & ~found.near)
    widest = None
    if run.widest is not None:
        typical = state.extent + jnp.finfo(point.x.dtype).tiny
        widest = jnp.max(jnp.abs(curvature.steps) / typical[None, :])
        # In a thin, curved valley, rounding x off the floor is what sets the least curvature. It
        # then differs between two points that a noisy f cannot tell apart, or does not show.
        differs = (jnp.abs(widest - run.widest) > widest / 64) | jnp.any(curvature.weak)
        noisy = stagnant & (found.relative_noise > NOISY)
        unresolved |= noisy & (differs | run.findings.unresolved)
    found = found._replace(unresolved=unresolved)
    # Where rounding hides the fall in f, a shrinking Newton decrement still shows progress.
    progressed = ~stagnant | (
        (found.decrease < run.findings.decrease / 4) & ~is_immaterial(run.findings, point.value)
    )
    failures = jnp.where(progressed, 0, run.failures + 1)

    memory = state.memory
    if solver.hess_inv0 is None:
        steps = jnp.where(curvature.positive[:, None], curvature.steps, 0)
        memory = solver.method.learn_curvature(memory, steps, curvature.changes)
    if box is not None:
        move = jnp.where(box.blocks(point.x, move), 0, move)
    slope = dot(point.grad, move)
    # If Newton's step has led nowhere, restart the method where it stands: a step of 0.
    descends = (failures == 0) & (slope < 0)
    step = (descends | found.lower).astype(slope.dtype)
    line = open_line(point.x, move, slope, step, solver.search, box)
    state = state._replace(
        # A lower point needs no search.
        line=line._replace(trials=jnp.where(found.lower, np.int32(MAX_TRIALS), line.trials)),
        memory=memory,
        reset=~descends | found.lower,
        relative_noise=found.relative_noise,
        first_value=point.value,
        idle=ZERO,
        nfev=state.nfev + spent,
        stalled=FALSE,
    )
    complete = jnp.sum(curvature.positive) == point.x.size
    measured = found.near & (complete | run.measured)
    return Run(state, found, start_value, failures, measured, widest)


def _directions(solver: Solver, run: Run, repeated: Array) -> Array | None:
    """How many directions to measure; None for all."""
    n = run.descent.point.x.size
    if (n <= ALWAYS_COMPLETE and not solver.warm) or (
        solver.method.needs_jacobian and n <= MOST_COMPLETE
    ):
        return None
    count = jnp.clip(
        run.descent.nfev // EVALUATIONS_PER_DIRECTION, FEWEST_DIRECTIONS, MOST_COMPLETE
    )
    if n <= MOST_COMPLETE:
        count = jnp.where(repeated | (2 * count >= n) | (n <= ALWAYS_COMPLETE), n, count)
    # A matrix that an earlier run measured, and that still leads to a stall, needs only a sample.
    inherits = solver.warm and solver.method.hess_inv(run.descent.memory) is not None
    return jnp.where(run.measured & ~repeated, 2, count) if inherits else count
