"""XLA's operations where they differ from LLVM's, which leave the edge cases undefined."""

import functools
from typing import Any

import numpy as np

from jqn.native.llvm.code import BOOL
from jqn.native.llvm.values import Value, call, constant, from_lanes, suffix


def convert(x: Value, dtype: Any) -> Value:
    """A float saturates as an integer, and NaN gives 0."""
    old, new = x.dtype, np.dtype(dtype)
    if old == new:
        return x
    if new == BOOL:
        return x.ne(0)
    if old == BOOL:
        return x.where(constant(x.code, 1, new), 0)
    if old.kind == "f" and new.kind != "f":
        target = suffix(constant(x.code, 0, new).spread(x.vector))
        name = "fptosi" if new.kind == "i" else "fptoui"
        return call(f"llvm.{name}.sat.{target}.{suffix(x)}", new, x.vector, x)
    if x.number is not None:
        with np.errstate(all="ignore"):
            return constant(x.code, x.number.astype(new), new)
    if new.kind == "f":
        resize = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        return x.cast({"f": resize, "i": "sitofp", "u": "uitofp"}[old.kind], new)
    if new.itemsize > old.itemsize:
        return x.cast("sext" if old.kind == "i" else "zext", new)
    return x.cast("trunc" if new.itemsize < old.itemsize else "bitcast", new)


def divide(a: Value, b: Value) -> Value:
    if a.dtype.kind != "f":
        return b.eq(0).where(~a.dtype.type(0), a / _safe_divisor(a, b))
    # As in XLA, a constant divisor becomes a factor, if its reciprocal is in range.
    tiny = np.finfo(a.dtype).tiny
    return a * (1 / b.number) if b.number is not None and tiny < abs(b.number) < 1 / tiny else a / b


def remainder(a: Value, b: Value) -> Value:
    return a.rem(b) if a.dtype.kind == "f" else b.eq(0).where(a, a.rem(_safe_divisor(a, b)))


def _safe_divisor(a: Value, b: Value) -> Value:
    traps = b.eq(0)
    if a.dtype.kind == "i":
        traps |= b.eq(-1) & a.eq(np.iinfo(a.dtype).min)
    return traps.where(1, b)


def shift(how: str, x: Value, count: Value) -> Value:
    """A count beyond the width, or a negative one, shifts every bit out."""
    bits = 8 * x.dtype.itemsize
    within = (count >= 0) & (count < bits)
    shifted = x.apply(how, x, within.where(count, bits - 1))
    return shifted if how == "ashr" else within.where(shifted, 0)


def sign(x: Value) -> Value:
    below = x if x.dtype.kind == "u" else (x < 0).where(-1, x)
    return (x > 0).where(1, below)


def integer_pow(x: Any, y: int) -> Any:
    if y <= 0:
        return 1 / integer_pow(x, -y) if y else x.like(1)
    squares = [x]
    while 2 ** len(squares) <= y:
        squares.append(squares[-1] * squares[-1])
    factors = (square for k, square in enumerate(squares) if y >> k & 1)
    return functools.reduce(lambda a, b: a * b, factors)


def from_libm(name: str, x: Value) -> Value:
    """A function of the C library, lane by lane."""
    if x.vector:
        return from_lanes([from_libm(name, x.lane(k)) for k in range(x.code.width)])
    return call(name + "f" * (x.dtype.itemsize == 4), x.dtype, False, x)
