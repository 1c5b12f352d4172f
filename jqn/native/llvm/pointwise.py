"""The table of pointwise operations: from the name of a primitive to a function of values."""

import functools
from collections.abc import Callable

import numpy as np

from jqn.native.llvm import arithmetic, exponentials, special, trigonometry
from jqn.native.llvm.values import Value

Table = dict[str, Callable[..., Value]]


def _instruction(name: str) -> Callable[..., Value]:
    return lambda x, *rest: x.apply(name, x, *rest)


def _named(module: object, names: str) -> Table:
    return {name: getattr(module, name) for name in names.split()}


_INSTRUCTIONS = "abs add and ceil eq floor ge gt le lt max min mul ne neg not or sqrt sub xor"

# These take just what JAX's primitive of that name does.
PRIMITIVES: Table = {
    **{name: _instruction(name) for name in _INSTRUCTIONS.split()},
    **_named(exponentials, "acosh asinh atanh cbrt cosh exp exp2 expm1 log log1p log2 logistic"),
    **_named(exponentials, "sinh tanh"),
    **_named(trigonometry, "acos asin atan atan2 cos cospi sin sinpi tan"),
    **_named(special, "digamma erf erfc lgamma"),
    "div": arithmetic.divide,
    "is_finite": lambda x: abs(x) < np.inf,
    "rem": arithmetic.remainder,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "shift_left": functools.partial(arithmetic.shift, "shl"),
    "shift_right_arithmetic": functools.partial(arithmetic.shift, "ashr"),
    "shift_right_logical": functools.partial(arithmetic.shift, "lshr"),
    "sign": arithmetic.sign,
}
# The rules of other primitives also use these. A node's parameters follow its operands.
POINTWISE: Table = {
    **PRIMITIVES,
    **{name: _instruction(name) for name in ("copysign", "rint", "round", "where")},
    "bitcast": Value.view,
    "convert": arithmetic.convert,
    "copy": lambda x: x,
    "integer_pow": arithmetic.integer_pow,
    "pow": exponentials.power,
    "trigamma": special.trigamma,
}
