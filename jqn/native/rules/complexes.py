"""Complex arrays, as pairs of real nodes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jqn.native.graph import Node, Shape


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Complex:
    real: Node
    imag: Node

    @property
    def shape(self) -> Shape:
        return self.real.shape

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.real.dtype, np.complex64)

    def __mul__(self, other: "Complex") -> "Complex":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Complex(a * c - b * d, a * d + b * c)


def as_complex(x: Any) -> Complex:
    return x if isinstance(x, Complex) else Complex(x, x.graph.constant(0, x.dtype, x.shape))


def _of(name: str, *operands: Node) -> Node:
    return operands[0].apply(name, *operands)


def _one(z: Complex) -> Complex:
    return as_complex(z.real.graph.constant(1, z.real.dtype, z.shape))


def _where(condition: Node, a: Complex, b: Complex) -> Complex:
    return Complex(condition.where(a.real, b.real), condition.where(a.imag, b.imag))


def _times(size: Node, factor: Node) -> Node:
    """0 for a factor of 0, even if the size has overflowed."""
    return factor.eq(0).where(factor, size * factor)


def _sides(z: Complex) -> tuple[Node, Node]:
    """The larger part in size, and the square of the smaller one's ratio to it."""
    a, b = abs(z.real), abs(z.imag)
    large, small = (a > b).where(a, b), (a > b).where(b, a)
    ratio = small.eq(large).where(1, small / large)
    return (a.eq(np.inf) | b.eq(np.inf)).where(np.inf, large), ratio * ratio


def modulus(z: Complex) -> Node:
    large, ratio = _sides(z)
    return large.eq(np.inf).where(large, large * (1 + ratio).sqrt())


def divide(z: Complex, w: Complex) -> Complex:
    """Smith's (1962) method, with C's results for a divisor of 0 or ∞."""
    wide = abs(w.real) >= abs(w.imag)
    c, d = wide.where(w.real, w.imag), wide.where(w.imag, w.real)
    a, b = wide.where(z.real, z.imag), wide.where(z.imag, z.real)
    ratio = (d.eq(0) | abs(c).eq(np.inf)).where(0, d / c)
    size = abs(c).eq(np.inf).where(c, c + d * ratio)
    imag = (b - a * ratio) / size
    return Complex((a + b * ratio) / size, wide.where(imag, -imag))


def integer_pow(z: Complex, y: int) -> Complex:
    if y <= 0:
        return divide(_one(z), integer_pow(z, -y)) if y else _one(z)
    half = integer_pow(z, y // 2) if y > 1 else None
    return z if half is None else functools.reduce(Complex.__mul__, [half, half, z][: 2 + y % 2])


def exp(z: Complex) -> Complex:
    size = _of("exp", z.real)
    return Complex(size * _of("cos", z.imag), _times(size, _of("sin", z.imag)))


def expm1(z: Complex) -> Complex:
    grown, half = _of("expm1", z.real), _of("sin", z.imag * 0.5)
    return Complex(grown * _of("cos", z.imag) - 2 * half * half, exp(z).imag)


def log(z: Complex) -> Complex:
    large, ratio = _sides(z)
    size = _of("log", large) + large.eq(np.inf).where(0, 0.5 * _of("log1p", ratio))
    return Complex(size, _of("atan2", z.imag, z.real))


def log1p(z: Complex) -> Complex:
    a, b, far = z.real, z.imag, log(Complex(1 + z.real, z.imag))
    near = 0.5 * _of("log1p", a * (2 + a) + b * b)
    return Complex((abs(a).max(abs(b)) < 0.5).where(near, far.real), far.imag)


def sqrt(z: Complex) -> Complex:
    large = (0.5 * modulus(z) + 0.5 * abs(z.real)).sqrt()
    small = large.eq(0).where(large, 0.5 * abs(z.imag) / large)
    right = z.real >= 0
    return Complex(right.where(large, small), right.where(small, large).copysign(z.imag))


def power(z: Complex, w: Any) -> Complex:
    w = as_complex(w if isinstance(w, Complex) else w.astype(z.real.dtype))
    z, w = (
        Complex(*(v.broadcast(np.broadcast_shapes(z.shape, w.shape)) for v in (u.real, u.imag)))
        for u in (z, w)
    )
    vanishes = z.real.eq(0) & z.imag.eq(0) & (w.real > 0)
    found = _where(vanishes, z, exp(w * log(z)))
    return _where(w.real.eq(0) & w.imag.eq(0), _one(z), found)


def cosh(z: Complex) -> Complex:
    a, b = z.real, z.imag
    return Complex(_of("cosh", a) * _of("cos", b), _times(_of("sinh", a), _of("sin", b)))


def sinh(z: Complex) -> Complex:
    a, b = z.real, z.imag
    return Complex(_of("sinh", a) * _of("cos", b), _times(_of("cosh", a), _of("sin", b)))


def tanh(z: Complex) -> Complex:
    """By the addition theorem, in which nothing overflows."""
    t, u, c = _of("tanh", z.real), _of("tan", z.imag), 1 / _of("cosh", z.real)
    size = 1 + (t * u) * (t * u)
    return Complex(t * (1 + u * u) / size, u * c * c / size)


def _turned(function: Callable[[Complex], Complex]) -> Callable[[Complex], Complex]:
    """z ↦ −i·function(iz)."""

    def turned(z: Complex) -> Complex:
        found = function(Complex(-z.imag, z.real))
        return Complex(found.imag, -found.real)

    return turned


def _sign(z: Complex) -> Complex:
    size = modulus(z)
    return _where(size.eq(0), z, Complex(z.real / size, z.imag / size))


FORMULAS: dict[str, Callable[..., Any]] = {
    **{f.__name__: f for f in (cosh, exp, expm1, log, log1p, sinh, sqrt, tanh)},
    "abs": modulus,
    "add": lambda z, w: Complex(z.real + w.real, z.imag + w.imag),
    "cos": lambda z: cosh(Complex(-z.imag, z.real)),
    "div": divide,
    "eq": lambda z, w: z.real.eq(w.real) & z.imag.eq(w.imag),
    "mul": Complex.__mul__,
    "ne": lambda z, w: z.real.ne(w.real) | z.imag.ne(w.imag),
    "neg": lambda z: Complex(-z.real, -z.imag),
    "rsqrt": lambda z: divide(_one(z), sqrt(z)),
    "sign": _sign,
    "sin": _turned(sinh),
    "sub": lambda z, w: Complex(z.real - w.real, z.imag - w.imag),
    "tan": _turned(tanh),
}
