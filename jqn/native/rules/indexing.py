"""Primitives that read or write at indices which are known only when the program runs."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from jqn.native.affine import axes
from jqn.native.graph import Graph, Node, Shape, Starts
from jqn.native.llvm.code import BOOL
from jqn.native.operators import Unsupported
from jqn.native.rules.complexes import Complex
from jqn.native.rules.shapes import replaced
from jqn.native.rules.table import RULES, linear_rule, rule

# A scatter of up to this many windows is unrolled.
MOST_UNROLLED = 8


def row(x: Node, k: Node, axis: int = 0) -> Node:
    """`x[k]` along an axis, for a counter that is in range."""
    index = axes(len(x.shape) - 1)
    return x.view(replaced(x.shape, axis), (*index[:axis], 0, *index[axis:]), {axis: (k, None)})


def with_row(x: Node, k: Node, new: Node, axis: int = 0) -> Node:
    index = axes(len(new.shape))
    return x.update(new, (*index[:axis], 0, *index[axis:]), {axis: (k, None)})


def _clamped(whole: Shape, window: Any, starts: Any) -> Starts:
    """From pairs of an axis and a start. As in XLA, a window is moved to lie within the array."""
    return {axis: (start, whole[axis] - window[axis]) for axis, start in starts}


def _inside(graph: Graph, starts: Starts) -> Node:
    found = graph.constant(True, BOOL)
    for start, limit in starts.values():
        found &= (start >= 0) & (start <= min(limit or 0, np.iinfo(start.dtype).max))
    return found


def _require_known(mode: Any) -> None:
    modes = GatherScatterMode
    if mode not in (modes.CLIP, modes.FILL_OR_DROP, modes.PROMISE_IN_BOUNDS):
        raise Unsupported(f"an index has the mode {mode}")


@linear_rule("dynamic_slice")
def _dynamic_slice(_: Graph, x: Node, *starts: Node, slice_sizes: Shape) -> Node:
    return x.view(slice_sizes, axes(len(starts)), _clamped(x.shape, slice_sizes, enumerate(starts)))


@linear_rule("dynamic_update_slice")
def _dynamic_update_slice(_: Graph, x: Node, piece: Node, *starts: Node) -> Node:
    return x.update(piece, axes(len(starts)), _clamped(x.shape, piece.shape, enumerate(starts)))


@rule("gather", complex_too=True)
def _gather(
    graph: Graph,
    x: Any,
    indices: Node,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any,
) -> Any:
    _require_known(mode)
    numbers = dimension_numbers
    rank = len(indices.shape) - 1 + len(numbers.offset_dims)
    index, batch = axes(rank), [axis for axis in range(rank) if axis not in numbers.offset_dims]
    dropped = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
    window = [axis for axis in range(len(x.shape)) if axis not in dropped]
    lengths = dict(zip(batch, indices.shape, strict=False))
    lengths |= {k: slice_sizes[axis] for k, axis in zip(numbers.offset_dims, window, strict=True)}
    shape = tuple(lengths[k] for k in range(rank))
    sources = dict(zip(window, numbers.offset_dims, strict=True))
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    sources |= {axis: batch[k] for axis, k in pairs}
    mapping = tuple(index[sources[axis]] if axis in sources else 0 for axis in range(len(x.shape)))
    places = tuple(index[k] for k in batch)
    given = (
        (axis, indices.view(shape if batch else (), (*places, k)))
        for k, axis in enumerate(numbers.start_index_map)
    )
    starts = _clamped(x.shape, slice_sizes, given)

    def part(x: Node, fill: Any) -> Node:
        found = x.view(shape, mapping, starts)
        return (
            _inside(graph, starts).where(found, fill)
            if mode == GatherScatterMode.FILL_OR_DROP
            else found
        )

    if isinstance(x, Complex):
        fill = complex(fill_value or 0)
        return Complex(part(x.real, fill.real), part(x.imag, fill.imag))
    return part(x, fill_value)


def _scatter(
    combine: Callable[[Node, Node], Node] | None,
    graph: Graph,
    x: Node,
    indices: Node,
    updates: Node,
    *,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any,
    update_consts: Any,
) -> Node:
    """One window after another, in the order of the indices."""
    _require_known(mode)
    if combine is None and update_jaxpr is not None:
        raise Unsupported("a scatter applies a function")
    numbers = dimension_numbers
    dropped = *numbers.inserted_window_dims, *numbers.operand_batching_dims
    kept = [axis for axis in range(len(x.shape)) if axis not in dropped]
    lengths = {
        axis: updates.shape[k] for axis, k in zip(kept, numbers.update_window_dims, strict=True)
    }
    window = [lengths.get(axis, 1) for axis in range(len(x.shape))]
    mapping = tuple(
        axes(len(kept))[kept.index(axis)] if axis in kept else 0 for axis in range(len(x.shape))
    )
    across = [axis for axis in range(len(updates.shape)) if axis not in numbers.update_window_dims]
    unroll = math.prod(indices.shape[:-1]) <= MOST_UNROLLED

    def put(counters: tuple[Node, ...], x: Node) -> Node:
        if len(counters) < len(across):
            count = indices.shape[len(counters)]
            return graph.repeat(count, lambda k, x: put((*counters, k), x), x, unroll)
        index, new = functools.reduce(row, counters, indices), updates
        for axis, k in reversed(list(zip(across, counters, strict=True))):
            new = row(new, k, axis)
        given = (
            (axis, index.view((), (k,)))
            for k, axis in enumerate(numbers.scatter_dims_to_operand_dims)
        )
        starts = _clamped(x.shape, window, given)
        pairs = zip(
            numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True
        )
        places = {**starts, **{axis: (counters[k], None) for axis, k in pairs}}
        old = x.view(new.shape, mapping, places)
        new = new if combine is None else combine(old, new)
        if mode != GatherScatterMode.CLIP:
            new = _inside(graph, starts).where(new, old)
        return x.update(new, mapping, places)

    return put((), x) if x.size and updates.size else x


def _combining(name: str) -> Callable[..., Node]:
    return functools.partial(_scatter, lambda old, new: RULES[name](old.graph, old, new))


linear_rule("scatter")(functools.partial(_scatter, None))
for _name in ("add", "sub"):
    linear_rule(f"scatter-{_name}")(_combining(_name))
for _name in ("max", "min", "mul"):
    rule(f"scatter-{_name}")(_combining(_name))
