"""Buffers, and the scratch memory that holds them."""

import dataclasses
import math
from typing import Any

import numpy as np

from jqn.native.affine import LANE, Index, terms_of, variable
from jqn.native.llvm.code import INDEX, POINTER, Code
from jqn.native.llvm.values import Value, constant, from_lanes, impure, lane_numbers, pure, suffix

# A cache line, and the widest vector.
ALIGNMENT = 64


@dataclasses.dataclass(eq=False)
class Buffer:
    """The entry at an index lies `offset + Σ stride·index` entries after `pointer`."""

    pointer: Value
    dtype: np.dtype
    strides: tuple[int, ...]
    offset: Any = 0
    mask: Value | None = None  # at allocation; a store under another must spare inactive lanes

    @property
    def varying(self) -> bool:
        return LANE in dict(terms_of(self.offset))

    def load(self, index: Index, depth: int | None = None) -> Value:
        """The load moves out of loops as far as its address allows, or to that `depth`."""
        pointer, step = self._address(index)
        code, dtype, size = pointer.code, self.dtype, pointer.code.bytes_of(self.dtype)
        depth = max(pointer.depth, code.floor) if depth is None else depth

        def read(pointer: Value, vector: bool) -> Value:
            text = f"load {code.type_of(dtype, vector)}, {pointer}, align {size}"
            return impure(code, text, dtype, vector, depth)

        if pointer.vector:
            blank = constant(code, 0, dtype).spread()
            text = _each_lane("gather", blank.type, blank, pointer, size, after=[blank])
            return impure(code, text, dtype, True, depth)
        if step in (0, 1):
            return read(pointer, bool(step))
        return from_lanes(
            [read(_moved(pointer, k * step * size), False) for k in range(code.width)]
        )

    def store(self, index: Index, value: Value, mask: Value | None = None, depth: int = -1) -> None:
        """Only in the lanes of `mask`. A blend is quicker than a masked store, and portable."""
        code, size = value.code, value.code.bytes_of(self.dtype)
        if mask is not None:
            value = mask.where(value, self.load(index, code.depth))
        pointer, step = self._address(index)
        value = value.spread(pointer.vector or bool(step))
        if pointer.vector:
            code.write(_each_lane("scatter", "void", value, pointer, size, before=[value]), depth)
        else:
            assert step in (0, 1)
            code.write(f"store {value}, {pointer}, align {size}", depth)

    def _address(self, index: Index) -> tuple[Value, int]:
        """A pointer and the entries from one lane to the next, or else a vector of pointers."""
        place = sum(
            (k * stride for k, stride in zip(index, self.strides, strict=True)), self.offset
        )
        pointer, factors = self.pointer, dict(terms_of(place))
        size, step = pointer.code.bytes_of(self.dtype), factors.pop(LANE, 0)
        pointer.code.overreach = max(pointer.code.overreach, abs(step) * size * pointer.code.width)
        if any(count.vector for count in factors) and step:
            factors, step = {lane_numbers(pointer.code, INDEX): step, **factors}, 0
        # The constant comes last, so that all buffers share the rest.
        for count in sorted(factors, key=lambda count: count.depth):
            pointer = _moved(pointer, count * (factors[count] * size))
        return _moved(pointer, getattr(place, "offset", place) * size), step


def _moved(pointer: Value, distance: Any) -> Value:
    if distance == 0:
        return pointer
    distance = distance if isinstance(distance, Value) else constant(pointer.code, distance, INDEX)
    text, vector = f"getelementptr i8, {pointer}, {distance}", pointer.vector or distance.vector
    return pure(text, POINTER, vector, pointer, distance)


def _each_lane(
    name: str,
    result: str,
    like: Value,
    pointers: Value,
    size: int,
    before: Any = (),
    after: Any = (),
) -> str:
    """The call of LLVM's gather or scatter, with every lane on."""
    code = like.code
    head = f"{result} @llvm.masked.{name}.{suffix(like)}.v{code.width}p0"
    operands = [*before, pointers, f"i32 {size}", f"{code.vector_of('i1')} splat (i1 true)", *after]
    types = (str(v).partition(">")[0] + ">" if str(v)[0] == "<" else "i32" for v in operands)
    code.declarations.add(f"declare {head}({', '.join(types)})")
    return f"call {head}({', '.join(map(str, operands))})"


def longest_axis(shape: tuple[int, ...]) -> int:
    return max(range(len(shape)), key=lambda axis: (shape[axis], axis))


def layout(shape: tuple[int, ...], width: int | None = None) -> tuple[tuple[int, ...], int]:
    """The strides and the entries of an array in C's order. Given a `width`, its longest axis comes
    last instead, and is padded to whole vectors."""
    order, lengths = list(range(len(shape))), list(shape)
    if width and shape:
        order.append(order.pop(longest_axis(shape)))
        lengths[order[-1]] += -lengths[order[-1]] % width
    strides = (
        math.prod(lengths[k] for k in order[order.index(a) + 1 :]) for a in range(len(shape))
    )
    return tuple(strides), math.prod(lengths)


class Scratch:
    """The working memory of one thread. A buffer that is given back is the next to be reused."""

    def __init__(self, code: Code, pointer: Value, in_turn: bool) -> None:
        self.code, self.pointer, self.in_turn = code, pointer, in_turn
        self.size = 0
        self._free: dict[int, list[int]] = {}
        self._taken: dict[Buffer, tuple[int, int]] = {}

    def take(
        self, shape: tuple[int, ...], dtype: np.dtype, varying: bool, reuse: bool = True
    ) -> Buffer:
        width, entry = self.code.width, self.code.bytes_of(dtype)
        strides, entries = layout(shape, width if self.in_turn else None)
        lanes = width if varying else 1
        size = -(-entries * lanes * entry // ALIGNMENT) * ALIGNMENT
        if reuse and self._free.get(size):
            start = self._free[size].pop()
        else:
            start, self.size = self.size, self.size + size
        offset = start // entry + variable(LANE) * varying
        strides = tuple(lanes * stride for stride in strides)
        buffer = Buffer(self.pointer, dtype, strides, offset, self.code.mask)
        self._taken[buffer] = size, start
        return buffer

    def give_back(self, buffer: Buffer) -> None:
        size, start = self._taken.pop(buffer)
        self._free.setdefault(size, []).append(start)
