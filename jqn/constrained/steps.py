"""The step of SQP, its merit function, and the update of its Hessian.

The sections are those of Nocedal and Wright (2006).
"""

import jax
import jax.numpy as jnp
from jax import Array

from jqn.common.linalg import lengths_of
from jqn.common.numerics import divide, dot, epsilon, max_norm, norm, root
from jqn.constrained.parts import Descent, Evaluation, Solver, Step
from jqn.constrained.subproblem import solve_subproblem
from jqn.solver.box import Box
from jqn.solver.constants import NOISE_ULPS
from jqn.solver.direction import first_diagonal
from jqn.solver.rounding import relative_step

# Powell's damping keeps sᵀy at or above this fraction of sᵀBs (procedure 18.2).
LEAST_CURVATURE = 0.2


def first_factor(point: Evaluation, box: Box | None) -> Array:
    return jnp.diag(jnp.sqrt(first_diagonal(point.x, max_norm(point.x), point.grad, box)))


@jax.jit
def plan_step(
    point: Evaluation, factor: Array, penalties: Array, box: Box | None, extent: Array
) -> tuple[Step, Array]:
    """The solution of subproblem 18.11, and penalties for which it leads downhill.

    It is solved for u, with `d = factor·u`, and for rows of unit length. So the units of neither
    the unknowns nor the constraints matter.
    """
    m, rows = len(point.values), dot(point.jacobian, factor)
    values, lower, upper = point.values, point.lower, point.upper
    magnitudes = point.magnitudes(0 * point.x)
    if box is not None:
        rows, magnitudes = (
            jnp.concatenate([rows, factor]),
            jnp.concatenate([magnitudes, jnp.abs(point.x)]),
        )
        values, lower, upper = map(
            jnp.concatenate, ((values, point.x), (lower, box.lower), (upper, box.upper))
        )
    g, units = dot(point.grad, factor), divide(1, lengths_of(rows))
    below, above = (jnp.where(units > 0, (side - values) * units, 0) for side in (lower, upper))
    # A row turns elastic once its multiplier is so large that cancelling it costs half the digits.
    limit = max(epsilon(g) ** -0.5, 1e4) * (norm(g) + max_norm(point.excess * units[:m]))
    limits = jnp.where(units > 0, jnp.where(jnp.arange(len(rows)) < m, limit, jnp.inf), 0)
    errors = NOISE_ULPS * epsilon(g) * (magnitudes * units + norm(g))
    found = solve_subproblem(g, units[:, None] * rows, below, above, limits, errors)

    direction, multipliers = dot(factor, found.u), (found.multipliers * units)[:m]
    targets = jnp.where(found.targets == above, upper, lower)
    if box is not None:
        direction = jnp.where(found.active[m:], targets[m:] - point.x, direction)
    visible = jnp.abs(direction) > NOISE_ULPS * epsilon(g) * norm(g) * lengths_of(factor)
    tangent = found.u - dot(units * dot(rows, found.u), found.pseudo_inverse)
    elastic = jnp.any(jnp.abs(found.multipliers[:m]) > limit * 0.999)
    elastic |= jnp.any((units[:m] == 0) & (point.excess != 0))
    # Powell's (1978) rule: each at least its multiplier, and falling only halfway toward it.
    wanted = 1.1 * jnp.abs(multipliers)
    penalties = jnp.maximum(wanted, (penalties + wanted) / 2)
    after = point._replace(values=point.values + dot(point.jacobian, direction))
    left = jnp.where(elastic, jnp.abs(after.excess), 0)
    step = Step(
        direction=direction,
        scaled=found.u,
        multipliers=multipliers,
        active=found.active,
        targets=targets,
        pseudo_inverse=units[:, None] * found.pseudo_inverse,
        elastic=elastic,
        tangential=norm(tangent) > norm(found.u) / 10,
        slope=dot(point.grad, direction) + dot(penalties, left - jnp.abs(point.excess)),
        size=relative_step(jnp.where(visible, direction, 0), point.x, extent),
    )
    return step, penalties


def merit_change(old: Evaluation, new: Evaluation, penalties: Array) -> Array:
    """Of the ℓ₁ merit function 15.24, with a penalty for each constraint."""
    return new.value - old.value + dot(penalties, jnp.abs(new.excess) - jnp.abs(old.excess))


def merit_noise(solver: Solver, state: Descent, point: Evaluation) -> Array:
    """The rounding error of the merit function, with that which comes from rounding x."""
    of_f = jnp.abs(point.value) + dot(jnp.abs(point.grad), jnp.abs(point.x))
    of_constraints = dot(jnp.abs(state.step.multipliers), point.magnitudes(0 * state.extent))
    # At a minimum of 0 those terms vanish, and rounding x has an effect of the second order.
    vanished = solver.precision.least_noise**2 * jnp.abs(state.first_value - point.value)
    at_zero = jnp.where(jnp.abs(point.value) <= vanished, vanished, 0)
    return solver.precision.least_noise * (of_f + of_constraints) + at_zero


def second_order_correction(state: Descent, new: Evaluation) -> Array:
    """The change in u that returns from a whole step to the active constraints (section 15.6)."""
    step, m = state.step, len(new.values)
    return dot(
        jnp.where(step.active[:m], step.targets[:m] - new.values, 0), step.pseudo_inverse[:m]
    )


def updated_factor(state: Descent, old: Evaluation, new: Evaluation) -> Array:
    """Damped BFGS in product form (Brodlie, Gourlay and Greenstadt, 1973), which keeps `L·Lᵀ`
    positive definite in any precision. In the coordinates of u, the old Hessian is the identity."""
    factor, length = state.memory, state.length
    s = length * (state.step.scaled + length * state.correction)
    change = new.grad - old.grad + dot(state.step.multipliers, new.jacobian - old.jacobian)
    y = dot(change, factor)
    ss, sy = dot(s, s), dot(s, y)
    # After the first step, scale the initial inverse Hessian by sᵀBs/sᵀy.
    fit = jnp.where(
        state.unscaled & (sy > 0) & state.step.tangential, jnp.clip(divide(ss, sy), 1e-6, 1e2), 1
    )
    factor, s, y, ss = factor * root(fit), s / root(fit), y * root(fit), ss / fit
    weak = sy < LEAST_CURVATURE * ss
    theta = jnp.where(weak, divide((1 - LEAST_CURVATURE) * ss, ss - sy), 1)
    y, sy = theta * y + (1 - theta) * s, jnp.where(weak, LEAST_CURVATURE * ss, sy)
    update = jnp.outer(dot(factor, s), divide(s, root(ss) * root(sy)) - divide(y, sy))
    # Skip a damped update if the step is almost normal to the active constraints. They fix that
    # part of any step, so the update would only make L ill-conditioned.
    return factor + jnp.where(weak & ~state.step.tangential, 0, update)
