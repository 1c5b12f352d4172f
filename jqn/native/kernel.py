"""The machine code for the runs of a program, and the call of it from JAX."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jqn.common.linalg import row_of
from jqn.native import analysis
from jqn.native.affine import variable
from jqn.native.blocks import Writer
from jqn.native.choice import choose_vectors
from jqn.native.entries import Entries
from jqn.native.graph import Graph, Node
from jqn.native.handler import register
from jqn.native.llvm.arithmetic import convert
from jqn.native.llvm.code import INDEX, POINTER, Code
from jqn.native.llvm.flow import Variable, counting, do_while, only_if
from jqn.native.llvm.machine import vector_bytes
from jqn.native.llvm.memory import ALIGNMENT, Buffer, Scratch, layout
from jqn.native.llvm.values import Value, impure, lane_numbers
from jqn.native.operators import Unsupported
from jqn.native.rules import translate
from jqn.native.rules.boundary import from_outside, to_outside
from jqn.native.schedule import Scheduler

# A thread takes up to this many vectors of runs at a time. With fewer, threads would write to the
# same cache lines. But each should get many turns, so that all end together.
MOST_AT_A_TIME, FEWEST_TURNS = 16, 32

# For each input, the axes of the batch that lead it.
BatchAxes = Sequence[tuple[int, ...]]


class Signals:
    """Memory through which Python follows a running program, and stops it. Results are meaningless
    after a stop. `array` holds the stop flag and that flag's address, which native code follows,
    so that it sees a stop even if XLA has copied the array."""

    def __init__(self) -> None:
        room = np.zeros(32, np.int64)
        # A CPU takes an aligned array without a copy, so that XLA's programs see a stop too.
        self._words = room[-room.ctypes.data % ALIGNMENT // 8 :]
        self._words[1] = self._words.ctypes.data
        self.array = self._words[:2].view(np.int32)

    def stop(self) -> None:
        self._words[0] = -1

    @property
    def stopped(self) -> bool:
        return bool(self._words[0])

    @property
    def runs_done(self) -> int:
        """Native code counts them, on a cache line of their own."""
        return int(self._words[16])

    @staticmethod
    def says_stop(array: Array, count: Array) -> Array:
        """For XLA. An index that changes with `count` keeps this read inside its loop."""
        return row_of(array, count & 1) != 0


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A registered handler. One serves a batch of any length, and gives each run the same bits."""

    name: str
    lanes: int  # the runs that a thread has under way
    scratch_bytes: int  # for each thread
    closed_over: list[Any]
    output_types: list[Any]

    def __call__(
        self, arrays: Sequence[Array], batch: tuple[int, ...], workers: int, signals: Any = None
    ) -> list[Array]:
        """The outputs, each with the axes of the `batch` in front. `signals` is their `array`."""
        count = math.prod(batch)
        vectors = -(-count // self.lanes)
        workers = max(min(workers, vectors), 1)
        at_a_time = self.lanes * min(max(vectors // (workers * FEWEST_TURNS), 1), MOST_AT_A_TIME)
        header = np.array([workers, count, at_a_time, *batch], np.int32)
        types = [jax.ShapeDtypeStruct((*batch, *v.shape), v.dtype) for v in self.output_types]
        # XLA lends the scratch memory, since its threads have small stacks.
        types.append(jax.ShapeDtypeStruct((workers * self.scratch_bytes + ALIGNMENT,), np.uint8))
        signals = np.zeros(4, np.int32) if signals is None else signals
        call = jax.ffi.ffi_call(self.name, types)
        return list(call(header, signals, *arrays, *self.closed_over)[:-1])


@contextlib.contextmanager
def _within_the_stack() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise Unsupported("it is nested too deeply") from None


@_within_the_stack()
def compile_runs(program: Any, axes: BatchAxes, rank: int, in_turn: bool | None = None) -> Kernel:
    """For a batch of `rank` axes. It raises `Unsupported` for a program that XLA must take."""
    graph = Graph(len(axes))
    with graph.block(repeats=True) as run:
        inputs = [
            from_outside(graph, k, v, has_rows=bool(own))
            for k, (v, own) in enumerate(zip(program.in_avals, axes, strict=True))
        ]
        outputs = list(map(to_outside, translate(graph, program, inputs)))
    nodes = analysis.needed_by(outputs)
    vectors = choose_vectors(nodes, rank > 0, in_turn)
    for node in () if vectors.in_turn else analysis.varying_among(nodes):
        node.varying = True
    scheduler = Scheduler(analysis.mark_stored(nodes, outputs, vectors), vectors)
    scheduler.schedule(run, outputs)
    scheduler.schedule(graph.blocks[0], scheduler.captured[run])
    axes = [*axes, *[()] * len(graph.arrays)]
    work = _Work(scheduler, axes, rank, len(outputs))
    text = work.write(graph.blocks[0], run, nodes, outputs)
    name = register(text, 2 + len(axes), len(outputs) + 1)
    return Kernel(
        name,
        work.lanes,
        work.scratch_bytes,
        [v for _, v in graph.arrays.values()],
        program.out_avals,
    )


class _Work:
    """The text of `@work`. Its buffers are the header, the signals, the inputs, the
    outputs and the scratch memory."""

    def __init__(self, scheduler: Scheduler, axes: BatchAxes, rank: int, outputs: int) -> None:
        self.scheduler, self.axes, self.rank, self.outputs = scheduler, axes, rank, outputs
        width, in_turn = scheduler.vectors
        self.code = Code(width, vector_bytes() // width)
        self.lanes = 1 if in_turn else width
        self.scratch = Scratch(self.code, Value(self.code, "%scratch", POINTER), in_turn)

    @property
    def scratch_bytes(self) -> int:
        return self.scratch.size + 2 * self._margin

    @property
    def _margin(self) -> int:
        return ALIGNMENT * (1 + self.code.overreach // ALIGNMENT)

    def write(self, prologue: Any, run: Any, nodes: list[Node], outputs: list[Node]) -> str:
        code, entries = self.code, Entries(self.code, self.scratch)
        writer = Writer(entries, self.scheduler, self._goes_on)
        header = Buffer(self._pointer(0), np.dtype(np.int32), (1,))
        count, at_a_time, *batch = (
            convert(header.load((k,)), INDEX) for k in range(1, 3 + self.rank)
        )
        entries.buffers |= {v: self._buffer(v.params[0], v, 0) for v in nodes if v.op == "input"}
        with writer.block(prologue):
            first = Variable(code, INDEX, False, self._claim(at_a_time))
            with (
                only_if(first.get() < count),
                do_while(code, lambda: (first.get() < count) & self._goes_on()),
            ):
                start = first.get()
                stop = (start + at_a_time).min(count)
                with counting(code, start, stop, self.lanes) as number, code.scope(movable=False):
                    # Spare lanes repeat the last run.
                    if self.lanes > 1:
                        number = (number + lane_numbers(code, INDEX)).min(count - 1)
                    for node in (v for v in nodes if v.op == "row"):
                        row = _row(number, batch, self.axes[node.params[0]])
                        entries.buffers[node] = self._buffer(node.params[0], node, variable(row))
                    with writer.block(run):
                        for k, node in enumerate(outputs, len(self.axes)):
                            if node.size:
                                writer.copy(
                                    node, self._buffer(k, node, variable(number)), scalar=True
                                )
                impure(code, f"atomicrmw add ptr %done, {stop - start} monotonic", INDEX, False)
                first.set(self._claim(at_a_time))
        head = _START.format(
            last=2 + len(self.axes) + self.outputs, size=self.scratch_bytes, margin=self._margin
        )
        return "\n".join([*sorted(code.declarations), head, *code.lines, "ret void\n}"])

    def _pointer(self, k: int) -> Value:
        return Buffer(Value(self.code, "%buffers", POINTER), POINTER, (), k).load(())

    def _buffer(self, k: int, node: Node, row: Any) -> Buffer:
        return Buffer(self._pointer(2 + k), node.dtype, layout(node.shape)[0], row * node.size)

    def _claim(self, runs: Value) -> Value:
        return impure(self.code, f"atomicrmw add ptr %next, {runs} monotonic", INDEX, False)

    def _goes_on(self) -> Value:
        return impure(self.code, "load atomic i64, ptr %stop monotonic, align 8", INDEX, False).eq(
            0
        )


def _row(number: Value, batch: list[Value], own: tuple[int, ...]) -> Value:
    """The row for run `number`, of an array that has only its `own` axes of the batch."""
    if len(own) == len(batch):
        return number
    row, stride = number.like(0), number.like(1)
    for axis in reversed(range(len(batch))):
        if axis in own:
            row, stride = row + number.rem(batch[axis]) * stride, stride * batch[axis]
        number /= batch[axis]
    return row


# Finds this thread's scratch memory, and the signals. Without those, the stack stands in.
_START = """
define internal void @work(ptr %buffers, ptr %next, i32 %thread) noinline #0 {{
%unwatched = alloca [17 x i64]
store i64 0, ptr %unwatched
%signals.at = getelementptr ptr, ptr %buffers, i64 1
%signals.buffer = load ptr, ptr %signals.at
%signals.address = getelementptr i64, ptr %signals.buffer, i64 1
%signals = load ptr, ptr %signals.address, align 4
%watched = icmp ne ptr %signals, null
%stop = select i1 %watched, ptr %signals, ptr %unwatched
%done = getelementptr i64, ptr %stop, i64 16
%memory.at = getelementptr ptr, ptr %buffers, i64 {last}
%memory = load ptr, ptr %memory.at
%own = getelementptr [{size} x i8], ptr %memory, i32 %thread, i64 {margin}
%address = ptrtoint ptr %own to i64
%negated = sub i64 0, %address
%padding = and i64 %negated, 63
%scratch = getelementptr i8, ptr %own, i64 %padding"""
