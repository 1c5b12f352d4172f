"""One line search in progress, with the safety net that every search gets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import dot, epsilon
from jqn.searches import LineSearch, Trial
from jqn.solver.box import Box
from jqn.solver.point import Point

# Enough halvings to cross the 52 bits of a float64.
MAX_TRIALS = 60


class Line(NamedTuple):
    """The ray `x + step·direction`, and what its search has found."""

    direction: Array
    slope0: Array
    reach: Array  # the largest entry of the direction, relative to the size of its unknown
    wall: Array | None  # the step at which the ray first meets a bound
    step: Array  # the next to try
    trials: Array
    best_step: Array  # of the lowest trial; 0 while none is below the origin
    best_change: Array
    search: Any

    def trial_point(self, x: Array, box: Box | None) -> Array:
        if box is None:
            return x + self.step * self.direction
        return box.follow(x, self.direction, self.step)

    def along(self, other: "Line") -> "Line":
        """The ray of `other`, for a probe, which has no use for what a search has found."""
        return other._replace(
            best_step=self.best_step, best_change=self.best_change, search=self.search
        )

    def is_bent(self) -> Array | bool:
        """Whether a bound stops some unknown at the current step."""
        return False if self.wall is None else self.step >= self.wall


def open_line(
    x: Array,
    direction: Array,
    slope: Array,
    reach: Array,
    step: Array,
    search: LineSearch,
    box: Box | None,
) -> Line:
    """The line from `x` whose first trial is `step`."""
    wall = None if box is None else jnp.min(box.distances(x, direction))
    zero = jnp.zeros_like(slope)
    return Line(direction, slope, reach, wall, step, jnp.int32(0), zero, zero, search.init(slope))


class Verdict(NamedTuple):
    """What became of a trial."""

    accept: Array
    gave_up: Array  # the search ended without meeting its conditions, accepted or not


def measure(
    line: Line, origin: Point, point: Point, box: Box | None, noise: Array, ceiling: Array
) -> Trial:
    """`point` as the search sees it. No value above `ceiling` passes for rounding error."""
    if box is None:
        slope = dot(point.grad, line.direction)
        by_slopes = line.step * (line.slope0 + slope) / 2
    else:
        moving = line.step <= box.distances(origin.x, line.direction)
        slope = dot(point.grad, jnp.where(moving, line.direction, 0))
        by_slopes = dot(origin.grad + point.grad, point.x - origin.x) / 2
    change = point.value - origin.value
    # Any entry of the gradient that is not finite shows in the slope.
    finite = jnp.isfinite(change) & jnp.isfinite(slope)
    # On this estimate Armijo's test is Hager and Zhang's, so every search has theirs.
    hidden = (jnp.abs(change) <= noise) & (point.value <= ceiling)
    change = jnp.where(finite, jnp.where(hidden, by_slopes, change), 0)
    return Trial(line.step, change, jnp.where(finite, slope, 0), finite, line.slope0, noise)


def judge(line: Line, trial: Trial, search: LineSearch, hurry: Array) -> tuple[Verdict, Line]:
    """Ask the search. If it is stuck, or in a `hurry`, settle for the lowest trial."""
    accept, step, state = search.judge(line.search, trial)
    step = jnp.asarray(step, trial.step.dtype)
    lowest = trial.change < line.best_change
    best_step = jnp.where(lowest, trial.step, line.best_step)
    best_change = jnp.where(lowest, trial.change, line.best_change)
    found = best_step > 0

    move = jnp.minimum(jnp.abs(step - trial.step), step) * line.reach
    stuck = ~(move > epsilon(step)) | ~jnp.isfinite(step)
    if line.wall is not None:
        # A bent path has corners, where no test on the slope can hold: any fall will do,
        # unless the path is still steep.
        steep = (step > trial.step) & (trial.slope < 0.9 * trial.slope0)
        accept |= line.is_bent() & lowest & ~steep
        # The path may rise right after the first bound, so do not creep up on it.
        retreat = (
            (trial.step > line.wall) & ~found & ((step < line.wall) | (line.trials >= 2) | stuck)
        )
        step, stuck = jnp.where(retreat, line.wall, step), stuck & ~retreat

    over = ~accept & (stuck | (line.trials >= MAX_TRIALS) | (hurry & found))
    settle = over & (trial.change < 0) & (trial.change <= best_change + trial.noise)
    # Returning to the lowest trial costs one evaluation, and saves carrying its gradient.
    go_back = over & ~settle & found & (line.trials <= MAX_TRIALS)
    line = line._replace(
        step=jnp.where(over, best_step, step),
        trials=jnp.where(go_back, MAX_TRIALS + 1, line.trials + 1),
        best_step=best_step,
        best_change=best_change,
        search=state,
    )
    return Verdict(accept | settle, over & ~go_back), line
