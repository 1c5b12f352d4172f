"""The derivatives of an objective's constraints, and of its Lagrangian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn.common.modes import has_forward_mode, has_reverse_mode, hessian_mode
from jqn.common.numerics import dot
from jqn.inputs.objective import Objective


def linearised_constraints(
    objective: Objective, x: Array, params: list[Array]
) -> tuple[Any, Array]:
    """`objective.constraints`, and the Jacobian of their values."""

    def values(x: Array) -> tuple[Array, tuple[Array, ...]]:
        found = objective.constraints(x, params)
        return found[0], found

    differentiate = _cheaper_mode(objective, x, params, _count(objective))
    jacobian, found = differentiate(values, has_aux=True)(x)
    return found, jacobian


def lagrangian_gradient(
    objective: Objective, x: Array, params: list[Array], weight: Any, multipliers: Array
) -> Array:
    """`weight·∇f + Σ λ·∇c`, without forming the Jacobian."""
    differentiate = _cheaper_mode(objective, x, params, 1)
    of_constraints = differentiate(lambda x: dot(multipliers, objective.constraints(x, params)[0]))
    return weight * objective.gradient(x, params) + of_constraints(x)


def lagrangian_mode(objective: Objective, x: Array, params: list[Array]) -> str:
    """How that gradient can be differentiated: "forward", "reverse" or "differences"."""

    def gradient(x: Array) -> Array:
        return lagrangian_gradient(objective, x, params, 1, jnp.ones(_count(objective), x.dtype))

    return objective.ask_once("Lagrangian", lambda: hessian_mode(gradient, x), "forward")


def _count(objective: Objective) -> int:
    return sum(v.size for v in objective.program.output.constraints.values)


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
