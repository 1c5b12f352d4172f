"""Primitives that make arrays, or move their entries to places that are known in advance."""

import itertools
import math
from typing import Any

from jqn.native.affine import Index, axes
from jqn.native.graph import Graph, Node, Shape
from jqn.native.llvm.code import BOOL, INDEX
from jqn.native.rules.pointwise import convert
from jqn.native.rules.table import linear_rule, rule

# A stack of up to this many arrays is read in place, by a choice that unrolling settles.
MOST_STACKED = 8


def replaced(items: Any, axis: int, *new: Any) -> tuple[Any, ...]:
    return (*items[:axis], *new, *items[axis + 1 :])


@rule("iota")
def _iota(graph: Graph, *, dtype: Any, shape: Shape, dimension: int) -> Any:
    return convert(graph, graph.iota(shape, dimension, INDEX), new_dtype=dtype)


@rule("empty", "empty2")
def _empty(graph: Graph, *, dtype: Any, shape: Shape = (), memory_space: Any = None) -> Any:
    return convert(graph, graph.constant(0, BOOL, shape), new_dtype=dtype)


@linear_rule("broadcast_in_dim")
def _broadcast(_: Graph, x: Node, *, shape: Shape, broadcast_dimensions: Shape) -> Node:
    return x.view(shape, tuple(axes(len(shape))[axis] for axis in broadcast_dimensions))


@linear_rule("transpose")
def transpose(_: Graph, x: Node, *, permutation: Any) -> Node:
    index, order = axes(len(x.shape)), list(permutation)
    mapping = tuple(index[order.index(axis)] for axis in range(len(order)))
    return x.view(tuple(x.shape[axis] for axis in order), mapping)


@linear_rule("rev")
def _rev(_: Graph, x: Node, *, dimensions: Shape) -> Node:
    pairs = enumerate(zip(axes(len(x.shape)), x.shape, strict=True))
    return x.view(x.shape, tuple(k * -1 + (n - 1) if a in dimensions else k for a, (k, n) in pairs))


@linear_rule("slice")
def sliced(
    _: Graph, x: Node, *, start_indices: Any, limit_indices: Any, strides: Any = None
) -> Node:
    ranges = list(map(range, start_indices, limit_indices, strides or itertools.repeat(1)))
    mapping = (k * v.step + v.start for k, v in zip(axes(len(ranges)), ranges, strict=True))
    return x.view(tuple(map(len, ranges)), tuple(mapping))


@linear_rule("split")
def _split(_: Graph, x: Node, *, sizes: Shape, axis: int) -> list[Node]:
    index, starts = axes(len(x.shape)), itertools.accumulate(map(int, sizes), initial=0)
    return [
        x.view(replaced(x.shape, axis, int(size)), replaced(index, axis, index[axis] + start))
        for size, start in zip(sizes, starts, strict=False)
    ]


@linear_rule("unstack")
def _unstack(_: Graph, x: Node, *, axis: int) -> list[Node]:
    shape, index = replaced(x.shape, axis), axes(len(x.shape) - 1)
    return [x.view(shape, (*index[:axis], k, *index[axis:])) for k in range(x.shape[axis])]


@linear_rule("squeeze")
def _squeeze(graph: Graph, x: Node, *, dimensions: Shape) -> Node:
    return reshape(
        graph, x, new_sizes=tuple(n for a, n in enumerate(x.shape) if a not in dimensions)
    )


@linear_rule("reshape")
def reshape(graph: Graph, x: Node, *, new_sizes: Shape, dimensions: Any = None) -> Node:
    """To split an axis is a view. To merge axes is not, since their index would need a division."""
    x = x if dimensions is None else transpose(graph, x, permutation=dimensions)
    if x.value is not None:
        return x.view(new_sizes, ())
    if (mapping := _split_index(x.shape, new_sizes)) is not None:
        return x.view(new_sizes, mapping)
    if (mapping := _split_index(new_sizes, x.shape)) is not None:
        return graph.empty(new_sizes, x.dtype).update(x, mapping)
    return reshape(graph, reshape(graph, x, new_sizes=(x.size,)), new_sizes=new_sizes)


def _split_index(coarse: Shape, fine: Shape) -> Index | None:
    """The index in `coarse` from that in `fine`, if each axis of it is a run of axes there."""
    pending, mapping = list(zip(axes(len(fine)), fine, strict=True)), []
    for length in coarse:
        place, covered = 0, 1
        while covered < length:
            k, n = pending.pop(0)
            place, covered = place * n + k, covered * n
        if covered != length:
            return None
        mapping.append(place)
    return tuple(mapping)


@linear_rule("tile")
def _tile(graph: Graph, x: Node, *, reps: Shape) -> Node:
    pairs = list(zip(reps, x.shape, strict=True))
    repeated = x.view(tuple(itertools.chain(*pairs)), axes(2 * len(pairs))[1::2])
    return reshape(graph, repeated, new_sizes=tuple(map(math.prod, pairs)))


@linear_rule("concatenate")
def concatenate(graph: Graph, *pieces: Node, dimension: int) -> Node:
    lengths = [piece.shape[dimension] for piece in pieces]
    shape = replaced(pieces[0].shape, dimension, sum(lengths))
    if set(lengths) == {1} and len(pieces) <= MOST_STACKED and pieces[0].size > MOST_STACKED:
        found, places = pieces[0].broadcast(shape), graph.iota(shape, dimension, INDEX)
        for k, piece in enumerate(pieces[1:], 1):
            found = places.eq(k).where(piece, found)
        return found
    found, index = graph.empty(shape, pieces[0].dtype), axes(len(shape))
    for piece, start in zip(pieces, itertools.accumulate(lengths, initial=0), strict=False):
        found = found.update(piece, replaced(index, dimension, index[dimension] + start))
    return found


@linear_rule("stack")
def stack(graph: Graph, *pieces: Node, axis: int) -> Node:
    shape = (*pieces[0].shape[:axis], 1, *pieces[0].shape[axis:])
    return concatenate(graph, *(reshape(graph, v, new_sizes=shape) for v in pieces), dimension=axis)


@linear_rule("pad")
def _pad(graph: Graph, x: Node, value: Node, *, padding_config: Any) -> Node:
    """A negative edge cuts entries off."""
    shape, starts, stops, mapping = [], [], [], []
    for k, n, config in zip(axes(len(x.shape)), x.shape, padding_config, strict=True):
        low, high, step = int(config[0]), int(config[1]), int(config[2]) + 1
        shape.append(low + max((n - 1) * step + 1, 0) + high)
        starts.append(max(-(low // step), 0))
        stops.append(max(n + min(high // step, 0), starts[-1]))
        mapping.append(k * step + (low + starts[-1] * step))
    kept = sliced(graph, x, start_indices=starts, limit_indices=stops)
    return value.broadcast(tuple(shape)).update(kept, tuple(mapping))
