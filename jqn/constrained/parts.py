"""A constrained problem as the solver sees it, and the state of a run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree, divide, dot, max_norm, select
from jqn.results.history import History
from jqn.results.status import Status
from jqn.solver.box import Box
from jqn.solver.constants import TYPICAL_FRACTION
from jqn.solver.rounding import Precision

# Restoration minimises this norm of the violations. It is smooth, and for two of them within 5% of
# the largest.
RESTORATION_NORM = 16


class Evaluation(NamedTuple):
    """The objective and the constraints `lower ≤ values ≤ upper`, at one x."""

    x: Array
    value: Array
    grad: Array
    aux: PyTree
    values: Array
    lower: Array
    upper: Array
    jacobian: Array

    @property
    def excess(self) -> Array:
        """How far each constraint is above its upper side, or if negative below its lower."""
        return self.values - jnp.minimum(jnp.maximum(self.values, self.lower), self.upper)

    @property
    def violation(self) -> Array:
        return max_norm(self.excess)

    def magnitudes(self, extent: Array) -> Array:
        """Of the terms in each constraint, which set its rounding error and its unit."""
        typical = jnp.maximum(jnp.abs(self.x), TYPICAL_FRACTION * extent)
        return jnp.abs(self.values) + dot(jnp.abs(self.jacobian), typical)

    def is_feasible(self, extent: Array, tolerance: float) -> Array:
        return jnp.all(jnp.abs(self.excess) <= tolerance * self.magnitudes(extent))

    def in_phase(self, restoring: Array) -> "Evaluation":
        """While feasibility is being restored, the violation is minimised without constraints."""
        ratios = divide(self.excess, self.violation)
        norm = jnp.sum(ratios**RESTORATION_NORM) ** (1 / RESTORATION_NORM)
        grad = dot(divide(ratios, norm) ** (RESTORATION_NORM - 1), self.jacobian)
        far = jnp.full_like(self.lower, jnp.inf)
        free = self._replace(value=norm * self.violation, grad=grad, lower=-far, upper=far)
        return select(restoring, free, self)


class Step(NamedTuple):
    """The subproblem's answer at a point."""

    direction: Array
    scaled: Array  # u, with `direction = factor·u`
    multipliers: Array  # of the constraints
    active: Array  # of the constraints, and then of the bounds
    targets: Array  # the side on which each of those lies
    pseudo_inverse: Array  # row i is the Δu that raises active constraint i by 1, and no other
    elastic: Array  # whether the linearised constraints could not be met
    tangential: Array  # whether over a tenth of it runs along the active constraints
    slope: Array  # of the merit function
    size: Array  # relative to the typical x, leaving out what is rounding error


class Best(NamedTuple):
    """The feasible iterate with the least f, or while there is none, the least violating."""

    x: Array
    value: Array
    grad: Array
    aux: PyTree
    multipliers: Array
    violation: Array
    feasible: Array


class Descent(NamedTuple):
    """All that the inner loop carries."""

    point: Evaluation
    best: Best
    memory: Array  # a factor L of the inverse of the Lagrangian's Hessian, which is `L·Lᵀ`
    unscaled: Array  # whether L is still a guess
    step: Step
    length: Array  # α, in the trial point `x + α·direction + α²·L·correction`
    correction: Array  # the second-order correction, in the coordinates u
    forced: Array  # whether the trial is accepted if it is finite
    penalties: Array  # of the merit function, one for each constraint
    restoring: Array
    verified: Array  # whether a check has measured the curvature close by
    extent: Array  # the largest size that each unknown has had
    radius: Array  # 1 + ‖x₀‖₁
    first_value: Array  # of this phase
    idle: Array  # accepted steps without progress
    nit: Array
    nfev: Array
    stalled: Array
    status: Array
    history: History | None

    @property
    def running(self) -> Array:
        return self.status == np.int32(Status.RUNNING)

    @property
    def descending(self) -> Array:
        return self.running & ~self.stalled


class Solver(NamedTuple):
    """What stays the same throughout a run."""

    evaluate: Callable[[Array], Evaluation]
    # From x and the weights of f and of each constraint, to the product by their sum's Hessian.
    # It gives None where differences of gradients must stand in for that.
    hessian_operator: Callable[[Array, Array, Array], Callable[[Array], Array] | None]
    precision: Precision
    box: Box | None
    maxiter: Any
    maxfev: Any
    gtol: Array | None = None
    xtol: Array | None = None
    ftol: Array | None = None
    verify: bool = True
    history: int = 0
    watch: Callable[[Array, Descent], Array] | None = None

    @property
    def tight(self) -> float:
        """The relative violation to aim at. 10⁻¹³ leaves 10⁻⁶ in a sum of terms as large as 10⁷."""
        return max(8 * self.precision.eps, 1e-13)

    @property
    def loose(self) -> float:
        """The most that a success may have, where rounding allows no less."""
        return max(32 * self.precision.eps, 1e-11)

    @property
    def checked_within(self) -> float:
        """The curvature is checked once a relative step is this short."""
        return 100 * self.precision.near if self.precision.eps < 1e-10 else 10 * self.precision.near
