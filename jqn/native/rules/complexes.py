"""Complex arrays, as pairs of real nodes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jqn.native.graph import Node, Shape
from jqn.native.operators import Operators


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Complex(Operators):
    real: Node
    imag: Node

    @property
    def shape(self) -> Shape:
        return self.real.shape

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.real.dtype, np.complex64)

    def like(self, x: Any) -> "Complex":
        if not isinstance(x, Complex | Node):
            x = self.real.graph.constant(x, self.real.dtype, self.shape)
        return as_complex(x)

    def apply(self, name: str, *operands: Any) -> Any:
        return FORMULAS[name](*map(self.like, operands))


def as_complex(x: Any) -> Complex:
    return x if isinstance(x, Complex) else Complex(x, x.graph.constant(0, x.dtype, x.shape))


def _of(name: str, *operands: Any) -> Any:
    return operands[0].apply(name, *operands)


def _where(condition: Node, a: Complex, b: Complex) -> Complex:
    return Complex(condition.where(a.real, b.real), condition.where(a.imag, b.imag))


def _times(size: Node, factor: Node) -> Node:
    """0 for a factor of 0, even if the size has overflowed."""
    return factor.eq(0).where(factor, size * factor)


def _scaled(z: Complex, factor: float) -> Complex:
    return Complex(z.real * factor, z.imag * factor)


def _below(z: Complex, w: Complex) -> Node:
    return z.real.eq(w.real).where(z.imag < w.imag, z.real < w.real)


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
    size = c * (1 + ratio * ratio)  # since d·ratio may underflow
    imag = (b - a * ratio) / size
    return Complex((a + b * ratio) / size, wide.where(imag, -imag))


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


def _root(z: Complex) -> Complex:
    """On the negative axis, the sign of a zero picks the side."""
    large = (0.5 * modulus(z) + 0.5 * abs(z.real)).sqrt()
    small = large.eq(0).where(large, 0.5 * abs(z.imag) / large)
    right = z.real >= 0
    return Complex(right.where(large, small), right.where(small, large).copysign(z.imag))


def _above_the_cut(z: Complex) -> Complex:
    """XLA's sqrt, asin and their kin take −0 for 0, unlike C's."""
    return Complex(z.real, z.imag.eq(0).where(0, z.imag))


def power(z: Complex, w: Any) -> Complex:
    w = w if isinstance(w, Complex) else as_complex(w.astype(z.real.dtype))
    found = _where(z.eq(0) & (w.real > 0) & w.imag.eq(0), z, exp(w * log(z)))
    return _where(w.eq(0), found.like(1), found)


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


def _arcs(z: Complex) -> tuple[Complex, Complex]:
    """asin z and acos z, by Kahan's (1987) formulas."""
    z = _above_the_cut(z)
    a, b = _root(Complex(1 - z.real, -z.imag)), _root(Complex(1 + z.real, z.imag))
    imag = _of("asinh", a.real * b.imag - a.imag * b.real)
    sine = Complex(_of("atan2", z.real, (a * b).real), imag)
    return sine, Complex(2 * _of("atan2", a.real, b.real), -imag)


def acosh(z: Complex) -> Complex:
    angle = _arcs(z)[1]
    return Complex(abs(angle.imag), (z.imag < 0).where(-angle.real, angle.real))


def atanh(z: Complex) -> Complex:
    a, b = abs(z.real), z.imag
    size = modulus(Complex(1 - a, b))
    real = _of("log1p", 4 * (a / size) / size).copysign(z.real)
    return Complex(0.25 * real, 0.5 * _of("atan2", 2 * b, (1 - a) * (1 + a) - b * b))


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
    **{f.__name__: f for f in (acosh, atanh, cosh, exp, expm1, log, log1p, sinh, tanh)},
    "abs": modulus,
    "acos": lambda z: _arcs(z)[1],
    "add": lambda z, w: Complex(z.real + w.real, z.imag + w.imag),
    "asin": lambda z: _arcs(z)[0],
    "asinh": _turned(lambda z: _arcs(z)[0]),
    "atan": _turned(atanh),
    "cos": lambda z: cosh(Complex(-z.imag, z.real)),
    "div": divide,
    "eq": lambda z, w: z.real.eq(w.real) & z.imag.eq(w.imag),
    "exp2": lambda z: exp(_scaled(z, np.log(2))),
    "log2": lambda z: _scaled(log(z), 1 / np.log(2)),
    "logistic": lambda z: 1 / (1 + exp(-z)),
    "max": lambda z, w: _where(_below(w, z), z, w),
    "min": lambda z, w: _where(_below(z, w), z, w),
    "mul": lambda z, w: Complex(
        z.real * w.real - z.imag * w.imag, z.real * w.imag + z.imag * w.real
    ),
    "ne": lambda z, w: ~z.eq(w),
    "neg": lambda z: Complex(-z.real, -z.imag),
    "rsqrt": lambda z: 1 / _root(z),
    "sign": _sign,
    "sin": _turned(sinh),
    "sqrt": lambda z: _root(_above_the_cut(z)),
    "sub": lambda z, w: Complex(z.real - w.real, z.imag - w.imag),
    "tan": _turned(tanh),
}
