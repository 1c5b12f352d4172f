"""Polynomials and constants for the elementary functions, worked out for each precision."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly, chebfit, chebpts1, chebval

from jqn.native.llvm.values import Value

HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291048747229615390820314")
LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068000949339362197")


def horner(x: Value, coefficients: Any) -> Value:
    """The coefficients begin with the constant. A long polynomial is split into its even and odd
    terms, which halves its latency."""
    if len(coefficients) > 6:
        return _chain(x * x, coefficients[::2]) + x * _chain(x * x, coefficients[1::2])
    return _chain(x, coefficients)


def _chain(x: Value, coefficients: Any) -> Value:
    return functools.reduce(lambda v, c: v * x + c, coefficients[-2::-1], x.like(coefficients[-1]))


def series(x: Value, term: Callable[[int], float], low: float, high: float, weight: float) -> Value:
    """`Σ term(k)·xᵏ` for x in [low, high], with an error of at most ε/4 once it is multiplied by
    `weight`."""
    tolerance = float(np.finfo(x.dtype).eps) / 4 / weight
    return horner(x, _economised(tuple(map(term, range(24))), low, high, tolerance))


@functools.cache
def _economised(terms: tuple[float, ...], low: float, high: float, tolerance: float) -> list[float]:
    """Lanczos's economisation: each highest power gives way to the lower ones of a Chebyshev
    polynomial, which costs the least error."""
    kept, error = np.array(terms), 0.0
    for basis in reversed(_chebyshev_basis(low, high, len(terms))):
        size = kept[-1] / basis[-1]
        if (error := error + abs(size)) > tolerance:
            break
        kept = (kept - size * basis)[:-1]
    return kept.tolist()


def _chebyshev_basis(low: float, high: float, count: int) -> list[np.ndarray]:
    line = np.array([-(high + low), 2]) / (high - low)
    basis = [np.ones(1), line]
    while len(basis) < count:
        basis.append(2 * np.convolve(line, basis[-1]) - np.append(basis[-2], [0, 0]))
    return basis


def fitted(function: Callable[[Any], Any], degree: int) -> list[float]:
    """The polynomial nearest to `function` in [−1, 1]. Many points average out its rounding errors,
    and a second fit takes up those of the first."""
    t = chebpts1(1000)
    first = chebfit(t, function(t), degree)
    return cheb2poly(first + chebfit(t, function(t) - chebval(t, first), degree)).tolist()


def pieces(number: Fraction, bits: int, count: int) -> list[float]:
    """`number` as a sum, in which all terms but the last have at most `bits` bits. Their products
    with a small integer are then exact (Cody and Waite, 1980)."""
    if count == 1:
        return [float(number)]
    unit = Fraction(2) ** (math.frexp(number)[1] - bits)
    head = round(number / unit) * unit
    return [float(head), *pieces(number - head, bits, count - 1)]


def bits_of(x: Value) -> Value:
    return x.view(f"i{x.dtype.itemsize}")


def leading(x: Value, bits: int) -> Value:
    """x, rounded to that many bits. A product of such numbers is exact if their bits fit."""
    unit = 1 << (np.finfo(x.dtype).nmant + 1 - bits)
    return ((bits_of(x) + unit // 2) & -unit).view(x.dtype)


def nearest_integer(x: Value) -> tuple[Value, Value]:
    """For a moderate x: that integer as a float, and in the low bits of an integer."""
    shift = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted = x + shift
    return shifted - shift, bits_of(shifted)
