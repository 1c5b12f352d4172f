"""The review of a stalled run: verify, decide, and hand back. Every kind of descent shares it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import FALSE, ZERO, either
from jqn.results.status import Status
from jqn.solver.constants import GROWTH, HIDDEN, NOISY, SETTLED, VISIBLE
from jqn.solver.decision import Standing, decide, first_status, is_immaterial, is_time_to_check
from jqn.solver.findings import Check, Findings, QuadraticModel, Request, Subject
from jqn.solver.progress import Limits, RunProgress
from jqn.solver.verification import verify


class Run(NamedTuple):
    """All that the outer loop carries."""

    descent: Any  # the state of the inner loop
    model: QuadraticModel  # from the last check; its value is NaN before the first
    failures: Array  # descents in a row that made no progress
    origin: Array  # the start
    escapes: Array  # checks that led further out, each for next to no gain
    runaway: Array  # the place of the unknown that grows if there is no minimum, and else −1


class Handover(NamedTuple):
    """What a descent gives to a check."""

    subject: Subject
    # `go_on(check, progressed)` gives the state of the next descent.
    go_on: Callable[[Check, Array], Any]


def new_run(state: Any) -> Run:
    x = state.point.x
    nan = x.dtype.type(np.nan)
    return Run(
        state, QuadraticModel(nan, nan, nan, nan, nan, FALSE, FALSE), ZERO, x, ZERO, ZERO - 1
    )


def review(
    solver: Limits,
    run: Run,
    hand_over: Callable[[Any, Run], Handover],
    feasibility: tuple[Any, ...] = (),
) -> Run:
    """End a run that has stalled, or send it on. Any other stays as it is. `feasibility` has the
    last two fields of a `Standing`."""
    if not solver.verify:
        return run
    state, last = run.descent, run.model
    # Where f is noisy, one small decrement may be luck, so a second check must agree.
    trusted = (state.relative_noise <= NOISY) | (jnp.abs(state.value) <= last.zero_threshold)
    standing = Standing(state.value, ~FALSE, ZERO, *feasibility)

    def unchecked() -> Run:
        status = decide(Findings(last), standing, solver.by_default)
        return run._replace(descent=state._replace(status=_within_limits(solver, state, status)))

    checks = state.is_due & ~(_is_finished(run) & trusted & ~standing.infeasible)
    return either(
        checks, lambda: _check(solver, run, hand_over(solver, run), feasibility), unchecked
    )


def _within_limits(solver: Limits, state: RunProgress, verdict: Array) -> Array:
    """The status of `state`, if its run was due for a review."""
    return first_status(
        [
            (~state.is_due, state.status),
            (state.nfev >= solver.maxfev, Status.MAXFEV),
            (verdict != np.int32(Status.RUNNING), verdict),
            (state.nit >= solver.maxiter, Status.MAXITER),
        ]
    )


def _is_finished(run: Run) -> Array:
    """Whether the last check's Newton step was to finish the run, and f has changed by no more
    than it said."""
    last, value = run.model, run.descent.value
    expected = jnp.abs(last.value - value) <= 2 * last.decrease + VISIBLE * run.descent.noise
    return last.near & is_immaterial(last, value) & expected


def _compared(
    subject: Subject, model: QuadraticModel, last: QuadraticModel, stagnant: Array
) -> QuadraticModel:
    """In a thin, curved valley, rounding x off the floor is what sets the least curvature. It then
    differs between two points that a noisy f cannot tell apart, or does not show."""
    if not subject.complete or subject.point.columns is not None:
        return model
    least, size = model.least_curvature, jnp.abs(model.value) + subject.normal_variation
    differs = jnp.abs(least - last.least_curvature) > least / HIDDEN
    differs |= least <= subject.precision.least_noise * size
    is_bent = stagnant & (model.noise > NOISY * size) & (differs | last.unresolved)
    return model._replace(unresolved=model.unresolved | is_bent)


def _check(solver: Limits, run: Run, handover: Handover, feasibility: tuple[Any, ...]) -> Run:
    """Verify the point, decide, and prepare the next descent from what the check found."""
    state, last, value = run.descent, run.model, run.descent.value
    # Only a fall that shows counts as progress, so that no NaN can keep a run going.
    stagnant = ~jnp.isnan(last.value) & ~(
        last.value - value > VISIBLE * jnp.minimum(state.noise, last.noise)
    )
    # In a batch, a run that needs no check must not prolong those of the others.
    maxfev = jnp.where(state.is_due, solver.maxfev, 0)
    has_fallen = last.value - value > GROWTH * SETTLED * (state.start_value - value)
    escapes = jnp.where(has_fallen, 0, run.escapes)
    crawls = is_time_to_check(state) & (state.nit > 0) & solver.by_default
    request = Request(
        run.origin, state.start_value, state.extent, state.nfev, maxfev, stagnant, escapes, crawls
    )
    check = verify(handover.subject, request._replace(max_step=solver.max_step))
    model = _compared(handover.subject, check.findings.model, last, stagnant)
    # Where rounding hides the fall in f, a shrinking Newton decrement still shows progress.
    shrinking = (VISIBLE * model.decrease < last.decrease) & ~is_immaterial(last, value)
    failures = jnp.where(~stagnant | shrinking, 0, run.failures + 1)

    finished = _is_finished(run) | check.findings.negligible | (state.nit >= solver.maxiter)
    standing = Standing(value, finished, failures, *feasibility)
    verdict = decide(check.findings._replace(model=model), standing, solver.by_default)
    after = handover.go_on(check, failures == 0)._replace(
        relative_noise=check.relative_noise,
        descent_start_value=value,
        idle=ZERO,
        nfev=check.nfev,
        stalled=FALSE,
        status=_within_limits(solver, state._replace(nfev=check.nfev), verdict),
    )
    runaway = jnp.where(check.findings.no_minimum, check.runaway, -1)
    return Run(after, model, failures, run.origin, check.escapes, runaway)
