"""One line search in progress, with the safeguards that every search gets."""

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import ZERO, divide, dot, epsilon, select
from jqn.searches import Trial
from jqn.solver.box import Box, longest_step
from jqn.solver.constants import MAX_TRIALS
from jqn.solver.parts import Descent, Line, Point, Solver


def open_line(solver: Solver, x: Array, direction: Array, slope: Array, step: Array) -> Line:
    """The line from `x` whose first trial is `step`."""
    first = None if solver.box is None else jnp.min(solver.box.breakpoints(x, direction))
    longest = None if solver.max_step is None else longest_step(solver.max_step, x, direction)
    zero = x.dtype.type(0)
    line = Line(direction, slope, first, step, ZERO, zero, zero, solver.search.init(slope), longest)
    # A step of 0 stays so, even where the direction is NaN.
    return line if longest is None else line._replace(step=jnp.fmin(step, longest))


def trial_point(line: Line, x: Array, box: Box | None) -> Array:
    if box is None:
        return x + line.step * line.direction
    return box.follow(x, line.direction, line.step)


def after_short_trial(line: Line, trial: Trial, fraction: float) -> Line:
    """After a trial of that `fraction` of the step: the whole, or Newton's step if shorter."""
    shrinkage = divide(trial.slope0 - trial.slope, trial.slope0)
    # The margin keeps rounding from spoiling a step that is Newton's already.
    return line._replace(
        step=line.limited(line.step / jnp.where(shrinkage > 1.01 * fraction, shrinkage, fraction))
    )


def slopes(line: Line, origin: Point, point: Point, box: Box | None) -> tuple[Array, Array | None]:
    """At `point`, the slope along the path; and on a projected one, the trapezoid rule's change."""
    if box is None:
        return dot(point.grad, line.direction), None
    moving = line.step <= box.breakpoints(origin.x, line.direction)
    trapezoids = (origin.grad + point.grad) * (point.x - origin.x) / 2
    return dot(point.grad, jnp.where(moving, line.direction, 0)), jnp.sum(trapezoids)


def as_trial(state: Descent, value: Array, slope: Array, by_slopes: Array | None) -> Trial:
    """An evaluation as the search sees it."""
    line, change, noise = state.line, value - state.value, state.noise
    if by_slopes is None:
        by_slopes = line.step * (line.slope0 + slope) / 2
    # An entry of the gradient that is not finite shows in the slope.
    finite = jnp.isfinite(change + slope)
    # Where rounding hides the change, the trapezoid rule on the slopes gives it. Armijo's test on
    # that estimate is the approximate Wolfe condition of Hager and Zhang (2005). The second test
    # keeps such steps from adding up to a visible rise.
    hidden = (jnp.abs(change) <= noise) & (value <= state.last_low + noise)
    change = jnp.where(finite, jnp.where(hidden, by_slopes, change), 0)
    return Trial(line.step, change, jnp.where(finite, slope, 0), finite, line.slope0, noise)


def ends_projected_search(line: Line, trial: Trial) -> Array:
    """A projected path has corners, where no test on the slope can hold. So any new low will do
    (Bertsekas, 1982), unless the path is still steep."""
    steep = trial.slope < 0.9 * trial.slope0
    return line.is_projected & (trial.change < line.best_change) & ~steep


def ends_limited_search(line: Line, trial: Trial) -> Array:
    """A new low at the longest step will do, if f still falls there."""
    return line.is_longest & (trial.change < line.best_change) & (trial.slope < 0)


def after_rejection(line: Line, trial: Trial, step: Array, x: Array, out_of_budget: Array) -> Line:
    """The line with `step` as its next trial.

    A search that cannot go on, or is `out_of_budget`, returns to its lowest trial. That costs one
    evaluation, and saves carrying a second gradient. If none was below x, that step is 0.
    """
    best_step, best_change = select(
        trial.change < line.best_change,
        (trial.step, trial.change),
        (line.best_step, line.best_change),
    )
    found, step = best_step > 0, line.limited(step)
    # The least change in the step that moves some unknown.
    least = jnp.min(
        jnp.where(line.direction == 0, jnp.inf, epsilon(x) * jnp.abs(x / line.direction))
    )
    stuck = ~(jnp.minimum(jnp.abs(step - trial.step), step) > least) | (step == jnp.inf)
    if line.breakpoint is not None:
        # The path may rise right after its first breakpoint, so go there without creeping up on it.
        retreat = (trial.step > line.breakpoint) & ~found
        retreat &= (step < line.breakpoint) | (line.trials >= 2) | stuck
        step, stuck = jnp.where(retreat, line.breakpoint, step), stuck & ~retreat
    over = stuck | (line.trials + 1 >= MAX_TRIALS) | (out_of_budget & found)
    step = jnp.where(over, best_step, step)
    return line._replace(step=step, best_step=best_step, best_change=best_change)


def counted(line: Line) -> Line:
    """With one more trial behind it. A return to the lowest is the last."""
    return line._replace(trials=jnp.where(line.step == line.best_step, MAX_TRIALS, line.trials + 1))
