"""Sines, cosines and tangents that are computed once."""

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.programs import Rule, types_of
from jqn.common.unstable import JaxprEqn


def sine_rule(equation: JaxprEqn) -> Rule | None:
    """XLA recomputes a sine in each fusion that reads it, but never repeats a division. So a
    division by an opaque 1 makes it compute the sine once."""
    (angle,) = types_of(equation.invars)
    if angle.dtype.kind != "f":
        return None

    def rule(x: Array) -> list[Array]:
        one = lax.optimization_barrier(jnp.ones_like(x))
        return [equation.primitive.bind(x, **equation.params) / one]

    return rule
