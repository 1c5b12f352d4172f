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

from jqn.common.linalg import equilibrated
from jqn.common.modes import dense_hessian
from jqn.common.numerics import PyTree, detach_unless, dot, full_precision, max_norm
from jqn.derivatives.curvature import hessian_eps
from jqn.derivatives.hessian import Inverse, Operator, Stationary, invert
from jqn.derivatives.implicit import active_tangent, arbitrary_change, push
from jqn.derivatives.tangents import is_live, mask, nan_unless
from jqn.objective.function import Objective
from jqn.objective.lagrangian import lagrangian_gradient, lagrangian_mode, linearised_constraints
from jqn.results.status import is_success
from jqn.solver.box import Box
from jqn.solver.face import reduce_variables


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

    gaps_dot = tangent_of(gaps, bound_dot)

    def sample() -> tuple[Array, Array]:
        dots = {k: arbitrary_change(lax.stop_gradient(params[k])) for k in params_dot}
        return push(objective, lambda *v: (gradient(*v), gaps(*v)), x, params, None, dots)

    mode, eps = lagrangian_mode(objective, x, params), hessian_eps(objective, x, params)
    hessian = dense_hessian(lambda x: gradient(x, params), x, mode)
    fixed_x, fixed_params = lax.stop_gradient((x, params))
    point = Stationary(
        functools.partial(
            lagrangian_gradient,
            objective,
            params=fixed_params,
            multipliers=lax.stop_gradient(multipliers),
        ),
        fixed_x,
        free & success,
        (lambda x: x) if primals[1] is None else lax.stop_gradient(primals[1]).project,
        mode,
        eps,
    )
    inverse = _by_null_space(
        point, *lax.stop_gradient((hessian, jacobian)), active, lambda: lax.stop_gradient(sample())
    )
    regular = success & inverse.sound
    kept = jnp.concatenate([free, active]) & regular
    matrix = jnp.block([[hessian, jacobian.T], [jacobian, jnp.zeros(2 * active.shape, x.dtype)]])
    matrix = jnp.where(kept[:, None] & kept[None, :], matrix, 0)
    changes = lax.custom_linear_solve(
        lambda v: jnp.where(kept, dot(matrix, mask(kept, v)), v),
        mask(kept, -jnp.concatenate([tangent_of(gradient, bound_dot), gaps_dot])),
        lambda _, b: jnp.where(kept, inverse.solve(mask(kept, b)), b),
        lambda _, b: jnp.where(kept, inverse.solve_transposed(mask(kept, b)), b),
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


def _by_null_space(
    point: Stationary, hessian: Array, jacobian: Array, active: Array, sample: Callable[[], Any]
) -> Inverse:
    """Solve the KKT system by the null-space method (Nocedal and Wright, 2006, section 16.2). So
    the curvature along the active constraints gets the analysis of an unconstrained minimum.

    Dependent constraints that do not move together give NaN. `sample` gives some right side.
    """
    (m, n), x = jacobian.shape, point.x
    rows = jnp.where(active[:, None], jacobian, 0)
    blocks = [[jnp.zeros((n, n), x.dtype), rows.T], [rows, jnp.zeros((m, m), x.dtype)]]
    sizes, held = equilibrated(jnp.block(blocks))[:n], jnp.concatenate([active, ~point.free])
    face, _, weights = reduce_variables(rows, sizes, held, jnp.zeros(m + n, jnp.int32))
    at = face.coordinates(x)
    reduced = point._replace(
        gradient=lambda z: face.slopes(point.gradient(point.project(x + face.move(z - at)))),
        x=at,
        free=face.free,
        project=lambda z: z,
    )

    def across(of_x: Array, of_rows: Array) -> tuple[Array, Array]:
        """A move that meets the constraints' rows, and the right side that is left along them."""
        move = dot(dot(weights, of_rows), face.basis)
        return move, face.slopes(of_x - dot(hessian, move))

    def solve(along: Operator, b: Array) -> Array:
        move, rest = across(b[:n], b[n:])
        terms = dot(jnp.abs(rows), sizes) * max_norm(move / sizes) + jnp.abs(b[n:])
        consistent = jnp.all(jnp.abs(dot(rows, move) - b[n:]) <= point.tolerance * terms)
        move += face.move(along(rest))
        multipliers = dot(dot(face.basis, b[:n] - dot(hessian, move)), weights)
        return jnp.where(consistent, jnp.concatenate([move, multipliers]), jnp.nan)

    forward, reverse, sound = invert(reduced, lambda: across(*sample())[1])
    return Inverse(functools.partial(solve, forward), functools.partial(solve, reverse), sound)
