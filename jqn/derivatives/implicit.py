"""Derivatives of a solution by the implicit function theorem, whatever solver found it.

The gradient is 0 in the free unknowns, so `ẋ = −(∇²f)⁻¹·∂g/∂p·ṗ` there. An unknown in the
active set moves with its bound (Fiacco, 1976).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import PyTree, detach_unless, full_precision, irregular
from jqn.derivatives.curvature import hessian_eps
from jqn.derivatives.hessian import Stationary, invert
from jqn.derivatives.tangents import is_live, mask, nan_unless, tangent_along
from jqn.objective.function import Objective
from jqn.results.status import is_success
from jqn.solver.box import Box
from jqn.solver.parts import Point


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(
    objective: Objective, params: list[Array], box: Box | None, point: Point, status: Array
) -> Point:
    """`point`, which minimises `objective`, as a differentiable function of `params` and `box`."""
    return point


@full_precision()
def _attach_jvp(objective: Objective, primals: Any, tangents: Any) -> tuple[Point, Point]:
    # Going through `attach` again gives the rule itself a derivative, to any order.
    point = attach(objective, *primals)
    params, box, _, status = primals
    success = is_success(status)
    params, box, x = detach_unless(success, (params, box, point.x))
    moving = [k for k, tangent in enumerate(tangents[0]) if is_live(tangent)]
    live = [tangent for tangent in jax.tree.leaves(tangents[:2]) if is_live(tangent)]
    params_dot = {k: mask(success, tangents[0][k]) for k in moving}
    free, active_dot = active_tangent(box, tangents[1], point.x, point.grad)
    active_dot = mask(success, active_dot)

    fixed_params, fixed_box, fixed_x = lax.stop_gradient((params, box, x))
    fixed = Stationary(
        lambda x: objective(x, fixed_params).grad,
        fixed_x,
        free & success,
        (lambda x: x) if fixed_box is None else fixed_box.project,
        objective.hessian_mode(fixed_x, fixed_params),
        hessian_eps(objective, fixed_x, fixed_params),
    )

    def sample_rhs() -> Array:
        dots = {k: arbitrary_change(fixed_params[k]) for k in moving}
        bounds_move = any(map(is_live, jax.tree.leaves(tangents[1])))
        x_dot = mask(~free, arbitrary_change(fixed_x)) if bounds_move else None
        return mask(
            fixed.free, push(objective, objective.gradient, fixed_x, fixed_params, x_dot, dots)
        )

    inverse = invert(fixed, sample_rhs)
    regular = success & inverse.sound

    def tangent_of(part: Callable[..., PyTree], x_dot: Array | None) -> PyTree:
        return push(objective, part, x, params, x_dot, params_dot)

    bound_dot = None if box is None else active_dot
    moved = fixed._replace(gradient=lambda x: objective(x, params).grad, x=x, free=free & regular)
    free_dot = lax.custom_linear_solve(
        moved.product(),
        mask(moved.free, -tangent_of(objective.gradient, bound_dot)),
        lambda _, b: jnp.where(regular, inverse.solve(b), b),
        lambda _, b: jnp.where(regular, inverse.solve_transposed(b), b),
        symmetric=True,
    )
    x_dot = active_dot + mask(moved.free, free_dot)

    nan_if_unsound = functools.partial(nan_unless, live)
    return point, Point(
        x=nan_if_unsound(regular, x_dot),
        # The envelope theorem needs no Hessian, so this holds where that is singular too.
        value=nan_if_unsound(success, tangent_of(objective.value, bound_dot)),
        grad=nan_if_unsound(
            regular,
            jnp.zeros_like(x)
            if box is None
            else mask(~free, tangent_of(objective.gradient, x_dot)),
        ),
        aux=jax.tree.map(
            functools.partial(nan_if_unsound, regular), tangent_of(objective.aux, x_dot)
        ),
    )


attach.defjvp(_attach_jvp, symbolic_zeros=True)


def push(
    objective: Objective,
    part: Callable[[Array, list[Array]], PyTree],
    x: Array,
    params: list[Array],
    x_dot: Array | None,
    params_dot: dict[int, Array],
) -> PyTree:
    """The tangent of one `part` of the objective, such as its value. Each may need another mode."""
    dots = params_dot if x_dot is None else params_dot | {len(params): x_dot}
    return tangent_along(
        lambda inputs: part(inputs[-1], inputs[:-1]), [*params, x], dots, objective.may_lack_a_mode
    )


def arbitrary_change(param: Array) -> Array:
    weights = irregular(jnp.real(param)).reshape(param.shape)
    return jnp.where(param == 0, 1, param) * weights


def active_tangent(box: Box | None, box_dot: PyTree, x: Array, grad: Array) -> tuple[Array, Array]:
    """Which unknowns are free, and how the others move."""
    if box is None:
        return jnp.ones(x.shape, bool), jnp.zeros_like(x)
    active = box.active_set(x, grad)
    lower_dot, upper_dot = (v if is_live(v) else jnp.zeros_like(x) for v in box_dot)
    return ~active, mask(active, jnp.where(grad >= 0, lower_dot, upper_dot))
