"""The functions of likelihoods: the error function, and log Γ with two derivatives."""

import functools
import math
from collections.abc import Callable

import numpy as np

from jqn.native.llvm.arithmetic import from_libm, integer_pow
from jqn.native.llvm.exponentials import exp, log
from jqn.native.llvm.flow import rarely
from jqn.native.llvm.polynomials import fitted, horner, leading, series
from jqn.native.llvm.trigonometry import tan
from jqn.native.llvm.values import Value

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
# By the bytes of a float: from which x on Stirling's series is exact, with how many terms.
_STIRLING = {4: (4, 4), 8: (10, 8)}
# Where `erfc` maps the positive axis to the middle of its polynomial's interval.
_MIDDLE = 3.75


def erf(x: Value) -> Value:
    z = x * x
    odd = series(z, lambda k: (-1) ** k / math.factorial(k) / (2 * k + 1), 0, 1, 1.3)
    return (z < 1).where(x * (odd * (2 / math.sqrt(math.pi))), (1 - erfc(abs(x))).copysign(x))


def erfc(x: Value) -> Value:
    """`(1 + 2x)·exp(x²)·erfc x` is nearly constant (Shepherd and Laframboise, 1981)."""
    a = (abs(x) > 30).where(30, abs(x))
    high = leading(a, np.finfo(x.dtype).nmant // 2)
    scaled = horner((a - _MIDDLE) / (a + _MIDDLE), _scaled_erfc(x.dtype.itemsize)) / (1 + 2 * a)
    found = scaled * exp(-high * high, 0, (high - a) * (high + a))
    return (x < 0).where(2 - found, x.eq(0).where(1, found))


@functools.cache
def _scaled_erfc(size: int) -> list[float]:
    from scipy.special import erfcx  # Here, since it is slow to import.

    def scaled(t: np.ndarray) -> np.ndarray:
        x = _MIDDLE * (1 + t) / (1 - t)
        return (1 + 2 * x) * erfcx(x)

    return fitted(scaled, 11 if size == 4 else 23)


def lgamma(x: Value) -> Value:
    small, z, factors = _raised(x)
    tail = _stirling(z, lambda n: 1 / (n * (n - 1))) / z + (math.log(2 * math.pi) - 1) / 2
    found = (z - 0.5) * (log(z) - 1) + tail - log(small.where(math.prod(factors), 1))
    return rarely(x < 0, lambda: from_libm("lgamma", x), (x.eq(1) | x.eq(2)).where(0, found))


def digamma(x: Value) -> Value:
    small, z, factors = _raised((x < 0).where(1 - x, x))
    # The logarithmic derivative of the product, with one division.
    product, slope = factors[0], x.like(1)
    for factor in factors[1:]:
        product, slope = product * factor, slope * factor + product
    r = 1 / z
    found = log(z) - r * (0.5 + r * _stirling(z, lambda n: 1 / n))
    found -= small.where(slope / product, 0)
    return rarely(x < 0, lambda: _is_whole(x).where(np.nan, found - _pi_cot_pi(x)), found)


def trigamma(x: Value) -> Value:
    small, z, factors = _raised((x < 0).where(1 - x, x))
    r = 1 / z
    found = r * (1 + r * (0.5 + r * _stirling(z, lambda n: 1)))
    found += small.where(sum(integer_pow(1 / factor, 2) for factor in factors), 0)

    def reflected() -> Value:
        cot = _pi_cot_pi(x)
        return math.pi**2 + cot * cot - found

    return rarely(x < 0, reflected, found)


def _raised(x: Value) -> tuple[Value, Value, list[Value]]:
    """Whether x is too small for Stirling's series, an argument z that is not, and for a small x
    the factors of Γ(z)/Γ(x)."""
    least = _STIRLING[x.dtype.itemsize][0]
    # x + 0 would lose the sign of a zero.
    return x < least, (x < least).where(x + least, x), [x, *(x + k for k in range(1, least))]


def _stirling(z: Value, weight: Callable[[int], float]) -> Value:
    """`Σ weight(n)·Bₙ/zⁿ⁻²` over the even n from 2 on."""
    numbers, r = _BERNOULLI[: _STIRLING[z.dtype.itemsize][1]], 1 / z
    return horner(r * r, [weight(2 * k + 2) * number for k, number in enumerate(numbers)])


def _is_whole(x: Value) -> Value:
    return x.apply("rint", x).eq(x)


def _pi_cot_pi(x: Value) -> Value:
    return math.pi / tan(math.pi * (x - x.apply("rint", x)))
