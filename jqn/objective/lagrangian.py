"""The derivatives of an objective's constraints, and of its Lagrangian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn.common.modes import has_forward_mode, has_reverse_mode, hessian_mode
from jqn.common.numerics import dot, full_precision
from jqn.objective.function import Objective
from jqn.solver.parts import Point


@full_precision()
def linearised_constraints(
    objective: Objective, x: Array, params: list[Array]
) -> tuple[Any, Array]:
    """`objective.constraints`, and the Jacobian of their values."""

    def values(x: Array) -> tuple[Array, tuple[Array, ...]]:
        found = objective.constraints(x, params)
        return found[0], found

    differentiate = _cheaper_mode(objective, x, params, objective.constraint_count)
    jacobian, found = differentiate(values, has_aux=True)(x)
    return found, jacobian


def lagrangian_gradient(
    objective: Objective, x: Array, params: list[Array], multipliers: Array
) -> Array:
    """`∇f + Σ λ·∇c`, without forming the Jacobian."""
    return combination(objective, x, params, 1, lambda c: dot(multipliers, c))[0].grad


def combination(
    objective: Objective, x: Array, params: list[Array], weight: Any, term: Callable[[Array], Array]
) -> tuple[Point, Array]:
    """`weight·f + term(c)` with its gradient, and the constraints' values c."""

    def of_constraints(x: Array) -> tuple[Array, tuple[Array, Array]]:
        values = objective.constraints(x, params)[0]
        found = term(values)
        return found, (found, values)

    grad, (value, values) = _cheaper_mode(objective, x, params, 1)(of_constraints, has_aux=True)(x)
    point = objective.oracle(params, False).evaluate(x)
    return Point(point.x, weight * point.value + value, weight * point.grad + grad, None), values


def lagrangian_mode(objective: Objective, x: Array, params: list[Array]) -> str:
    """How that gradient can be differentiated: "forward", "reverse" or "differences"."""

    def gradient(x: Array) -> Array:
        return lagrangian_gradient(
            objective, x, params, jnp.ones(objective.constraint_count, x.dtype)
        )

    return objective.ask_once("Lagrangian", lambda: hessian_mode(gradient, x), "forward")


def _cheaper_mode(
    objective: Objective, x: Array, params: list[Array], outputs: int
) -> Callable[..., Any]:
    """`jacrev` or `jacfwd`: the better for so many `outputs`, unless the constraints lack it."""
    reverse = outputs < x.size and not objective.form.forward
    has_mode = has_reverse_mode if reverse else has_forward_mode
    lacking = objective.ask_once(
        f"constraints, {reverse=}",
        lambda: not has_mode(lambda x: objective.constraints(x, params)[0], x),
    )
    return jax.jacrev if reverse != lacking else jax.jacfwd
