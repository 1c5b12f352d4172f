"""The text of a function, written in nested scopes.

LLVM's optimiser would double the wait for a program. So equal instructions are merged, and moved
out of loops, as they are written.
"""

import contextlib
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jqn.native.operators import Unsupported

# A longer function was unrolled by a Python loop. LLVM's time grows faster than the length, and
# this limit also bounds the stack that spilled registers can take.
MOST_INSTRUCTIONS = 100_000

BOOL, INDEX, POINTER = np.dtype(bool), np.dtype(np.int64), np.dtype("V8")


class _Scope(NamedTuple):
    lines: list[str]
    keys: list[Hashable]  # of what is known only within it


class Code:
    """A function whose vectors have `width` lanes, and whose booleans have `mask_bytes` bytes."""

    def __init__(self, width: int, mask_bytes: int) -> None:
        self.width, self.mask_bytes = width, mask_bytes
        self.declarations: set[str] = set()
        self.allocations: list[str] = []
        self.known: dict[Hashable, Any] = {}
        self.mask: Any = None  # the active lanes; None for all
        self.floor = 0  # the depth of the outermost scope to which an instruction may move
        self.overreach = 0  # bytes by which the spare lanes of a vector may miss their buffer
        self._scopes, self._names = [_Scope([], [])], 0

    @property
    def depth(self) -> int:
        return len(self._scopes) - 1

    @property
    def lines(self) -> list[str]:
        return [*self.allocations, *self._scopes[0].lines]

    def bytes_of(self, dtype: np.dtype) -> int:
        # A boolean is an integer of all ones, as wide as a float. Without AVX-512, LLVM would pack
        # and unpack a vector of single bits wherever it passes from one basic block to another.
        return self.mask_bytes if dtype == BOOL else dtype.itemsize

    def type_of(self, dtype: np.dtype, vector: bool = False) -> str:
        if dtype.kind == "f":
            name = "float" if dtype.itemsize == 4 else "double"
        else:
            name = "ptr" if dtype == POINTER else f"i{8 * self.bytes_of(dtype)}"
        return self.vector_of(name, vector)

    def vector_of(self, name: str, vector: bool = True) -> str:
        return f"<{self.width} x {name}>" if vector else name

    def new_name(self) -> str:
        self._names += 1
        if self._names > MOST_INSTRUCTIONS:
            raise Unsupported(f"it has over {MOST_INSTRUCTIONS:,} instructions")
        return f"v{self._names}"

    def write(self, line: str, depth: int = -1) -> None:
        """In an outer scope, the line comes before the scopes that are still open."""
        self._scopes[depth].lines.append(line)

    def remember(self, key: Hashable, value: Any, depth: int) -> None:
        """Put `value` in `known`, until the scope of that depth ends."""
        self.known[key] = value
        self._scopes[depth].keys.append(key)

    @contextlib.contextmanager
    def scope(self, movable: bool) -> Iterator[None]:
        """Instructions may leave a `movable` scope if their operands are from outside it."""
        floor, mask = self.floor, self.mask
        self._scopes.append(_Scope([], []))
        self.floor = floor if movable else self.depth
        yield
        self.floor, self.mask, (lines, keys) = floor, mask, self._scopes.pop()
        self._scopes[-1].lines.extend(lines)
        for key in keys:
            self.known.pop(key, None)
