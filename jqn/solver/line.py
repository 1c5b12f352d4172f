"""One line search in progress, with the safeguards that every search gets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import FALSE, ZERO, dot, epsilon, select
from jqn.searches import LineSearch, Trial
from jqn.solver.box import Box
from jqn.solver.constants import MAX_TRIALS
from jqn.solver.point import Point


class Line(NamedTuple):
    """The ray `x + step·direction`, and what its search has found."""

    direction: Array
    slope0: Array
    breakpoint: Array | None  # the step at which the ray first meets a bound
    step: Array  # the next to try; 0 evaluates x itself
    trials: Array
    best_step: Array  # of the lowest trial; 0 while none is below x
    best_change: Array
    search: Any

    def trial_point(self, x: Array, box: Box | None) -> Array:
        if box is None:
            return x + self.step * self.direction
        return box.follow(x, self.direction, self.step)

    @property
    def is_projected(self) -> Any:
        """Whether a bound stops some unknown at the current step."""
        return FALSE if self.breakpoint is None else self.step >= self.breakpoint

    @property
    def is_last_trial(self) -> Array:
        """Whether the search is over, so that any decrease is accepted."""
        return self.trials >= MAX_TRIALS


def open_line(
    x: Array, direction: Array, slope: Array, step: Array, search: LineSearch, box: Box | None
) -> Line:
    """The line from `x` whose first trial is `step`."""
    first = None if box is None else jnp.min(box.breakpoints(x, direction))
    zero = x.dtype.type(0)
    return Line(direction, slope, first, step, ZERO, zero, zero, search.init(slope))


def measure(
    line: Line, origin: Point, point: Point, box: Box | None, noise: Array, last_low: Array
) -> Trial:
    """`point` as the search sees it. No value over `last_low + noise` passes for rounding error."""
    if box is None:
        slope = dot(point.grad, line.direction)
        by_slopes = line.step * (line.slope0 + slope) / 2
    else:
        moving = line.step <= box.breakpoints(origin.x, line.direction)
        slope = dot(point.grad, jnp.where(moving, line.direction, 0))
        by_slopes = dot(origin.grad + point.grad, point.x - origin.x) / 2
    change = point.value - origin.value
    # An entry of the gradient that is not finite shows in the slope.
    finite = jnp.isfinite(change + slope)
    # Where rounding hides the change, the trapezoid rule on the slopes gives it. Armijo's test on
    # that estimate is the approximate Wolfe condition of Hager and Zhang (2005).
    hidden = (jnp.abs(change) <= noise) & (point.value <= last_low + noise)
    change = jnp.where(finite, jnp.where(hidden, by_slopes, change), 0)
    return Trial(line.step, change, jnp.where(finite, slope, 0), finite, line.slope0, noise)


def ends_projected_search(line: Line, trial: Trial, next_step: Array) -> Array:
    """A projected path has corners, where no test on the slope can hold. So any new low will do
    (Bertsekas, 1982), unless the path is still steep and the search wants to go further."""
    steep = (next_step > trial.step) & (trial.slope < 0.9 * trial.slope0)
    return line.is_projected & (trial.change < line.best_change) & ~steep


def after_rejection(
    line: Line, trial: Trial, step: Array, x: Array, out_of_budget: Array
) -> tuple[Line, Array]:
    """The line with `step` as its next trial, and whether the search has failed.

    A search that cannot go on, or is `out_of_budget`, returns to its lowest trial. That costs one
    evaluation, and saves carrying a second gradient.
    """
    best_step, best_change = select(
        trial.change < line.best_change,
        (trial.step, trial.change),
        (line.best_step, line.best_change),
    )
    found = best_step > 0
    move = jnp.minimum(jnp.abs(step - trial.step), step) * jnp.abs(line.direction)
    stuck = ~jnp.any(move > epsilon(x) * jnp.abs(x)) | ~jnp.isfinite(step)
    if line.breakpoint is not None:
        # The path may rise right after its first breakpoint, so go there without creeping up on it.
        retreat = (trial.step > line.breakpoint) & ~found
        retreat &= (step < line.breakpoint) | (line.trials >= 2) | stuck
        step, stuck = jnp.where(retreat, line.breakpoint, step), stuck & ~retreat
    trials = line.trials + 1
    over = stuck | (trials >= MAX_TRIALS) | (out_of_budget & found)
    step, trials = select(over, (best_step, ZERO + MAX_TRIALS), (step, trials))
    failed = line.is_last_trial | (over & ~found)
    return line._replace(
        step=step, trials=trials, best_step=best_step, best_change=best_change
    ), failed
