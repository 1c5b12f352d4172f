"""Exponentials, logarithms, powers and hyperbolic functions, from arithmetic alone.

Each is within 4 units in the last place, with or without a fused multiply-add. Like XLA, they take
subnormal numbers for 0.
"""

import math
from typing import Any

import numpy as np

from jqn.native.llvm.arithmetic import integer_pow
from jqn.native.llvm.polynomials import LOG_2, bits_of, leading, nearest_integer, pieces, series
from jqn.native.llvm.values import Value

LN2 = float(LOG_2)


def exp(x: Value, halvings: int = 0, rest: Any = 0) -> Value:
    """`exp(x + rest)/2^halvings`, where `rest` has the digits that x lacks."""
    exponent, r = _reduced(x, rest)
    return _scaled(x + rest, 1 + _small_expm1(r), exponent - halvings, 1, halvings)


def exp2(x: Value) -> Value:
    k, exponent = nearest_integer(x)
    return _scaled(x, 1 + _small_expm1((x - k) * LN2), exponent, 1 / LN2)


def expm1(x: Value) -> Value:
    exponent, r = _reduced((x < -50).where(-50, x))
    # With half of 2ᵏ, since that itself may overflow.
    half = _power_of_2(exponent - 1, x.dtype)
    found = (abs(x) < 1e-20).where(x, 2 * (half * _small_expm1(r) + (half - 0.5)))
    return (x <= _exp_range(x.dtype, 1, 0)[1]).where(found, x + np.inf)


def logistic(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def tanh(x: Value) -> Value:
    exponent, r = _reduced(2 * (abs(x) > 20).where(20, abs(x)))
    scale = _power_of_2(exponent, x.dtype)
    grown = scale * _small_expm1(r) + (scale - 1)
    return (grown / (grown + 2)).copysign(x)


def cosh(x: Value) -> Value:
    half = exp(abs(x), 1)
    return half + 0.25 / half


def sinh(x: Value) -> Value:
    half, z = exp(abs(x), 1), x * x
    small = x + x * z * series(z, lambda k: 1 / math.factorial(2 * k + 3), 0, 1, 1)
    return (z < 1).where(small, half - 0.25 / half).copysign(x)


def log(x: Value) -> Value:
    e, m, _ = _split(x)
    return _with_limits(x, _log_of_parts(e, m - 1))


def log2(x: Value) -> Value:
    e, m, _ = _split(x)
    return _with_limits(x, e + _log_of_parts(None, m - 1) * (1 / LN2))


def log1p(x: Value) -> Value:
    u = 1 + x
    e, m, exponent = _split(u)
    lost = (u < 2.0**60).where((x - (u - 1)) * _power_of_2(-exponent, x.dtype), 0)
    return (abs(x) < 1e-20).where(x, _with_limits(u, _log_of_parts(e, (m - 1) + lost)))


def asinh(x: Value) -> Value:
    a = abs(x)
    return _log_of_twice(a, a + a * a / (1 + (1 + a * a).sqrt())).copysign(x)


def acosh(x: Value) -> Value:
    t = x - 1
    return (x < 1).where(np.nan, _log_of_twice(x, t + (t * (x + 1)).sqrt()))


def atanh(x: Value) -> Value:
    a = abs(x)
    return (0.5 * log1p(2 * a / (1 - a))).copysign(x)


def cbrt(x: Value) -> Value:
    a = abs(x)
    y = exp(log(a) * (1 / 3))
    polished = y + (a / (y * y) - y) * (1 / 3)
    return ((a > 0) & (a < np.inf)).where(polished, y).copysign(x)


def power(x: Value, y: Value) -> Value:
    if y.number is not None and abs(y.number) <= 3 and y.number % 0.5 == 0:
        return _small_power(x, float(y.number))
    a, half = abs(x), (np.finfo(x.dtype).nmant + 1) // 2
    high, low = _long_log(a, half)
    y_high = leading(y, half)
    exponent, r = _reduced(y_high * high, (y - y_high) * high + y * low)
    # In two factors, so that it overflows just where it should. The rounded y·log|x| cannot tell.
    part = exponent.apply("lshr", exponent, 1)
    found = (1 + _small_expm1(r)) * _power_of_2(part, x.dtype)
    found *= _power_of_2(exponent - part, x.dtype)
    # Where either factor of y·log|x| is extreme, the power is 0, 1 or ∞.
    rough = y * _with_limits(a, high)
    found = (abs(rough) < np.finfo(x.dtype).maxexp).where(
        found, (rough < 0).where(0, rough + np.inf)
    )
    found = (y.eq(0) | x.eq(1) | (x.eq(-1) & y.eq(y))).where(1, found)
    whole = y.apply("floor", y).eq(y)
    odd = whole & y.apply("floor", y * 0.5).ne(y * 0.5)
    return ((x < 0) & (x > -np.inf) & ~whole).where(np.nan, odd.where(found.copysign(x), found))


def _small_power(x: Value, y: float) -> Value:
    """For a multiple of ½. The reciprocal comes first if the power itself could be subnormal."""
    if y % 1 == 0:
        return integer_pow(x, int(y)) if y >= 0 else integer_pow(1 / x, -int(y) - 1) / x
    x = (x.eq(0) | x.eq(-np.inf)).where(abs(x), x)
    if y > 0:
        return integer_pow(x, int(y)) * x.sqrt()
    return integer_pow(1 / x, int(-y)) / x.sqrt()


def _reduced(x: Value, rest: Any = 0) -> tuple[Value, Value]:
    """k, in the low bits of an integer, and r, with `x + rest = k·log 2 + r`."""
    k, exponent = nearest_integer((x + rest) * (1 / LN2))
    high, low = _log_2_in_pieces(x.dtype)
    r = x - k * high
    return exponent, r - k * low if rest == 0 else r + (rest - k * low)


def _log_2_in_pieces(dtype: np.dtype) -> list[float]:
    info = np.finfo(dtype)
    return pieces(LOG_2, info.nmant - info.nexp, 2)


def _small_expm1(r: Value) -> Value:
    return r + r * r * series(r, lambda k: 1 / math.factorial(k + 2), -0.35, 0.35, 0.2)


def _shifted(exponent: Value, dtype: np.dtype) -> Value:
    return exponent.apply("shl", exponent, np.finfo(dtype).nmant)


def _power_of_2(exponent: Value, dtype: np.dtype) -> Value:
    return _shifted(exponent + (np.finfo(dtype).maxexp - 1), dtype).view(dtype)


def _scaled(x: Value, mantissa: Value, exponent: Value, unit: float, halvings: int = 0) -> Value:
    """`mantissa·2^exponent`, which is the exponential of x/unit, or its limit."""
    found = (bits_of(mantissa) + _shifted(exponent, x.dtype)).view(x.dtype)
    least, most = _exp_range(x.dtype, unit, halvings)
    return (x < least).where(0, (x <= most).where(found, x + np.inf))


def _exp_range(dtype: np.dtype, unit: float, halvings: int) -> tuple[Any, Any]:
    """The least and the greatest x with a normal result."""
    info = np.finfo(dtype)
    least, most = (e * LOG_2 if unit == 1 else e for e in (info.minexp, info.maxexp + halvings))
    low, high = dtype.type(float(least)), dtype.type(float(most))
    return (
        low if float(low) >= least else np.nextafter(low, high),
        high if float(high) < most else np.nextafter(high, low),
    )


def _split(x: Value) -> tuple[Value, Value, Value]:
    """For a positive x = m·2ᵉ with m in [√½, √2): e, m, and e as an integer."""
    info, root = np.finfo(x.dtype), bits_of(x.like(0.5**0.5))
    moved, bias = bits_of(x) + (bits_of(x.like(1)) - root), info.maxexp - 1
    biased, big = moved.apply("lshr", moved, info.nmant), x.like(2.0**info.nmant)
    e = (biased | bits_of(big)).view(x.dtype) - (big + bias)
    return e, ((moved & (2**info.nmant - 1)) + root).view(x.dtype), biased - bias


def _log_of_parts(e: Value | None, f: Value) -> Value:
    """`e·log 2 + log(1 + f)`, by `log(1 + f) = 2·atanh s` with `s = f/(2 + f)`."""
    s = f / (2 + f)
    z = s * s
    found = f - s * (f - z * series(z, lambda k: 2 / (2 * k + 3), 0, 0.03, 0.015))
    high, low = _log_2_in_pieces(f.dtype)
    return found if e is None else e * high + (found + e * low)


def _with_limits(x: Value, logarithm: Value) -> Value:
    limit = x.eq(0).where(-np.inf, (x < 0).where(np.nan, x))
    return ((x > 0) & (x < np.inf)).where(logarithm, limit)


def _log_of_twice(x: Value, argument: Value) -> Value:
    """`log1p(argument)`, or its limit `log 2x` where x is so large that the argument overflows."""
    large = x > 1e9
    return log1p(large.where(x - 1, argument)) + large.where(x.like(LN2), 0)


def _long_log(x: Value, half: int) -> tuple[Value, Value]:
    """log x as a sum whose first term has `half` bits. A power needs these further digits.

    With s cut to a third of the bits, `atanh s = s + s³/3 + …` begins with two exact terms. The
    rest is `atanh δ`, by the addition theorem.
    """
    e, m, _ = _split(x)
    f = m - 1
    s, f_high = leading(f / (2 + f), 2 * half // 3), leading(f, half)
    delta = (((f - 2 * s) - s * f_high) - s * (f - f_high)) / ((2 + f) - s * f)
    z = s * s
    cube = z * s
    third = leading(cube * (1 / 3), half)
    rest = (cube - 3 * third + delta * delta * delta) * (1 / 3) + delta
    rest += cube * z * series(z, lambda k: 1 / (2 * k + 5), 0, 0.03, 1)
    log_2 = _log_2_in_pieces(x.dtype)
    whole, rest = e * log_2[0], 2 * rest + e * log_2[1]
    high = leading(whole + 2 * (s + third) + rest, half)
    return high, (((whole - high) + 2 * s) + 2 * third) + rest
