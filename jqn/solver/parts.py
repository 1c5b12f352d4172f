"""A problem together with the parts that solve it, and the state of a descent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree
from jqn.methods import Method
from jqn.searches import LineSearch
from jqn.solver.box import orthant_box
from jqn.solver.constants import MAX_TRIALS
from jqn.solver.progress import Limits, RunProgress, pytree


class Point(NamedTuple):
    """One evaluation. It has residuals and a Jacobian only for a method that `needs_jacobian`."""

    x: Array
    value: Array
    grad: Array
    aux: PyTree
    residuals: Array | None = None
    columns: Array | None = None  # of the Jacobian, as rows
    lengths: Array | None = None  # of those columns
    orthant: Array | None = None  # with an L1 penalty, the sign that each unknown has or will take

    def with_orthant(self, weights: Array) -> "Point":
        """From a gradient that has the L1 penalty's `w·sign x`, the orthant of steepest descent.

        An unknown at 0 leaves it only if its slope exceeds its weight. Otherwise its sign stays 0.
        """
        leaves = (self.x == 0) & (jnp.abs(self.grad) > weights)
        signs = jnp.where(leaves, -jnp.sign(self.grad), jnp.sign(self.x))
        return self._replace(grad=self.grad + jnp.where(leaves, weights * signs, 0), orthant=signs)

    def seen_from(self, origin: "Point", weights: Array | None) -> "Point":
        """With the gradient of the smooth problem in the orthant of `origin`."""
        if weights is None or origin.orthant is None or self.orthant is None:
            return self
        return self._replace(grad=self.grad + weights * (origin.orthant - self.orthant))


class Held(NamedTuple):
    """Residuals r₀. Where this `applies`, the gradient of a sum of squares is Jᵀr₀ and not Jᵀr."""

    residuals: Array
    applies: Array


class Oracle(NamedTuple):
    """The ways to ask about the objective at an x."""

    evaluate: Callable[[Array], Point]
    differentiate: Callable[[Array, Held | None], Point]  # without a Jacobian
    cheap_to_compile: bool  # whether its second derivative would be quick to compile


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
    longest: Array | None = None  # the step that `max_step` allows

    @property
    def is_projected(self) -> Any:
        """Whether a bound stops some unknown at the current step."""
        return np.False_ if self.breakpoint is None else self.step >= self.breakpoint

    @property
    def is_longest(self) -> Any:
        return np.False_ if self.longest is None else self.step >= self.longest

    def limited(self, step: Array) -> Array:
        return step if self.longest is None else jnp.minimum(step, self.longest)

    @property
    def is_last_trial(self) -> Array:
        """Whether the search is over, so that any decrease is accepted."""
        return self.trials >= MAX_TRIALS


@pytree
class Descent(RunProgress):
    """All that the inner loop carries. Each field costs time on every evaluation."""

    point: Point  # the best accepted
    line: Line  # its step gives the next x
    memory: Any  # the method's
    reset: Array  # whether the method is restarting, and so knows no curvature yet
    last_low: Array  # f when it last fell by more than its error

    @property
    def value(self) -> Array:
        return self.point.value

    @property
    def noise(self) -> Array:
        """The error of that value."""
        return self.relative_noise * jnp.abs(self.point.value)


@pytree
class Solver(Limits):
    """What stays the same throughout a run."""

    oracle: Oracle
    method: Method
    search: LineSearch
    relative: bool = False  # whether the tolerances are free of units, as in MINPACK
    l1: Array | None = None  # the weight of each unknown
    hess_inv0: Array | None = None
    precondition: Callable[[Array], Array] | None = None  # a pytree too

    def at(self, point: Point) -> "Solver":
        """With the box that holds for a step from `point`."""
        if self.l1 is None or point.orthant is None:
            return self
        return self._replace(box=orthant_box(point.orthant, self.l1, self.box))
