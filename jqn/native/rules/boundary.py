"""Arrays as XLA lays them out: a boolean is a byte, and a complex number a pair."""

from typing import Any

import numpy as np

from jqn.native.affine import axes
from jqn.native.graph import Graph, Node
from jqn.native.llvm.code import BOOL
from jqn.native.operators import Unsupported
from jqn.native.rules.complexes import Complex
from jqn.native.rules.shapes import stack

# A constant with up to this many entries stands in the code. A longer one is passed as data.
MOST_IN_CODE = 4

_NAMES = (
    "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 complex64 complex128"
)
_DTYPES = frozenset(map(np.dtype, _NAMES.split()))


def require_supported(aval: Any) -> None:
    if getattr(aval, "dtype", None) not in _DTYPES or not all(
        isinstance(n, int) for n in aval.shape
    ):
        raise Unsupported(f"it has an array of type {aval}")


def from_outside(graph: Graph, k: int, aval: Any, has_rows: bool) -> Any:
    """Input number `k`, copied into the layout of the work."""
    require_supported(aval)
    shape, dtype = aval.shape, np.dtype(aval.dtype)
    if 0 in shape:
        return literal(graph, np.zeros(shape, dtype))
    kept = (
        np.finfo(dtype).dtype
        if dtype.kind == "c"
        else np.dtype(np.uint8)
        if dtype == BOOL
        else dtype
    )
    given = Node(
        graph, "row" if has_rows else "input", (), (k,), shape + (2,) * (dtype.kind == "c"), kept
    )
    given.block = graph.blocks[has_rows]
    if dtype.kind == "c":
        return Complex(
            *(
                graph.pointwise("copy", given.view(shape, (*axes(len(shape)), part)))
                for part in (0, 1)
            )
        )
    return graph.pointwise("copy", given.astype(dtype))


def to_outside(x: Any) -> Node:
    if isinstance(x, Complex):
        return stack(x.real.graph, x.real, x.imag, axis=len(x.shape))
    return x.astype(np.uint8) if x.dtype == BOOL else x


def literal(graph: Graph, array: Any) -> Any:
    """An array that the program holds."""
    array = np.asarray(array)
    require_supported(array)
    if array.dtype.kind == "c":
        return Complex(literal(graph, array.real), literal(graph, array.imag))
    if array.size <= 1:
        return graph.constant(array.item() if array.size else 0, array.dtype, array.shape)
    if array.size <= MOST_IN_CODE:
        return graph.node(
            "table", (), (tuple(array.flat), array.tobytes()), array.shape, array.dtype
        )
    key = array.dtype, array.shape, array.tobytes()
    k = graph.arrays.setdefault(key, (len(graph.arrays), array))[0]
    return from_outside(graph, graph.inputs + k, array, has_rows=False)
