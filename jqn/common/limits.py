"""Derivatives where a model passes through 0 or infinity on its way to a finite value.

Models do so at everyday points: `sqrt(a·t)` and `exp(−(t/τ)**β)` at t = 0, `1/(1 + (k/dose)**n)` at
a dose of 0, and `1/(1 + exp(u))` where the exponential overflows. The operation's result is level
there, but the chain rule gives 0·∞. This rule makes that 0, in forward mode.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn.common.programs import Rule, types_of
from jqn.common.unstable import JaxprEqn, SymbolicZero

# These can take an infinity to a finite value.
_LEVELLING = {"atan", "div", "erf", "erfc", "exp", "exp2", "expm1", "logistic", "rsqrt", "tanh"}
# These can have an infinite slope at 0.
_ROOTS = {"cbrt", "pow", "sqrt"}


def limit_rule(equation: JaxprEqn) -> Rule | None:
    name, params = equation.primitive.name, equation.params
    if not (name in _LEVELLING | _ROOTS or (name == "integer_pow" and params["y"] < 0)):
        return None
    dtype = types_of(equation.outvars)[0].dtype
    if not jnp.issubdtype(dtype, jnp.floating):
        return None
    # From here on, the product of two such numbers may overflow.
    huge = float(jnp.finfo(dtype).max) ** 0.4

    def rule(*inputs: Array) -> list[Array]:
        found = _quotient(*inputs) if name == "div" else equation.primitive.bind(*inputs, **params)
        may_be_infinite = inputs[1:] if name == "div" else inputs
        extreme = functools.reduce(jnp.logical_or, [jnp.abs(v) > huge for v in may_be_infinite])
        if name in _ROOTS:
            extreme |= inputs[0] == 0
        # A fill value fuses with each tangent more cheaply than a boolean mask.
        return [_mend_slope(found, jnp.where(extreme, dtype.type(0), dtype.type(jnp.nan)))]

    return rule


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    """`a / b`, whose tangents share one division. JAX's own rule divides each of them."""
    return a / b


@functools.partial(_quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    b, quotient = primals[1], _quotient(*primals)
    factors = 1 / b, -quotient * (1 / b)
    terms = [d * f for d, f in zip(tangents, factors, strict=True) if type(d) is not SymbolicZero]
    return quotient, jnp.broadcast_to(functools.reduce(jnp.add, terms), quotient.shape)


@jax.custom_jvp
def _mend_slope(value: Array, instead: Array) -> Array:
    """`value`, with `instead` for a slope that is not finite."""
    return value


@_mend_slope.defjvp
def _mend_slope_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    (value, instead), (slope, _) = primals, tangents
    return value, jnp.where(jnp.abs(slope) < jnp.inf, slope, instead)
