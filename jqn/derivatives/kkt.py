"""Derivatives of a constrained solution, from the Karush–Kuhn–Tucker (KKT) conditions.

The Lagrangian's gradient is 0 in the free unknowns, and each active constraint is on its side.
Differentiating both gives one linear system for the changes in x and in the multipliers (Fiacco,
1976).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.lapack import one_at_a_time
from jqn.common.modes import dense_hessian
from jqn.common.numerics import PyTree, detach_unless, dot, full_precision, max_norm
from jqn.derivatives.curvature import hessian_eps
from jqn.derivatives.implicit import active_tangent, push
from jqn.derivatives.tangents import is_live, mask, nan_unless
from jqn.objective.function import Objective
from jqn.objective.lagrangian import lagrangian_gradient, lagrangian_mode, linearised_constraints
from jqn.results.status import is_success
from jqn.solver.box import Box

# Each round of Ruiz's (2001) scaling takes the root of every row's size, so few are needed.
SCALING_ROUNDS = 12


class KKTPoint(NamedTuple):
    x: Array
    value: Array
    grad: Array
    aux: PyTree
    multipliers: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach_kkt(
    objective: Objective, params: list[Array], box: Box | None, solution: KKTPoint, status: Array
) -> KKTPoint:
    """`solution`, as a differentiable function of `params`, which hold the sides, and of `box`."""
    return solution


@full_precision()
def _attach_jvp(objective: Objective, primals: Any, tangents: Any) -> tuple[KKTPoint, KKTPoint]:
    # Going through `attach_kkt` again gives the rule itself a derivative, to any order.
    solution, success = attach_kkt(objective, *primals), is_success(primals[3])
    params, x, multipliers = detach_unless(success, (primals[0], solution.x, solution.multipliers))
    params_dot = {k: mask(success, dot) for k, dot in enumerate(tangents[0]) if is_live(dot)}
    (_, lower, upper), jacobian = linearised_constraints(objective, x, params)
    active = (multipliers != 0) | (lower == upper)
    slopes = lax.stop_gradient(solution.grad + dot(multipliers, jacobian))
    free, bound_dot = active_tangent(primals[1], tangents[1], lax.stop_gradient(x), slopes)
    bound_dot = mask(success, bound_dot)

    def gradient(x: Array, params: list[Array]) -> Array:
        return lagrangian_gradient(objective, x, params, multipliers)

    def gaps(x: Array, params: list[Array]) -> Array:
        values, lower, upper = objective.constraints(x, params)
        return jnp.where(active, values - jnp.where(multipliers > 0, upper, lower), 0)

    def tangent_of(part: Callable[..., PyTree], x_dot: Array) -> PyTree:
        return push(objective, part, x, params, x_dot, params_dot)

    mode = lagrangian_mode(objective, x, params)
    hessian = dense_hessian(lambda x: gradient(x, params), x, mode)
    matrix = jnp.block([[hessian, jacobian.T], [jacobian, jnp.zeros(2 * active.shape, x.dtype)]])
    kept = jnp.concatenate([free, active]) & success
    matrix = jnp.where(kept[:, None] & kept[None, :], matrix, 0)
    solve, positive = _factor(lax.stop_gradient(matrix), x.size, hessian_eps(objective, x, params))
    # That inertia means a positive curvature along the active constraints (Gould, 1985).
    regular = success & (positive == jnp.sum(free))

    gaps_dot = tangent_of(gaps, bound_dot)
    kept &= regular
    changes = lax.custom_linear_solve(
        lambda v: jnp.where(kept, dot(matrix, mask(kept, v)), v),
        mask(kept, -jnp.concatenate([tangent_of(gradient, bound_dot), gaps_dot])),
        lambda _, b: jnp.where(kept, solve(mask(kept, b)), b),
        symmetric=True,
    )
    free_dot, multipliers_dot = jnp.split(mask(kept, changes), [x.size])
    x_dot = bound_dot + free_dot

    # By the envelope theorem, the value changes as the Lagrangian does.
    value_dot = tangent_of(objective.value, bound_dot) + dot(multipliers, gaps_dot)
    nan_if_unsound = functools.partial(
        nan_unless, list(filter(is_live, jax.tree.leaves(tangents[:2])))
    )
    return solution, KKTPoint(
        x=nan_if_unsound(regular, x_dot),
        value=nan_if_unsound(success, value_dot),
        grad=nan_if_unsound(regular, tangent_of(objective.gradient, x_dot)),
        aux=jax.tree.map(
            functools.partial(nan_if_unsound, regular), tangent_of(objective.aux, x_dot)
        ),
        multipliers=nan_if_unsound(regular, multipliers_dot),
    )


attach_kkt.defjvp(_attach_jvp, symbolic_zeros=True)


def _factor(matrix: Array, n: int, eps: float) -> tuple[Callable[[Array], Array], Array]:
    """A way to solve with a symmetric matrix, and the count of its positive eigenvalues.

    Dependent constraints make it singular. The solution is then that of least norm, or NaN if
    there is none, as when only one of two equal equalities moves in forward mode.
    """

    def rescale(_: Array, scale: Array) -> Array:
        # Multiplying f by a number scales the Hessian's block alone, which this undoes.
        curvature = jnp.max(scale[:n, None] * jnp.abs(matrix[:n, :n]) * scale[None, :n])
        shift = lax.rsqrt(jnp.where(curvature > 0, curvature, 1))
        scale = jnp.concatenate([scale[:n] * shift, scale[n:] / shift])
        largest = scale * jnp.max(jnp.abs(matrix) * scale[None, :], axis=1)
        return scale * lax.rsqrt(jnp.where(largest > 0, largest, 1))

    scale = lax.fori_loop(0, SCALING_ROUNDS, rescale, jnp.ones_like(matrix[0]))
    scaled = scale[:, None] * matrix * scale[None, :]
    values, axes = one_at_a_time(jnp.linalg.eigh)(scaled)
    rounding = 4 * len(matrix) ** 0.5 * eps * max_norm(values)
    inverses = jnp.where(jnp.abs(values) > rounding, 1 / values, 0)

    def solve(b: Array) -> Array:
        b = scale * b
        found = dot(axes, inverses * dot(b, axes))
        found += dot(axes, inverses * dot(b - dot(scaled, found), axes))
        consistent = max_norm(b - dot(scaled, found)) <= max(eps ** (1 / 3), 1e-4) * max_norm(b)
        return jnp.where(consistent, scale * found, jnp.nan)

    return solve, jnp.sum(values > rounding)
