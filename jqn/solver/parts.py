"""A problem together with the parts that solve it, and the state of a descent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree
from jqn.methods import Method
from jqn.results.history import History
from jqn.results.status import Status
from jqn.searches import LineSearch
from jqn.solver.box import Box, orthant_box
from jqn.solver.constants import MAX_TRIALS
from jqn.solver.rounding import Precision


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


class Oracle(NamedTuple):
    """The ways to ask about the objective at an x."""

    evaluate: Callable[[Array], Point]
    # The value and gradient alone. Given residuals r₀, the gradient is Jᵀr₀ in place of Jᵀr.
    differentiate: Callable[[Array, Array | None], Point]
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

    @property
    def is_projected(self) -> Any:
        """Whether a bound stops some unknown at the current step."""
        return np.False_ if self.breakpoint is None else self.step >= self.breakpoint

    @property
    def is_last_trial(self) -> Array:
        """Whether the search is over, so that any decrease is accepted."""
        return self.trials >= MAX_TRIALS


class Descent(NamedTuple):
    """All that the inner loop carries. Each field costs time on every evaluation."""

    point: Point  # the best accepted
    line: Line  # its step gives the next x
    memory: Any  # the method's
    reset: Array  # whether the method is restarting, and so knows no curvature yet
    extent: Array  # the largest size that each unknown has had
    radius: Array  # 1 + ‖x₀‖₁
    start_sensitivity: Array  # |x·g| over its largest entry, at the start
    relative_noise: Array  # the relative error of f
    start_value: Array  # of the run
    descent_start_value: Array  # of this descent
    last_low: Array  # f when it last fell by more than its error
    idle: Array  # accepted steps since then
    tail: Array | None  # accepted steps down an exponential tail, which only a check needs
    nit: Array
    nfev: Array
    stalled: Array
    status: Array
    history: History | None

    @property
    def value(self) -> Array:
        return self.point.value

    @property
    def noise(self) -> Array:
        """The error of that value."""
        return self.relative_noise * jnp.abs(self.point.value)

    @property
    def running(self) -> Array:
        return self.status == np.int32(Status.RUNNING)

    @property
    def descending(self) -> Array:
        return self.running & ~self.stalled

    @property
    def is_due(self) -> Array:
        """Whether the run waits for a check."""
        return self.running & self.stalled


class Solver(NamedTuple):
    """What stays the same throughout a run."""

    oracle: Oracle
    precision: Precision
    method: Method
    search: LineSearch
    maxiter: Any
    maxfev: Any
    gtol: Array | None = None
    xtol: Array | None = None
    ftol: Array | None = None
    relative: bool = False  # whether those three are free of units, as in MINPACK
    absolute_ftol: bool = False  # whether `ftol` bounds |Δf| itself, as in jax.scipy
    verify: bool = True  # whether a stall is checked, or simply fails
    box: Box | None = None
    l1: Array | None = None  # the weight of each unknown
    hess_inv0: Array | None = None
    history: int = 0
    keep_state: bool = False
    warm: bool = False  # whether the method may begin with an earlier run's memory
    # Told whether there is a new iterate, and the state; answers whether to stop.
    watch: Callable[[Array, Descent], Array] | None = None

    def at(self, point: Point) -> "Solver":
        """With the box that holds for a step from `point`."""
        if self.l1 is None or point.orthant is None:
            return self
        return self._replace(box=orthant_box(point.orthant, self.l1, self.box))

    @property
    def by_default(self) -> bool:
        """Whether no tolerance was given."""
        return self.gtol is None and self.xtol is None and self.ftol is None
