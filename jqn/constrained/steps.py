"""The step of SQP, its merit function, and the update of its Hessian.

The sections are those of Nocedal and Wright (2006).
"""

import jax
import jax.numpy as jnp
from jax import Array

from jqn.common.linalg import lengths_of
from jqn.common.numerics import divide, dot, epsilon, max_norm, norm, root
from jqn.constrained.parts import Evaluation, SQPDescent, SQPSolver, SQPStep
from jqn.constrained.subproblem import solve_subproblem
from jqn.solver.box import Box
from jqn.solver.constants import NOISE_ULPS
from jqn.solver.scales import first_step_sizes, relative_step

# Powell's damping keeps sᵀy at or above this fraction of sᵀBs (procedure 18.2).
LEAST_CURVATURE = 0.2


def sizes_of(point: Evaluation, box: Box | None) -> Array:
    """A size for each unknown. The constraints show its unit, even at a start of 0: its reach is
    the move that changes some constraint by all of that constraint's magnitude."""
    sizes, slopes = (
        first_step_sizes(point.x, point.grad, box),
        jnp.abs(point.jacobian),
    )
    gaps = jnp.minimum(jnp.abs(point.values - point.lower), jnp.abs(point.values - point.upper))
    magnitudes = jnp.maximum(point.magnitudes(), jnp.where(gaps < jnp.inf, gaps, 0))
    # A constraint on one unknown alone says nothing of its unit beside the others.
    weights = jnp.where(jnp.sum(slopes > 0, axis=1) > 1, divide(1, magnitudes), 0)
    reach = divide(1, jnp.max(weights[:, None] * slopes, axis=0) * sizes)
    # Where every reach is long, the sides are merely generous.
    reach /= jnp.maximum(jnp.min(jnp.where(reach > 0, reach, jnp.inf)), 1)
    most = jnp.where(point.x == 0, epsilon(sizes) ** -0.5, 1)
    differs = (reach > 0) & ((reach < 1 / 8) | (reach > 8))
    return sizes * jnp.where(differs, jnp.minimum(reach, most), 1)


def first_factor(sizes: Array, grad: Array) -> Array:
    """An L whose unconstrained step moves the unknowns by about their sizes."""
    length = norm(sizes * grad)
    return jnp.diag(sizes / jnp.sqrt(jnp.where(length > 0, length, 1)))


@jax.jit
def plan_step(
    point: Evaluation,
    factor: Array,
    penalties: Array,
    box: Box | None,
    extent: Array,
    allowance: Array,
    turn: Array,
) -> tuple[SQPStep, Array]:
    """The solution of subproblem 18.11, and penalties for which it leads downhill.

    It is solved for u, with `d = factor·u`, and for rows of unit length. So the units of neither
    the unknowns nor the constraints matter. The last step turned a row by the angle `turn`.
    """
    m, rows = len(point.values), dot(point.jacobian, factor)
    values, lower, upper = point.values, point.lower, point.upper
    magnitudes = point.magnitudes()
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
    # Gradients that are dependent on the feasible set are only nearly so off it. Meeting all such
    # equalities would pin x down, with huge multipliers.
    distance = max_norm(divide(point.excess, magnitudes[:m]))
    spread = jnp.clip(jnp.minimum(30 * distance, 3 * turn), 1e3 * epsilon(g), 0.05)
    found = solve_subproblem(g, units[:, None] * rows, below, above, limits, errors, spread)

    direction, multipliers = dot(factor, found.u), (found.multipliers * units)[:m]
    targets = jnp.where(found.targets == above, upper, lower)
    if box is not None:
        direction = jnp.where(found.active[m:], targets[m:] - point.x, direction)
    visible = jnp.abs(direction) > NOISE_ULPS * epsilon(g) * norm(g) * lengths_of(factor)
    tangent = found.u - dot(units * dot(rows, found.u), found.pseudo_inverse)
    elastic = jnp.any(jnp.abs(found.multipliers[:m]) > limit * 0.999)
    elastic |= jnp.any((units[:m] == 0) & (jnp.abs(point.excess) > allowance))
    # Powell's (1978) rule: each at least its multiplier, and falling only halfway toward it.
    wanted = 1.1 * jnp.abs(multipliers)
    penalties = jnp.maximum(wanted, (penalties + wanted) / 2)
    after = point._replace(values=point.values + dot(point.jacobian, direction))
    left = jnp.where(elastic, jnp.abs(after.excess), 0)
    step = SQPStep(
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


def restoration_weights(point: Evaluation, extent: Array) -> Array:
    """1 for constraints in like units. The others are brought within a factor of 16."""
    ranges = jnp.abs(point.excess) + dot(jnp.abs(point.jacobian), extent)
    ratios = divide(ranges, jnp.max(jnp.where(point.excess != 0, ranges, 0)))
    return jnp.where(ratios > 0, divide(jnp.clip(ratios, 1 / 8, 2), ratios), 1)


def turn_of(old: Evaluation, new: Evaluation, extent: Array) -> Array:
    """About the largest angle between a constraint's gradients at two points."""
    change, size = (
        dot(jnp.abs(rows), extent) for rows in (new.jacobian - old.jacobian, old.jacobian)
    )
    return jnp.max(divide(change, size))


def merit_change(old: Evaluation, new: Evaluation, penalties: Array) -> Array:
    """Of the ℓ₁ merit function 15.24, with a penalty for each constraint."""
    return new.value - old.value + dot(penalties, jnp.abs(new.excess) - jnp.abs(old.excess))


def merit_noise(solver: SQPSolver, point: Evaluation, multipliers: Array) -> Array:
    """The rounding error of the merit function, with that which comes from rounding x."""
    of_f = jnp.abs(point.value) + dot(jnp.abs(point.grad), jnp.abs(point.x))
    return solver.precision.least_noise * (of_f + dot(jnp.abs(multipliers), point.magnitudes()))


def second_order_correction(step: SQPStep, new: Evaluation) -> Array:
    """The change in u that returns from a whole step to the active constraints (section 15.6)."""
    m = len(new.values)
    return dot(
        jnp.where(step.active[:m], step.targets[:m] - new.values, 0), step.pseudo_inverse[:m]
    )


def updated_factor(state: SQPDescent, old: Evaluation, new: Evaluation) -> Array:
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
