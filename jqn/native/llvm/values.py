"""Scalars and vectors in registers, and the instructions that LLVM has for them."""

import operator
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from jqn.native.llvm.code import BOOL, Code
from jqn.native.operators import Operators

# The instructions for floats, and for signed and unsigned integers.
_INSTRUCTIONS = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    **{name: (name,) * 3 for name in ("and", "or", "xor", "shl", "lshr", "ashr")},
}
_COMPARISONS = {
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{n: (f"fcmp o{n}", f"icmp s{n}", f"icmp u{n}") for n in ("lt", "le", "gt", "ge")},
}
_INTRINSICS = {
    "max": ("maximum", "smax", "umax"),
    "min": ("minimum", "smin", "umin"),
    "abs": ("fabs",),
    **{name: (name,) for name in ("sqrt", "copysign", "floor", "ceil", "round", "rint")},
}
_KINDS = {"f": 0, "i": 1, "u": 2, "b": 2}
# What is computed at once if all operands are constants.
_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in _COMPARISONS},
    "not": operator.invert,
}


class Value(Operators):
    """A register or a constant. A scalar stands for the same number in every lane."""

    __slots__ = ("code", "depth", "dtype", "name", "number", "vector")

    def __init__(
        self, code: Code, name: str, dtype: np.dtype, vector: bool = False, depth: int = 0
    ) -> None:
        self.code, self.name, self.dtype, self.vector, self.depth = code, name, dtype, vector, depth
        self.number: Any = None  # of a constant

    @property
    def type(self) -> str:
        return self.code.type_of(self.dtype, self.vector)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, number: Any) -> "Value":
        return number if isinstance(number, Value) else constant(self.code, number, self.dtype)

    def spread(self, vector: bool = True) -> "Value":
        """In every lane, if a `vector` is wanted."""
        if self.vector or not vector:
            return self
        code, kind = self.code, self.code.type_of(self.dtype, True)
        if self.number is not None:
            return Value(code, f"splat ({self})", self.dtype, True)
        first = pure(f"insertelement {kind} poison, {self}, i64 0", self.dtype, True, self)
        text = f"shufflevector {first}, {kind} poison, {code.vector_of('i32')} zeroinitializer"
        return pure(text, self.dtype, True, first)

    def lane(self, k: int) -> "Value":
        if not self.vector:
            return self
        return pure(f"extractelement {self}, i64 {k}", self.dtype, False, self)

    def cast(self, how: str, dtype: Any) -> "Value":
        dtype = np.dtype(dtype)
        text = f"{how} {self} to {self.code.type_of(dtype, self.vector)}"
        return pure(text, dtype, self.vector, self)

    def view(self, dtype: Any) -> "Value":
        """The same bits, as another type of that size."""
        if self.number is not None:
            return constant(self.code, self.number.view(dtype), np.dtype(dtype))
        return self.cast("bitcast", dtype)

    @property
    def bit(self) -> str:
        """A boolean as LLVM's operand of single bits."""
        test = pure(f"icmp slt {self}, zeroinitializer", BOOL, self.vector, self)
        return f"{self.code.vector_of('i1', self.vector)} {test.name}"

    def any(self) -> "Value":
        """Whether a boolean holds in some lane."""
        if not self.vector:
            return self
        packed = f"i{self.code.width}"
        bits = pure(f"bitcast {self.bit} to {packed}", BOOL, False, self)
        return _boolean(f"icmp ne {packed} {bits.name}, 0", False, bits)

    def apply(self, name: str, *given: Any) -> "Value":
        if name == "where":
            return _select(*given)
        operands = [self.like(v) for v in given]
        if (simpler := _simplified(name, *operands)) is not None:
            return simpler
        vector, kind = any(v.vector for v in operands), _KINDS[self.dtype.kind]
        a, *rest = operands = [v.spread(vector) for v in operands]
        if name in _INSTRUCTIONS:
            text = f"{_INSTRUCTIONS[name][kind]} {a}, {rest[0].name}"
            return pure(text, a.dtype, vector, *operands)
        if name in _COMPARISONS:
            return _boolean(f"{_COMPARISONS[name][kind]} {a}, {rest[0].name}", vector, *operands)
        if name == "not":
            return a ^ ~a.dtype.type(0)
        if name == "neg":
            return 0 - a if kind else pure(f"fneg {a}", a.dtype, vector, a)
        if name == "abs" and kind:
            return a.max(-a) if a.dtype.kind == "i" else a
        return call(f"llvm.{_INTRINSICS[name][kind]}.{suffix(a)}", a.dtype, vector, *operands)


def constant(code: Code, number: Any, dtype: np.dtype) -> Value:
    number = dtype.type(number)
    if dtype.kind == "f":
        name = "0x" + struct.pack(">d", number).hex()
    else:
        name = str(-int(number) if dtype == BOOL else int(number))
    value = Value(code, name, dtype)
    value.number = number
    return value


def pure(text: str, dtype: np.dtype, vector: bool, *operands: Value) -> Value:
    """The result of an instruction that is written once, as far out as its operands allow."""
    code = operands[0].code
    if (found := code.known.get((text, dtype))) is None:
        depth = max(code.floor, *(v.depth for v in operands))
        found = impure(code, text, dtype, vector, depth)
        code.remember((text, dtype), found, depth)
    return found


def impure(code: Code, text: str, dtype: np.dtype, vector: bool, depth: int = -1) -> Value:
    """The result of an instruction that is written here, or in the scope of that `depth`."""
    name = f"%{code.new_name()}"
    code.write(f"{name} = {text}", depth)
    return Value(code, name, dtype, vector, code.depth if depth < 0 else depth)


def call(function: str, dtype: np.dtype, vector: bool, *operands: Value) -> Value:
    """The result of a function that has no effects."""
    code = operands[0].code
    head = f"{code.type_of(dtype, vector)} @{function}"
    code.declarations.add(f"declare {head}({', '.join(v.type for v in operands)})")
    return pure(f"call {head}({', '.join(map(str, operands))})", dtype, vector, *operands)


def suffix(value: Value) -> str:
    """How the name of an intrinsic spells this type."""
    kind, bits = "f" if value.dtype.kind == "f" else "i", 8 * value.code.bytes_of(value.dtype)
    return f"v{value.code.width}" * value.vector + f"{kind}{bits}"


def from_lanes(lanes: list[Value]) -> Value:
    found = lanes[0].like(0).spread()
    for k, lane in enumerate(lanes):
        found = pure(f"insertelement {found}, {lane}, i64 {k}", lane.dtype, True, found, lane)
    return found


def lane_numbers(code: Code, dtype: np.dtype) -> Value:
    numbers = ", ".join(str(constant(code, k, dtype)) for k in range(code.width))
    return Value(code, f"<{numbers}>", dtype, True)


def _boolean(comparison: str, vector: bool, *operands: Value) -> Value:
    bit = pure(comparison, BOOL, vector, *operands)
    return pure(
        f"sext {bit.code.vector_of('i1', vector)} {bit.name} to {bit.type}", BOOL, vector, bit
    )


def _select(condition: Value, a: Any, b: Any) -> Value:
    a, b = (a, a.like(b)) if isinstance(a, Value) else (b.like(a), b)
    if condition.number is not None or a.name == b.name:
        return a if condition.number else b
    vector = condition.vector or a.vector or b.vector
    condition, a, b = (v.spread(vector) for v in (condition, a, b))
    return pure(f"select {condition.bit}, {a}, {b}", a.dtype, vector, condition, a, b)


def _simplified(name: str, a: Value, b: Value | None = None) -> Value | None:
    """The result, if it needs no instruction. Like XLA, this takes x + 0 to be x, even for −0."""
    x, y = a.number, None if b is None else b.number
    if x is None and y is None:
        return None
    if name in _FOLDED and x is not None and (b is None or y is not None):
        with np.errstate(all="ignore"):
            found = _FOLDED[name](x) if b is None else _FOLDED[name](x, y)
        return constant(a.code, found, found.dtype)
    for number, known, other in ((y, b, a), (x, a, b)):
        if number is None:
            continue
        if a.dtype == BOOL and name in ("and", "or"):
            return other if number == (name == "and") else known
        if (name, number) in (("add", 0), ("mul", 1)):
            return other
    return a if (name, y) in (("sub", 0), ("div", 1)) else None
