"""Circular functions and their inverses, each within 4 units in the last place."""

import math

import numpy as np

from jqn.native.llvm.arithmetic import from_libm
from jqn.native.llvm.flow import rarely
from jqn.native.llvm.polynomials import HALF_PI, bits_of, nearest_integer, pieces, series
from jqn.native.llvm.values import Value

# By the bytes of a float: the bits of the largest multiple of π/2 that is taken off an angle, and
# the pieces of π/2 that keep the digits of what is left. The C library takes larger angles.
_REDUCTION = {4: (13, 5), 8: (20, 4)}


def sin(x: Value) -> Value:
    quadrant, s, c = _reduced(x)
    return _or_libm("sin", x, x.eq(0).where(x, _in_quadrant(quadrant, s, c)))


def cos(x: Value) -> Value:
    quadrant, s, c = _reduced(x)
    return _or_libm("cos", x, _in_quadrant(quadrant + 1, s, c))


def tan(x: Value) -> Value:
    quadrant, s, c = _reduced(x)
    even = (quadrant & 1).eq(0)
    return _or_libm("tan", x, x.eq(0).where(x, even.where(s, -c) / even.where(c, s)))


def sinpi(x: Value) -> Value:
    r = _within_a_turn(abs(x))
    return sin(math.pi * r.min(1 - r).max(-1 - r)) * x.like(1).copysign(x)


def cospi(x: Value) -> Value:
    return sin(math.pi * (0.5 - abs(_within_a_turn(x))))


def atan2(y: Value, x: Value) -> Value:
    steep = abs(y) > abs(x)
    small, large = steep.where(abs(x), abs(y)), steep.where(abs(y), abs(x))
    # Two zeros count as an angle of 0, and two infinities as one of π/4.
    small, large = (
        small.eq(large).where(x.ne(0).where(x.like(1), 0), small),
        small.eq(large).where(1, large),
    )
    # So that their sum cannot overflow, nor their difference underflow.
    scale = (large > 2.0**60).where(x.like(0.25), 2.0**60)
    small, large = scale * small, scale * large
    # Past tan(π/8) = 0.414, measure from the diagonal. From ½ on, the difference is exact.
    turned = small > 0.5 * large
    t = turned.where(small - large, small) / turned.where(small + large, large)
    z = t * t
    angle = t + t * z * series(z, lambda k: (-1) ** (k + 1) / (2 * k + 3), 0, 0.25, 0.25)
    # The result is ±angle plus a number of eighths of a turn.
    eighths = turned.where(x.like(1), 0)
    eighths, angle = steep.where(2 - eighths, eighths), steep.where(-angle, angle)
    left = bits_of(x) < 0
    eighths, angle = left.where(4 - eighths, eighths), left.where(-angle, angle)
    high, low = pieces(HALF_PI / 2, np.finfo(x.dtype).nmant - 2, 2)
    return (eighths * high + (angle + eighths * low)).copysign(y)


def atan(x: Value) -> Value:
    return atan2(x, x.like(1))


def asin(x: Value) -> Value:
    return atan2(x, ((1 - x) * (1 + x)).sqrt())


def acos(x: Value) -> Value:
    return atan2(((1 - x) * (1 + x)).sqrt(), x)


def _within_a_turn(x: Value) -> Value:
    """x less the nearest even number, which is exact."""
    return x - 2 * x.apply("rint", x * 0.5)


def _reduced(x: Value) -> tuple[Value, Value, Value]:
    """With `x = k·π/2 + r`: k in the low bits of an integer, sin r and cos r."""
    k, quadrant = nearest_integer(x * float(1 / HALF_PI))
    bits, count = _REDUCTION[x.dtype.itemsize]
    r = x
    for piece in pieces(HALF_PI, np.finfo(x.dtype).nmant + 1 - bits, count):
        r -= k * piece
    z = r * r
    odd = series(z, lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 3), 0, 0.62, 0.7)
    even = series(z, lambda k: (-1) ** k / math.factorial(2 * k + 4), 0, 0.62, 0.55)
    return quadrant, r + r * z * odd, 1 + z * (z * even - 0.5)


def _in_quadrant(quadrant: Value, s: Value, c: Value) -> Value:
    """The sine. Bit 0 of the quadrant swaps the two, and bit 1 is the sign."""
    swap, flip = (quadrant.apply("shl", quadrant, 8 * s.dtype.itemsize - k) for k in (1, 2))
    return (bits_of((swap < 0).where(c, s)) ^ (flip & bits_of(s.like(-0.0)))).view(s.dtype)


def _or_libm(name: str, x: Value, found: Value) -> Value:
    huge = abs(x) > 2.0 ** _REDUCTION[x.dtype.itemsize][0]
    return rarely(huge, lambda: from_libm(name, x), found)
