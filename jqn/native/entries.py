"""The instructions for one entry of a node."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jqn.native.affine import LANE, Index, substitute, terms_of, variable
from jqn.native.graph import Node, Shape
from jqn.native.llvm.arithmetic import convert
from jqn.native.llvm.code import BOOL, INDEX, Code
from jqn.native.llvm.memory import Buffer, Scratch
from jqn.native.llvm.pointwise import POINTWISE
from jqn.native.llvm.values import Value, constant, lane_numbers


def indices_of(shape: Shape) -> Iterator[Index]:
    return itertools.product(*map(range, shape))


class Entries:
    """A stored node has its entries in `registers` if it is small, and else in a buffer."""

    def __init__(self, code: Code, scratch: Scratch) -> None:
        self.code, self.scratch = code, scratch
        self.registers: dict[Node, dict[Index, Value]] = {}
        self.buffers: dict[Node, Buffer] = {}

    def read(self, node: Node, index: Index) -> Value:
        index = index if node.shape else ()
        if node in self.registers and (found := self.registers[node].get(index)) is not None:
            return found
        if (found := self.code.known.get((node, index))) is None:
            found = self._buffer(node).load(index) if node.stored else self.compute(node, index)
            self.remember(node, index, found)
        return found

    def remember(self, node: Node, index: Index, value: Value) -> None:
        self.code.remember((node, index), value, max(value.depth, self.code.floor))

    def compute(self, node: Node, index: Index) -> Value:
        """From its inputs. A reduction's own index gives one term of it."""
        op, inputs = node.op, node.inputs
        if op == "view":
            return self.read(inputs[0], self.located(node, inputs[1:], index))
        if op in ("constant", "empty", "table"):
            number = np.reshape(node.params[0], node.shape)[index] if op == "table" else node.value
            return constant(self.code, 0 if number is None else number, node.dtype)
        if op == "iota":
            return self.value_of(index[0])
        if op == "update":
            return self._updated(node, index)
        first = self.read(inputs[0], index)
        if op == "where" and first.number is not None:
            return self.read(inputs[1 if first.number else 2], index)
        rest = [self.read(source, index) for source in inputs[1:]]
        if op == "reduce":
            return first * rest[0] if rest else first
        return POINTWISE[op](first, *rest, *node.params)

    def located(self, node: Node, starts: Any, index: Index) -> Index:
        """Where a view reads, or an update writes. No lane leaves the array, active or not."""
        mapping, limits = node.params
        places = list(substitute(mapping, index))
        for source, (axis, limit) in zip(starts, limits, strict=True):
            start = self.read(source, index)
            if start.number is not None:
                places[axis] += (
                    int(start.number) if limit is None else min(max(int(start.number), 0), limit)
                )
                continue
            if limit is not None:
                start = start.max(0).min(min(limit, np.iinfo(start.dtype).max))
            places[axis] += variable(convert(start, INDEX))
        return tuple(places)

    def value_of(self, place: Any) -> Value:
        found = constant(self.code, getattr(place, "offset", place), INDEX)
        for count, factor in terms_of(place):
            found += (lane_numbers(self.code, INDEX) if count is LANE else count) * factor
        return found

    def _updated(self, node: Node, index: Index) -> Value:
        """An entry of a small update."""
        base, piece, *starts = node.inputs
        found = self.read(base, index)
        for source in indices_of(piece.shape):
            pairs = list(zip(self.located(node, starts, source), index, strict=True))
            if all(place == k for place, k in pairs if isinstance(place, int)):
                hits = (self.value_of(place).eq(k) for place, k in pairs)
                hit = functools.reduce(Value.__and__, hits, constant(self.code, True, BOOL))
                found = hit.where(self.read(piece, source), found)
        return found

    def _buffer(self, node: Node) -> Buffer:
        """A small node is spilled to one if a loop's counter indexes it."""
        if node not in self.registers:
            return self.buffers[node]
        code = self.code
        if (spilled := code.known.get(node)) is None:
            spilled = self.scratch.take(node.shape, node.dtype, node.varying, reuse=False)
            for index, value in self.registers[node].items():
                spilled.store(index, value, depth=code.floor)
            code.remember(node, spilled, code.floor)
        return spilled
