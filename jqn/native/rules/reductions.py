"""Sums, products and extremes over axes, and products of matrices."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import lax

from jqn.native.affine import axes
from jqn.native.graph import Graph, Node, Shape, identity_of
from jqn.native.llvm.code import BOOL
from jqn.native.operators import Unsupported
from jqn.native.rules.complexes import Complex, as_complex
from jqn.native.rules.indexing import MOST_UNROLLED, row, with_row
from jqn.native.rules.pointwise import convert
from jqn.native.rules.shapes import replaced, reshape, transpose
from jqn.native.rules.table import linear_rule, rule


def _reduce(operation: str, graph: Graph, x: Any, *, axes: Shape) -> Any:
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    terms = jax.tree.map(lambda v: transpose(graph, v, permutation=[*kept, *sorted(axes)]), x)
    if not isinstance(x, Complex):
        return graph.reduce(operation, len(kept), terms)
    shape = *terms.shape[: len(kept)], math.prod(terms.shape[len(kept) :])
    terms = jax.tree.map(lambda v: reshape(graph, v, new_sizes=shape), terms)
    return _running(operation, graph, terms, len(kept), reverse=False)[0]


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


def _running(operation: str, graph: Graph, x: Any, axis: int, reverse: bool) -> tuple[Any, Any]:
    """The total along an axis, and those on the way."""
    length, dtype = x.shape[axis], getattr(x, "real", x).dtype

    def step(k: Node, carried: Any) -> Any:
        k = length - 1 - k if reverse else k
        total = x.apply(operation, carried[0], jax.tree.map(lambda v: row(v, k, axis), x))
        return total, jax.tree.map(lambda v, new: with_row(v, k, new, axis), carried[1], total)

    first = graph.constant(identity_of(operation, dtype), dtype, replaced(x.shape, axis))
    blank = jax.tree.map(lambda v: graph.empty(v.shape, dtype), x)
    start = as_complex(first) if isinstance(x, Complex) else first, blank
    return graph.repeat(length, step, start, length <= MOST_UNROLLED)


def _cumulative(operation: str, graph: Graph, x: Any, *, axis: int, reverse: bool) -> Any:
    return _running(operation, graph, x, axis, reverse)[1]


linear_rule("reduce_sum")(functools.partial(_reduce, "add"))
linear_rule("cumsum")(functools.partial(_cumulative, "add"))
for _name in ("and", "or", "xor"):
    rule(f"reduce_{_name}")(functools.partial(_reduce, _name))
for _name, _operation in {"max": "max", "min": "min", "prod": "mul"}.items():
    rule(f"reduce_{_name}", complex_too=True)(functools.partial(_reduce, _operation))
    rule(f"cum{_name}", complex_too=True)(functools.partial(_cumulative, _operation))
for _name in ("max", "min"):
    rule(f"arg{_name}")(functools.partial(_place_of, _name))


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
