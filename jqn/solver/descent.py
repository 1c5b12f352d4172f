"""The inner loop: evaluate, ask the line search, update the method.

Each pass takes in one evaluation. With the search nested as a loop of its own, every run of a batch
would wait for the slowest search. A descent ends when it meets a tolerance or a limit, or stalls.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import (
    FALSE,
    ZERO,
    divide,
    dot,
    max_norm,
    norm,
    select,
    when,
    when_with_data,
)
from jqn.methods import Step
from jqn.results.history import empty_history, record
from jqn.results.status import Status
from jqn.searches import Trial
from jqn.solver import line as lines
from jqn.solver.box import projected_gradient
from jqn.solver.constants import CHECK_EVERY, DIVERGENCE, PATIENCE, TAIL_DEPTH
from jqn.solver.direction import descent_direction, site_at
from jqn.solver.orthants import seen_from
from jqn.solver.parts import Descent, Solver, first_status, inside_box
from jqn.solver.point import Point
from jqn.solver.rounding import relative_step
from jqn.solver.scaling import first_diagonal
from jqn.solver.tolerances import tolerances_met, within_limits


def start(solver: Solver, x: Array, output: Point) -> Descent:
    """The state whose first pass evaluates `x`. `output` has the shapes of an evaluation."""
    x, status = inside_box(solver.box, x)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), output)
    if solver.l1 is not None:
        blank = blank._replace(orthant=jnp.sign(x))
    zero, nan, none = blank.value, x.dtype.type(np.nan), ZERO
    return Descent(
        point=blank._replace(x=x, value=nan),
        line=lines.open_line(x, blank.x, zero, zero, solver.search, solver.at(blank).box),
        memory=solver.method.init(x, solver.hess_inv0),
        reset=FALSE | (solver.hess_inv0 is None),
        extent=blank.x,
        radius=1 + jnp.sum(jnp.abs(x)),
        on_plateau=jnp.zeros(x.shape, bool),
        relative_noise=x.dtype.type(solver.precision.least_noise),
        first_value=nan,
        last_low=x.dtype.type(np.inf),
        idle=none,
        tail=none,
        nit=none,
        nfev=none,
        stalled=FALSE,
        status=status,
        history=empty_history(solver.history, x),
    )


def one_pass(solver: Solver, state: Descent) -> Descent:
    return advance(solver, state, solver.oracle.evaluate(next_point(solver, state)))


def next_point(solver: Solver, state: Descent) -> Array:
    """Where to evaluate. A run that waits in a batch is evaluated too, so it stays put."""
    x = state.point.x
    return jnp.where(state.descending, state.line.trial_point(x, solver.at(state.point).box), x)


def advance(solver: Solver, state: Descent, new: Point) -> Descent:
    """Take in the evaluation at `next_point`. A run that is not descending keeps its result."""
    descending, line, old = state.descending, state.line, state.point
    nfev = state.nfev + descending.astype(np.int32)
    noise = state.relative_noise * jnp.abs(old.value)
    box = solver.at(old).box
    trial = lines.measure(line, old, seen_from(old, new, solver.l1), box, noise, state.last_low)
    accepted, step, search = solver.search.judge(line.search, trial)
    step = jnp.asarray(step, trial.step.dtype)
    if box is not None:
        accepted |= lines.ends_projected_search(line, trial, step)
    any_decrease = (line.is_last_trial | (nfev >= solver.maxfev)) & (trial.change < 0)
    accepted = descending & (accepted | any_decrease | (line.step == 0))

    def rejected() -> tuple[lines.Line, Array]:
        out_of_budget = nfev + 1 >= solver.maxfev
        return lines.after_rejection(
            line._replace(search=search), trial, step, old.x, out_of_budget
        )

    retry, stalled = when(descending & ~accepted, rejected, (line, state.stalled))
    at_new, continues = solver.at(new), (line.step > 0) & ~state.reset
    # Inside the conditional around `_accept`, this update makes XLA copy L-BFGS's stored steps.
    memory = when(accepted & continues, lambda: _updated_memory(at_new, state, new), state.memory)
    state = state._replace(memory=memory)
    after = state._replace(line=retry, stalled=stalled)
    after = when_with_data(accepted, lambda: _accept(at_new, state, new, trial, continues), after)
    return within_limits(solver, state, after._replace(nfev=nfev))


def _accept(solver: Solver, state: Descent, new: Point, trial: Trial, continues: Array) -> Descent:
    """Move to `new`, and open the next line.

    If the method `continues`, its memory already holds the step to `new`.
    """
    moved = state.line.step > 0
    nit = state.nit + moved.astype(np.int32)
    grad = projected_gradient(solver.box, new.x, new.grad)
    memory = when(
        state.reset,
        lambda: solver.method.restart(state.memory, first_diagonal(new.x, grad, solver.box)),
        state.memory,
    )
    line = _next_line(solver, memory, new, trial, continues)
    history = state.history
    if history is not None:
        fresh = moved | (state.nfev == 0)
        history = record(history, fresh, nit, new.x, new.value, norm(grad), trial.step)

    extent = jnp.maximum(state.extent, jnp.abs(new.x))
    first_value = jnp.where(moved, state.first_value, new.value)
    noise = state.relative_noise * jnp.abs(new.value)
    # Toward a singular minimum of 0, f falls by a steady factor for ever. The last term ends that.
    fell = ~moved | (
        new.value < state.last_low - noise - solver.precision.eps**2 * jnp.abs(first_value)
    )
    last_low, idle = select(
        fell, (jnp.minimum(new.value, state.last_low), ZERO), (state.last_low, state.idle + 1)
    )

    # The predicted decrease must be small too: where |x| is huge, a short step can lower f much.
    near = solver.precision.near if solver.by_default else solver.precision.eps
    short = relative_step(line.direction, new.x, extent) <= near
    small_decrease = -line.slope0 <= near * jnp.abs(first_value - new.value) + noise
    stalled = (moved & short & small_decrease) | ~(line.slope0 < 0) | (idle >= PATIENCE)
    stalled |= state.line.is_last_trial & ~fell
    if _needs_periodic_check(solver, memory):
        stalled |= moved & (nit % (CHECK_EVERY * (new.x.size + 10)) == 0)

    tests = [
        (
            ~jnp.isfinite(new.value + dot(new.grad, state.line.direction) + state.radius),
            Status.NONFINITE_START,
        ),
        (moved & _diverges(new, state.radius), Status.UNBOUNDED),
        *tolerances_met(solver, state, new, grad),
    ]
    return state._replace(
        point=new,
        line=line,
        memory=memory,
        reset=FALSE,
        extent=extent,
        on_plateau=when(
            state.last_low == np.inf,
            lambda: _on_plateau(new, solver.precision.eps),
            state.on_plateau,
        ),
        first_value=first_value,
        last_low=last_low,
        idle=idle,
        tail=_tail_steps(state.tail, new, first_value),
        nit=nit,
        stalled=stalled,
        status=first_status(tests),
        history=history,
    )


def _needs_periodic_check(solver: Solver, memory: Any) -> bool:
    """Whether the method keeps no matrix, so that its steps may stay far too short."""
    keeps_none = solver.method.hess_inv(memory) is None and not solver.method.needs_jacobian
    return keeps_none and solver.by_default and solver.hess_inv0 is None


def _updated_memory(solver: Solver, state: Descent, new: Point) -> Any:
    """The method's memory after the step to `new`."""
    line, old = state.line, state.point
    # An unknown that had no part in the step is hidden from the method.
    active = None if solver.box is None else line.direction == 0
    before = site_at(solver, old, active)
    after = site_at(solver, seen_from(old, new, solver.l1), active)
    sBs = -line.step * (line.step * line.slope0)
    if solver.box is not None:
        sBs = jnp.where(line.is_projected, 0, sBs)
    step = Step(new.x - old.x, after.grad - before.grad, sBs, before, after)
    return solver.method.learn(state.memory, step)


def _next_line(
    solver: Solver, memory: Any, point: Point, last: Trial, continues: Array
) -> lines.Line:
    direction, slope = descent_direction(solver, memory, point)
    # The step that would repeat the last decrease (Nocedal and Wright, 2006, equation 3.60).
    guess = jnp.where(continues, divide(2 * last.change, slope), 0)
    step = solver.method.first_trial(memory, guess)
    # If sᵀy ≤ 0, try at least twice the last α, since backtracking cannot lengthen a step.
    step = jnp.where(
        continues & (last.slope <= last.slope0), jnp.maximum(step, 2 * last.step), step
    )
    # A method with no idea of scale begins with a step as large as the unknowns.
    size = max_norm(point.x)
    step = when(
        ~(step > 0), lambda: divide(jnp.where(size > 0, size, 1), max_norm(direction)), step
    )
    return lines.open_line(point.x, direction, slope, step, solver.search, solver.box)


def _diverges(point: Point, radius: Array) -> Array:
    """Whether x or f has run off, with room left before either overflows."""
    largest, size = float(jnp.finfo(point.value.dtype).max), max_norm(point.x)
    # An f that stays positive may just have an unknown in tiny units.
    far = (size > DIVERGENCE * radius) & ((point.value < 0) | (size > largest**0.6))
    return far | (point.value < -(largest**0.8))


def _on_plateau(point: Point, eps: float) -> Array:
    effects = jnp.abs(point.x * point.grad)
    return (effects > 0) & (effects < eps * max_norm(effects))


def _tail_steps(count: Array, point: Point, first_value: Array) -> Array:
    """Count the steps on which f falls as `f₀·exp(−m·x)` does, whose `−gᵀx` is `f·log(f₀/f)`.

    Near a minimum of 0 that slope is far steeper, and near any other minimum it vanishes.
    """

    def counted() -> Array:
        ratio = -dot(point.grad, point.x) / (point.value * jnp.log(first_value / point.value))
        on_tail = (ratio > 0.25) & (ratio < 2)
        return jnp.where(point.value < 0, 0, count + on_tail.astype(np.int32))

    return when(lax.stop_gradient(point.value < TAIL_DEPTH * first_value), counted, count)
