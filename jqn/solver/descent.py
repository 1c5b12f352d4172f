"""The inner loop: evaluate, ask the line search, update the method.

Each pass takes in one evaluation. With the search nested as a loop of its own, every run of a batch
would wait for the slowest search. A descent ends when it meets a tolerance or a limit, or stalls.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import (
    FALSE,
    divide,
    either,
    max_norm,
    norm,
    select,
    when,
    zeros_of,
)
from jqn.methods import Step
from jqn.results.history import record
from jqn.searches import Trial
from jqn.solver import decision
from jqn.solver import line as lines
from jqn.solver.box import projected_gradient
from jqn.solver.constants import FUTILE_TRIALS
from jqn.solver.direction import descent_direction, first_diagonal, site_at
from jqn.solver.parts import Descent, Line, Point, Solver
from jqn.solver.progress import first_progress


def start(solver: Solver, x: Array, output: Point) -> Descent:
    """The state whose first pass evaluates `x`. `output` has the shapes of an evaluation."""
    x, progress = first_progress(solver, x)
    blank = zeros_of(output)
    if solver.l1 is not None:
        blank = blank._replace(orthant=jnp.sign(x))
    zero = blank.value
    return Descent(
        point=blank._replace(x=x, value=progress.start_value),
        line=lines.open_line(solver.at(blank), x, blank.x, zero, zero),
        memory=solver.method.init(x, solver.hess_inv0),
        reset=FALSE | (solver.hess_inv0 is None),
        last_low=x.dtype.type(np.inf),
        **vars(progress),
    )


def one_pass(solver: Solver, state: Descent) -> Descent:
    return advance(solver, state, solver.oracle.evaluate(next_point(solver, state)))


def next_point(solver: Solver, state: Descent) -> Array:
    """Where to evaluate. A run that waits in a batch is evaluated too, so it stays put."""
    x, box = state.point.x, solver.at(state.point).box
    return jnp.where(state.descending, lines.trial_point(state.line, x, box), x)


def advance(solver: Solver, state: Descent, new: Point) -> Descent:
    """Take in the evaluation at `next_point`. A run that is not descending keeps its result."""
    line, old, box = state.line, state.point, solver.at(state.point).box
    descending = state.descending
    nfev = state.nfev + descending.astype(np.int32)
    slopes = lines.slopes(line, old, new.seen_from(old, solver.l1), box)
    trial = lines.as_trial(state, new.value, *slopes)
    accepted = solver.search.judge(line.search, trial)[0]
    if box is not None:
        accepted |= lines.ends_projected_search(line, trial)
    if line.longest is not None:
        accepted |= lines.ends_limited_search(line, trial)
    any_decrease = (line.is_last_trial | (nfev >= solver.maxfev)) & (trial.change < 0)
    accepted = (accepted & ~_is_short_trial(solver, state)) | any_decrease | (line.step == 0)
    accepted &= descending

    at_new, learns = solver.at(new), accepted & (line.step > 0) & ~state.reset
    # Kept outside the conditional around `_accept`, where XLA would copy L-BFGS's stored steps.
    memory = when(learns, lambda: _updated_memory(at_new, state, new), state.memory)
    state = state._replace(memory=memory, nfev=nfev)
    after = either(
        accepted,
        lambda: _accept(at_new, state, new, lines.as_trial(state, new.value, *slopes)),
        lambda: _reject(solver, state, lines.as_trial(state, new.value, *slopes), descending),
    )
    return decision.within_limits(solver, state, after)


def _reject(solver: Solver, state: Descent, trial: Trial, descending: Array) -> Descent:
    """Name the next trial, or stall if the search has failed."""
    _, step, search = solver.search.judge(state.line.search, trial)
    step, out_of_budget = jnp.asarray(step, trial.step.dtype), state.nfev + 1 >= solver.maxfev
    # From a start at a minimum, the search would bisect rounding error down to the last place.
    is_futile = (state.nit == 0) & (state.line.trials >= FUTILE_TRIALS) & (step < trial.step)
    is_futile &= trial.finite & (jnp.abs(trial.change) <= trial.noise)
    step = jnp.where(is_futile, 0, step)
    line = state.line._replace(search=search)
    line = lines.after_rejection(line, trial, step, state.point.x, out_of_budget)
    short = _is_short_trial(solver, state)
    line = select(short, lines.after_short_trial(state.line, trial, solver.precision.near), line)
    line = select(descending, line, state.line)
    return state._replace(
        line=select(descending, lines.counted(line), line),
        reset=state.reset & ~(short & descending),
        stalled=state.stalled | (line.step == 0) | state.line.is_last_trial,
    )


def _is_short_trial(solver: Solver, state: Descent) -> Any:
    return _begins_with_short_trial(solver) & state.reset & ~state.line.is_last_trial


def _begins_with_short_trial(solver: Solver) -> bool:
    """Whether a restart begins with a trial that only measures the curvature along its line.

    The first step is as large as the unknowns, however small the gradient. From a start at a
    minimum, it would often land in another well. A Jacobian shows the curvature already, and with
    `hess_inv0` the steps are the textbook's.
    """
    return solver.hess_inv0 is None and not solver.method.needs_jacobian


def _accept(solver: Solver, state: Descent, new: Point, trial: Trial) -> Descent:
    """Move to `new`, and open the next line. The memory already holds the step to `new`."""
    moved = state.line.step > 0
    nit = state.nit + moved.astype(np.int32)
    grad = projected_gradient(solver.box, new.x, new.grad)

    def restart() -> Any:
        return solver.method.restart(state.memory, first_diagonal(new.x, new.grad, solver.box))

    memory = when(state.reset, restart, state.memory)
    line = _next_line(solver, memory, new, trial, continues=moved & ~state.reset)
    reset = state.reset if _begins_with_short_trial(solver) else FALSE
    line = line._replace(step=jnp.where(reset, solver.precision.near * line.step, line.step))
    history = state.history
    if history is not None:
        fresh = moved | (state.nfev == 1)
        history = record(history, fresh, nit, new.x, new.value, norm(grad), trial.step, new.grad)
    after = state._replace(
        point=new,
        line=line,
        memory=memory,
        reset=reset,
        extent=jnp.maximum(state.extent, jnp.abs(new.x)),
        start_value=jnp.where(state.nfev == 1, new.value, state.start_value),
        descent_start_value=jnp.where(moved, state.descent_start_value, new.value),
        nit=nit,
        history=history,
    )
    return decision.after_step(solver, state, after, grad)


def _updated_memory(solver: Solver, state: Descent, new: Point) -> Any:
    """The method's memory after the step to `new`."""
    line, old = state.line, state.point
    # An unknown that had no part in the step is hidden from the method.
    active = None if solver.box is None else line.direction == 0
    before = site_at(solver, old, active)
    after = site_at(solver, new.seen_from(old, solver.l1), active)
    sBs = -line.step * (line.step * line.slope0)
    if solver.box is not None:
        sBs = jnp.where(line.is_projected, 0, sBs)
    step = Step(new.x - old.x, after.grad - before.grad, sBs, before, after)
    return solver.method.learn(state.memory, step)


def _next_line(solver: Solver, memory: Any, point: Point, last: Trial, continues: Array) -> Line:
    direction, slope = descent_direction(solver, memory, point)
    # The step that would repeat the last decrease (Nocedal and Wright, 2006, equation 3.60).
    # It is capped, since it grows without limit where the last step has hit a minimum.
    guess = jnp.where(continues, jnp.minimum(divide(2 * last.change, slope), 20 * last.step), 0)
    step = solver.method.first_trial(memory, guess)
    # If sᵀy ≤ 0, try at least twice the last α, since backtracking cannot lengthen a step.
    step = jnp.where(
        continues & (last.slope <= last.slope0), jnp.maximum(step, 2 * last.step), step
    )
    # A method with no idea of scale begins with a step as large as the unknowns.
    size = max_norm(point.x)
    step = jnp.where(step > 0, step, divide(jnp.where(size > 0, size, 1), max_norm(direction)))
    return lines.open_line(solver, point.x, direction, slope, step)
