"""Complex arithmetic, on the real and imaginary parts.

XLA's vector units take only real numbers. It drops a `lax.complex` whose parts are taken out
again at once, so a chain of these rules never forms a complex array.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.programs import Rule, types_of
from jqn.common.unstable import JaxprEqn

# These treat both parts alike.
_LINEAR_NAMES = """
    add add_any broadcast_in_dim concatenate neg reduce_sum reshape select_n slice squeeze sub
    transpose
"""
_LINEAR = frozenset(_LINEAR_NAMES.split())


def complex_rule(equation: JaxprEqn) -> Rule | None:
    name = equation.primitive.name
    if name not in _LINEAR and name not in _FORMULAS and name != "convert_element_type":
        return None
    given, (made,) = types_of(equation.invars)[-1], types_of(equation.outvars)
    if name == "convert_element_type":
        widens = _is_complex(made) and jnp.issubdtype(given.dtype, jnp.floating)
        return functools.partial(_from_real, made.dtype) if widens else None
    if not _is_complex(given):
        return None
    if name in _LINEAR:
        return functools.partial(_by_parts, equation)
    return lambda *z: [_FORMULAS[name](*(part(v) for v in z for part in (lax.real, lax.imag)))]


def _is_complex(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.complexfloating)


def _from_real(dtype: Any, x: Array) -> list[Array]:
    x = x.astype(jnp.finfo(dtype).dtype)
    return [lax.complex(x, jnp.zeros_like(x))]


def _by_parts(equation: JaxprEqn, *inputs: Array) -> list[Array]:
    def of(part: Callable[[Array], Array]) -> Array:
        parts = (part(v) if _is_complex(v) else v for v in inputs)
        return equation.primitive.bind(*parts, **equation.params)

    return [lax.complex(of(lax.real), of(lax.imag))]


def _quotient(a: Array, b: Array, c: Array, d: Array) -> Array:
    """`(a + ib)/(c + id)`, with no square out of range, and 0 for an infinite divisor."""
    largest = float(jnp.finfo(c.dtype).max)
    c, d = jnp.clip(c, -largest, largest), jnp.clip(d, -largest, largest)
    size = jnp.maximum(jnp.abs(c), jnp.abs(d))
    c, d = c / size, d / size
    factor = 1 / ((c * c + d * d) * size)
    return lax.complex((a * c + b * d) * factor, (b * c - a * d) * factor)


_FORMULAS: dict[str, Callable[..., Array]] = {
    "abs": jnp.hypot,
    "div": _quotient,
    "mul": lambda a, b, c, d: lax.complex(a * c - b * d, a * d + b * c),
}
