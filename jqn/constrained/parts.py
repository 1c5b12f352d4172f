"""A constrained problem as the solver sees it, and the state of its descent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import PyTree, divide, dot, max_norm, when
from jqn.solver.parts import Point
from jqn.solver.progress import Limits, RunProgress, pytree

# A run that stalls outside the constraints leaves f aside. It projects x onto them by the shortest
# steps. If that fails, or their linear models conflict, it minimises the violation.
OPTIMISING, PROJECTING, RESTORING = range(3)
# Restoration minimises this norm of the violations. It is smooth, and for two of them within 5% of
# the largest.
RESTORATION_NORM = 16
# In a constraint's terms, an unknown counts as at least this fraction of its extent, so that it can
# converge to 0. A larger fraction would let a far start loosen the constraints.
LEAST_SIZE = 1e-7


def restoration_norm(excess: Array, scale: Array) -> Array:
    """`scale` is near the largest entry of `excess`, and keeps the powers in range."""
    return scale * jnp.sum((excess / scale) ** RESTORATION_NORM) ** (1 / RESTORATION_NORM)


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

    def magnitudes(self, extent: Any = 0) -> Array:
        """Of the terms in each constraint, which set its rounding error and its unit."""
        sizes = jnp.maximum(jnp.abs(self.x), LEAST_SIZE * extent)
        return jnp.abs(self.values) + dot(jnp.abs(self.jacobian), sizes)

    def allowance(self, extent: Array, tolerance: float) -> Array:
        """The violation that each constraint may have. One that no unknown moves shows nothing of
        its terms, and borrows those of the others."""
        magnitudes, moved = self.magnitudes(extent), jnp.any(self.jacobian != 0, axis=1)
        return tolerance * jnp.where(moved, magnitudes, jnp.max(magnitudes))


class SQPStep(NamedTuple):
    """The subproblem's answer at a point."""

    direction: Array
    scaled: Array  # u, with `direction = factor·u`
    multipliers: Array  # λ in f + λᵀc, which is opposite in sign to Nocedal and Wright's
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


@pytree
class SQPDescent(RunProgress):
    """All that the inner loop carries."""

    point: Evaluation
    phase_point: Evaluation  # that point in the problem that the phase solves
    feasible: Array  # whether `point` meets the constraints within their allowance
    value: Array  # of the phase's Lagrangian there
    noise: Array  # its error
    best: Best
    memory: Array  # a factor L of the inverse of the Lagrangian's Hessian, which is `L·Lᵀ`
    unscaled: Array  # whether L is still a guess
    reset: Array  # whether L is guessed anew at the next point
    step: SQPStep
    length: Array  # α, in the trial point `x + α·direction + α²·L·correction`
    correction: Array  # the second-order correction, in the coordinates u
    forced: Array  # whether the trial is accepted if it is finite
    penalties: Array  # of the merit function, one for each constraint
    phase: Array
    weights: Array  # of the constraints in restoration
    restarts: Array  # of a stuck run in another phase, and after checks that gave no step
    checked: Array  # whether a check has measured the curvature in this phase

    def in_phase(self, point: Evaluation) -> Evaluation:
        """`point` as the phase sees it: a projection has no objective, and restoration has no
        constraints."""

        def without_f() -> Evaluation:
            excess, restores = self.weights * point.excess, self.phase == RESTORING
            norm = restoration_norm(excess, jnp.where(point.violation > 0, max_norm(excess), 1))
            grad = dot(
                self.weights * divide(excess, norm) ** (RESTORATION_NORM - 1), point.jacobian
            )
            return point._replace(
                value=jnp.where(restores, norm, 0),
                grad=jnp.where(restores, grad, 0),
                lower=jnp.where(restores, -jnp.inf, point.lower),
                upper=jnp.where(restores, jnp.inf, point.upper),
            )

        return when(self.phase != OPTIMISING, without_f, point)


class SQPOracle(NamedTuple):
    """The ways to ask about the objective and the constraints at an x."""

    evaluate: Callable[[Array], Evaluation]
    # From x, a weight w and a function φ of the constraints' values c, to `w·f + φ(c)` with its
    # gradient, and c.
    combination: Callable[[Array, Array, Callable[[Array], Array]], tuple[Point, Array]]
    cheap_to_compile: bool


@pytree
class SQPSolver(Limits):
    """What stays the same throughout a run."""

    oracle: SQPOracle

    @property
    def feasibility(self) -> float:
        """The violation that a success may have, as a fraction of a constraint's terms."""
        return max(32 * self.precision.eps, 1e-13)
