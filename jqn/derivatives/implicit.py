"""Derivatives of a solution by the implicit function theorem, whatever solver found it.

The gradient is 0 in the free unknowns, so `ẋ = −(∇²f)⁻¹·∂g/∂p·ṗ` there. An unknown that a
bound holds moves with that bound.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jqn.common.numerics import PyTree, detach_unless
from jqn.derivatives.hessian import hessian_product, invert
from jqn.derivatives.loops import reversible_jvp
from jqn.inputs.objective import Objective
from jqn.results.status import is_success
from jqn.solver.box import Box
from jqn.solver.point import Point


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(
    objective: Objective, params: list[Array], box: Box | None, point: Point, status: Array
) -> Point:
    """`point`, which minimises `objective`, as a differentiable function of `params` and `box`."""
    return point


def _attach_jvp(objective: Objective, primals: Any, tangents: Any) -> tuple[Point, Point]:
    # Going through `attach` again gives the rule itself a derivative, to any order.
    point = attach(objective, *primals)
    params, box, _, status = primals
    success = is_success(status)
    params, box, x = detach_unless(success, (params, box, point.x))
    moving = [k for k, tangent in enumerate(tangents[0]) if _is_live(tangent)]
    live = [tangent for tangent in jax.tree.leaves(tangents[:2]) if _is_live(tangent)]
    params_dot = [_mask(success, tangents[0][k]) for k in moving]

    def evaluate(inputs: list[Array]) -> Point:
        replaced = dict(zip(moving, inputs[1:], strict=True))
        return objective(inputs[0], [replaced.get(k, param) for k, param in enumerate(params)])

    def push(x_dot: Array) -> Point:
        inputs, dots = [x, *(params[k] for k in moving)], [x_dot, *params_dot]
        if objective.has_open_loop:
            return reversible_jvp(evaluate, inputs, dots)
        return jax.jvp(evaluate, (inputs,), (dots,))[1]

    free, held_dot = _held_tangent(box, tangents[1], point)
    held_dot = _mask(success, held_dot)
    fixed_params, fixed_box, fixed_x = lax.stop_gradient((params, box, x))
    inverse = invert(
        lambda x: objective(x, fixed_params).grad,
        fixed_x,
        free & success,
        (lambda x: x) if fixed_box is None else fixed_box.project,
        min(objective.x_eps, objective.value_eps),
    )
    regular = success & inverse.regular
    partial = push(held_dot)
    free_dot = lax.custom_linear_solve(
        hessian_product(lambda x: objective(x, params).grad, x, free & regular),
        _mask(free & regular, -partial.grad),
        lambda _, b: jnp.where(regular, inverse.apply(b), b),
        symmetric=True,
    )
    x_dot = held_dot + _mask(free & regular, free_dot)
    # Unbounded and without aux, nothing below is used, and the compiler drops it.
    total = push(x_dot)

    def vouch(sound: Array, tangent: Array) -> Array:
        if tangent.dtype == jax.dtypes.float0:
            return tangent
        spoilt = sum(jnp.sum(_nan_unless(sound, v)).real.astype(tangent.dtype) for v in live)
        return _mask(sound, tangent) + _nan_unless(sound, jnp.broadcast_to(spoilt, tangent.shape))

    return point, Point(
        x=vouch(regular, x_dot),
        # The envelope theorem needs no Hessian, so this holds where that is singular too.
        value=vouch(success, partial.value),
        grad=vouch(regular, _mask(~free, total.grad) if box is not None else jnp.zeros_like(x)),
        aux=jax.tree.map(functools.partial(vouch, regular), total.aux),
    )


attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _held_tangent(box: Box | None, box_dot: PyTree, point: Point) -> tuple[Array, Array]:
    """Which unknowns are free, and how the others move."""
    x, grad = point.x, point.grad
    if box is None:
        return jnp.ones(x.shape, bool), jnp.zeros_like(x)
    held = box.active_set(x, grad)
    lower_dot, upper_dot = (v if _is_live(v) else jnp.zeros_like(x) for v in box_dot)
    return ~held, _mask(held, jnp.where(grad >= 0, lower_dot, upper_dot))


def _is_live(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _mask(keep: Array, tangent: Array) -> Array:
    """A select, and no product: transposed, it also stops the NaNs of a failed lane."""
    return jnp.where(keep, tangent, jnp.zeros_like(tangent))


def _nan_unless(sound: Array, tangent: Array) -> Array:
    """0, but NaN for each entry of an unsound lane that is not 0.

    A product with NaN would spoil lanes that a user masked out, and through them any shared
    argument. As the solver of a linear system, JAX transposes this map to itself.
    """

    def poison(_: Any, v: Array) -> Array:
        return jnp.where(~sound & (v != 0), jnp.full_like(v, jnp.nan), jnp.zeros_like(v))

    return lax.custom_linear_solve(lambda v: v, tangent, poison, symmetric=True)
