"""Sines, cosines and tangents that are computed once."""

import jax.numpy as jnp
from jax import Array

from jqn.common.programs import Rule, types_of
from jqn.common.unstable import JaxprEqn


def sine_rule(equation: JaxprEqn) -> Rule | None:
    """XLA recomputes a sine in each fusion that reads it, but never repeats a division. So a
    division by an opaque 1 makes it compute the sine once."""
    (angle,) = types_of(equation.invars)
    if angle.dtype.kind != "f":
        return None

    def rule(x: Array) -> list[Array]:
        # The result is NaN anyway where x is. Unlike a barrier, this lets XLA merge equal sines.
        one = jnp.where(jnp.isnan(x), x, 1)
        return [equation.primitive.bind(x, **equation.params) / one]

    return rule
