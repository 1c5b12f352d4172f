"""The review of a stalled run: verify, decide, and hand back. Every kind of descent shares it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import FALSE, ZERO, either
from jqn.results.status import Status
from jqn.solver.constants import NOISY, VISIBLE
from jqn.solver.decision import decide, first_status, is_immaterial
from jqn.solver.findings import Check, Findings, QuadraticModel, Request, Subject
from jqn.solver.verification import verify


class Run(NamedTuple):
    """All that the outer loop carries."""

    descent: Any  # the state of the inner loop
    model: QuadraticModel  # from the last check; its value is NaN before the first
    failures: Array  # descents in a row that made no progress
    # Whether the method's memory holds curvature that a check measured, if a state needs that.
    measured: Any = None


class Handover(NamedTuple):
    """What a descent gives to a check."""

    subject: Subject
    max_directions: Array | None  # None for all
    start_sensitivity: Array
    # `go_on(check, progressed)` gives the state of the next descent.
    go_on: Callable[[Check, Array], Any]


def new_run(state: Any) -> Run:
    nan = state.point.x.dtype.type(np.nan)
    return Run(state, QuadraticModel(nan, nan, nan, nan, FALSE, FALSE), ZERO)


def review(solver: Any, run: Run, hand_over: Callable[[Any, Run], Handover]) -> Run:
    """End a run that has stalled, or send it on. Any other stays as it is."""
    if not solver.verify:
        return run
    state, last = run.descent, run.model
    # Where f is noisy, one small decrement may be luck, so a second check must agree.
    trusted = (state.relative_noise <= NOISY) | (jnp.abs(state.value) <= last.zero_threshold)

    def unchecked() -> Run:
        status = decide(Findings(last), state.value, ~FALSE, ZERO, solver.by_default)
        status = jnp.where(state.is_due, status, state.status)
        return run._replace(descent=state._replace(status=status))

    checks = state.is_due & ~(_is_finished(run) & trusted)
    return either(checks, lambda: _check(solver, run, hand_over(solver, run)), unchecked)


def _is_finished(run: Run) -> Array:
    """Whether the last check's Newton step was to finish the run, and f has changed by no more
    than it said."""
    last, value = run.model, run.descent.value
    expected = jnp.abs(last.value - value) <= 2 * last.decrease + VISIBLE * run.descent.noise
    return last.near & is_immaterial(last, value) & expected


def _check(solver: Any, run: Run, handover: Handover) -> Run:
    """Verify the point, decide, and prepare the next descent from what the check found."""
    state, last, value = run.descent, run.model, run.descent.value
    # Only a fall that shows counts as progress, so that no NaN can keep a run going.
    stagnant = ~jnp.isnan(last.value) & ~(last.value - value > VISIBLE * state.noise)
    request = Request(
        start_value=state.start_value,
        start_sensitivity=handover.start_sensitivity,
        extent=state.extent,
        max_directions=handover.max_directions,
        nfev=state.nfev,
        # In a batch, a run that needs no check must not prolong those of the others.
        maxfev=jnp.where(state.is_due, solver.maxfev, 0),
        tail=state.tail,
        stagnant=stagnant,
    )
    check = verify(handover.subject, request)
    model = check.findings.model
    # A run that has jumped off a plateau must converge outright, or it may be on another one.
    unresolved = model.unresolved | (last.unresolved & ~model.near)
    if request.max_directions is None and handover.subject.known_product is None:
        # In a thin, curved valley, rounding x off the floor is what sets the least curvature. It
        # then differs between two points that a noisy f cannot tell apart, or does not show.
        least = model.least_curvature
        differs = jnp.abs(least - last.least_curvature) > least / 32
        differs |= least <= solver.precision.least_noise * jnp.abs(value)
        unresolved |= stagnant & (state.relative_noise > NOISY) & (differs | last.unresolved)
    model = model._replace(unresolved=unresolved)
    # Where rounding hides the fall in f, a shrinking Newton decrement still shows progress.
    shrinking = (model.decrease < last.decrease / 4) & ~is_immaterial(last, value)
    failures = jnp.where(~stagnant | shrinking, 0, run.failures + 1)

    at_limit = state.nit >= solver.maxiter
    finished = _is_finished(run) | check.findings.negligible | at_limit
    status = decide(
        check.findings._replace(model=model), value, finished, failures, solver.by_default
    )
    status = first_status(
        [
            (check.nfev >= solver.maxfev, Status.MAXFEV),
            (status != np.int32(Status.RUNNING), status),
            (at_limit, Status.MAXITER),
        ]
    )
    after = handover.go_on(check, failures == 0)._replace(
        relative_noise=check.relative_noise,
        descent_start_value=value,
        idle=ZERO,
        nfev=check.nfev,
        stalled=FALSE,
        status=status,
    )
    measured = run.measured
    if measured is not None:
        complete = (check.curvature.measured == state.point.x.size) & (model.least_curvature > 0)
        measured = model.near & (complete | measured)
    return Run(after, model, failures, measured)
