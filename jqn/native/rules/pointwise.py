"""Primitives that work entry by entry."""

import functools
from typing import Any

import numpy as np
from jax import lax

from jqn.native.affine import axes
from jqn.native.graph import Graph, Node
from jqn.native.llvm.arithmetic import integer_pow
from jqn.native.llvm.code import BOOL
from jqn.native.llvm.pointwise import PRIMITIVES
from jqn.native.operators import Unsupported
from jqn.native.rules import complexes
from jqn.native.rules.complexes import FORMULAS, Complex, as_complex
from jqn.native.rules.table import linear_rule, rule


def _plain(name: str, graph: Graph, *operands: Any) -> Any:
    if isinstance(operands[0], Complex):
        return FORMULAS[name](*operands)
    if len({v.dtype for v in operands}) > 1:
        raise Unsupported(f"{name} has operands of different dtypes")
    if operands[0].dtype == BOOL:
        name = {"add": "or", "mul": "and"}.get(name, name)
    return graph.pointwise(name, *operands)


for _name in PRIMITIVES:
    rule(_name, complex_too=_name in FORMULAS)(functools.partial(_plain, _name))
rule("add_any", complex_too=True)(functools.partial(_plain, "add"))
rule("copy", "stop_gradient", "optimization_barrier", complex_too=True)(
    lambda _, *given: list(given)
)
rule("complex")(
    lambda _, a, b: Complex(*(v.broadcast(np.broadcast_shapes(a.shape, b.shape)) for v in (a, b)))
)
rule("real", complex_too=True)(lambda _, z: z.real)
rule("imag", complex_too=True)(lambda _, z: z.imag)
rule("square", complex_too=True)(lambda _, x: x * x)
rule("one_minus_square", complex_too=True)(lambda _, x: (1 - x) * (1 + x))
rule("fmuladd")(lambda _, a, b, c: a * b + c)
rule("clamp")(lambda _, low, x, high: x.max(low).min(high))


@rule("name", complex_too=True)
def _named(_: Graph, x: Any, *, name: str) -> Any:
    return x


@rule("reduce_precision")
def _reduce_precision(_: Graph, x: Node, *, exponent_bits: int, mantissa_bits: int) -> Node:
    """`jax.checkpoint` leaves one that keeps every bit."""
    if exponent_bits < np.finfo(x.dtype).nexp or mantissa_bits < np.finfo(x.dtype).nmant:
        raise Unsupported("it rounds to fewer bits")
    return x


@rule("conj", complex_too=True)
def _conj(_: Graph, z: Any, *, input_dtype: Any) -> Complex:
    return Complex(z.real, -z.imag) if isinstance(z, Complex) else as_complex(z)


@rule("convert_element_type", complex_too=True)
def convert(_: Graph, x: Any, *, new_dtype: Any) -> Any:
    if np.dtype(new_dtype).kind == "c":
        z, real = as_complex(x), np.finfo(new_dtype).dtype
        return Complex(z.real.astype(real), z.imag.astype(real))
    return getattr(x, "real", x).astype(new_dtype)


def _cast(x: Node, dtype: Any) -> Node:
    return x.graph.pointwise("bitcast", x, params=(np.dtype(dtype),), dtype=np.dtype(dtype))


def _in_total_order(comparison: str, graph: Graph, *pair: Node) -> Node:
    """As `searchsorted` compares: −0 is below 0, and a NaN beyond the infinity of its sign."""
    if pair[0].dtype.kind == "f":
        bits = (_cast(v, f"i{v.dtype.itemsize}") for v in pair)
        pair = tuple((v < 0).where(v ^ np.iinfo(v.dtype).max, v) for v in bits)
    return graph.pointwise(comparison, *pair)


for _name in ("eq", "le", "lt"):
    rule(f"{_name}_to")(functools.partial(_in_total_order, _name))


@rule("bitcast_convert_type")
def _bitcast(graph: Graph, x: Node, *, new_dtype: Any) -> Node:
    """A last axis holds the parts of the wider type, the lowest first."""
    old, new, rank = x.dtype.itemsize, np.dtype(new_dtype).itemsize, len(x.shape)
    if old > new:
        x = _cast(x, f"u{old}").view((*x.shape, old // new), axes(rank))
        shifts = graph.iota(x.shape, rank, x.dtype) * (8 * new)
        x = x.apply("shift_right_logical", x, shifts).astype(f"u{new}")
    elif old < new:
        x = _cast(x, f"u{old}").astype(f"u{new}")
        shifts = graph.iota(x.shape, rank - 1, x.dtype) * (8 * old)
        x = graph.reduce("or", rank - 1, x.apply("shift_left", x, shifts))
    return _cast(x, new_dtype)


@linear_rule("select_n")
def _select_n(_: Graph, which: Node, *cases: Node) -> Node:
    found = cases[0]
    for k, case in enumerate(cases[1:], 1):
        found = (which if which.dtype == BOOL else which >= k).where(case, found)
    return found


@rule("round")
def _round(graph: Graph, x: Node, *, rounding_method: Any) -> Node:
    away = rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO
    return graph.pointwise("round" if away else "rint", x)


@rule("integer_pow", complex_too=True)
def _integer_pow(graph: Graph, x: Any, *, y: int) -> Any:
    if isinstance(x, Complex):
        return integer_pow(x, y)
    return graph.pointwise("integer_pow", x, params=(y,))


@rule("pow", complex_too=True)
def _pow(graph: Graph, x: Any, y: Any) -> Any:
    if isinstance(x, Complex):
        return complexes.power(x, y)
    return graph.pointwise("pow", x, y.astype(x.dtype))


@rule("polynomial", complex_too=True)
def _polynomial(graph: Graph, x: Any, *coefficients: Any, unroll: Any = None) -> Any:
    found = functools.reduce(lambda v, c: v * x + c, coefficients[::-1])
    return found + convert(graph, graph.constant(0, BOOL, x.shape), new_dtype=x.dtype)


@rule("polygamma")
def _polygamma(graph: Graph, order: Node, x: Node) -> Node:
    if order.value != 1:
        raise Unsupported("polygamma has an order other than 1")
    return graph.pointwise("trigamma", x.broadcast(np.broadcast_shapes(order.shape, x.shape)))
