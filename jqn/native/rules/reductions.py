"""Sums, products and extremes over axes, and products of matrices."""

import functools
from typing import Any

import numpy as np
from jax import lax

from jqn.native.affine import axes
from jqn.native.graph import Graph, Node, Shape, identity_of
from jqn.native.llvm.code import BOOL
from jqn.native.operators import Unsupported
from jqn.native.rules.complexes import Complex
from jqn.native.rules.indexing import MOST_UNROLLED, row, with_row
from jqn.native.rules.pointwise import convert
from jqn.native.rules.shapes import replaced, transpose
from jqn.native.rules.table import linear_rule, rule


def _reduce(operation: str, graph: Graph, x: Node, *, axes: Shape) -> Node:
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    return graph.reduce(
        operation, len(kept), transpose(graph, x, permutation=[*kept, *sorted(axes)])
    )


def _place_of(extreme: str, graph: Graph, x: Node, *, axes: Shape, index_dtype: Any) -> Node:
    """The first place of the extreme, or of a NaN."""
    (axis,), best = axes, _reduce(extreme, graph, x, axes=axes)
    best = best.view(x.shape, replaced(_index(x), axis))
    places = graph.iota(x.shape, axis, np.int32)
    return _reduce(
        "min", graph, (x.eq(best) | x.ne(x)).where(places, x.shape[axis]), axes=axes
    ).astype(index_dtype)


def _index(x: Node) -> Any:
    return axes(len(x.shape))


def _cumulative(operation: str, graph: Graph, x: Node, *, axis: int, reverse: bool) -> Node:
    length = x.shape[axis]

    def step(k: Node, carried: tuple[Node, Node]) -> tuple[Node, Node]:
        k = length - 1 - k if reverse else k
        total = graph.pointwise(operation, carried[0], row(x, k, axis))
        return total, with_row(carried[1], k, total, axis)

    first = graph.constant(identity_of(operation, x.dtype), x.dtype, replaced(x.shape, axis))
    return graph.repeat(
        length, step, (first, graph.empty(x.shape, x.dtype)), length <= MOST_UNROLLED
    )[1]


linear_rule("reduce_sum")(functools.partial(_reduce, "add"))
rule("reduce_prod")(functools.partial(_reduce, "mul"))
linear_rule("cumsum")(functools.partial(_cumulative, "add"))
rule("cumprod")(functools.partial(_cumulative, "mul"))
for _name in ("and", "max", "min", "or", "xor"):
    rule(f"reduce_{_name}")(functools.partial(_reduce, _name))
for _name in ("max", "min"):
    rule(f"arg{_name}")(functools.partial(_place_of, _name))
    rule(f"cum{_name}")(functools.partial(_cumulative, _name))


@rule("dot_general", complex_too=True)
def _dot_general(
    graph: Graph,
    a: Any,
    b: Any,
    *,
    dimension_numbers: Any,
    precision: Any,
    preferred_element_type: Any,
) -> Any:
    """Always in full precision, as XLA's is on a CPU unless an algorithm is named."""
    if isinstance(precision, lax.DotAlgorithm | lax.DotAlgorithmPreset):
        raise Unsupported("a product names its algorithm")
    dtype = np.dtype(preferred_element_type or a.dtype)
    if dtype == BOOL or not (np.can_cast(a.dtype, dtype) and np.can_cast(b.dtype, dtype)):
        raise Unsupported(f"a product of {a.dtype} and {b.dtype} gives {dtype}")
    a, b = (convert(graph, v, new_dtype=dtype) for v in (a, b))
    times = functools.partial(product, numbers=dimension_numbers)
    if isinstance(a, Complex):
        real = times(a.real, b.real) - times(a.imag, b.imag)
        return Complex(real, times(a.real, b.imag) + times(a.imag, b.real))
    return times(a, b)


def product(a: Node, b: Node, numbers: Any) -> Node:
    """Both factors are spread over one domain: the batch axes, the free ones, and those summed."""
    (a_summed, b_summed), (a_batch, b_batch) = numbers
    a_free = [axis for axis in range(len(a.shape)) if axis not in (*a_batch, *a_summed)]
    b_free = [axis for axis in range(len(b.shape)) if axis not in (*b_batch, *b_summed)]
    of_a = [*a_batch, *a_free, *[None] * len(b_free), *a_summed]
    of_b: list[Any] = [*b_batch, *[None] * len(a_free), *b_free, *b_summed]
    domain = tuple(b.shape[k] if j is None else a.shape[j] for j, k in zip(of_a, of_b, strict=True))
    index = axes(len(domain))
    factors = (
        v.view(domain, tuple(index[own.index(axis)] for axis in range(len(v.shape))))
        for v, own in ((a, of_a), (b, of_b))
    )
    return a.graph.reduce("add", len(domain) - len(a_summed), *factors)
