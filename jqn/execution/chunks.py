"""Spread a batch over a CPU's cores: threads call one compiled program on chunks of the runs.

Each thread takes a new chunk when it is done, and chunks shrink toward the end, so that a slow
one holds up little. The calling thread only waits, and so hears of Ctrl-C at once.
"""

import concurrent.futures
import dataclasses
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jqn.common.numerics import PyTree
from jqn.execution.host import (
    LONGEST_SECONDS,
    SHORTEST_SECONDS,
    CompileSpec,
    in_background,
    is_unfinished,
    put_large_on_device,
)
from jqn.execution.memory import bytes_of
from jqn.execution.plan import Plan
from jqn.execution.pool import run_many
from jqn.results.bars import draw_batch

# The size of a chunk's buffer of results, which is zeroed on every call.
CHUNK_BYTES = 2**20


def chunk_program(spec: CompileSpec) -> "ChunkProgram":
    stages, plan, finish, grid, *_ = spec
    rows = CHUNK_BYTES // bytes_of(stages.conclude.program.output)
    capacity = min(grid.count, max(rows, 4 * plan.lanes))

    def run_chunk(arrays: list[jax.Array], *chunk: Any) -> PyTree:
        return run_many(stages, plan, finish, grid, arrays, chunk, capacity)

    compiling = spec.compile_async(run_chunk, np.int32(0), np.int32(0))
    return ChunkProgram(compiling, plan, grid.count, capacity)


@dataclasses.dataclass
class ChunkProgram:
    """`compiled()(arrays, first, length)` gives `capacity` rows, of which `length` are results."""

    compiled: Callable[[], Callable[..., PyTree]]
    plan: Plan
    count: int
    capacity: int
    # Seconds for a run in the latest chunk. It decides the chunks, and never a result.
    seconds: float | None = None

    def __call__(self, arrays: list[Any], progress: bool) -> PyTree:
        limit = SHORTEST_SECONDS if self.plan.workers > 1 else LONGEST_SECONDS
        quick = self.seconds is not None and self.seconds * self.count < limit
        at_once = self.capacity == self.count and (quick or self.count <= 1)
        if at_once and not (progress and self.count):
            return self.run_chunk(arrays, 0, self.count)
        return _Job(self, put_large_on_device(arrays), progress).run()

    def run_chunk(self, arrays: list[Any], first: int, length: int) -> PyTree:
        call = self.compiled()
        began = time.perf_counter()
        rows = call(arrays, np.int32(first), np.int32(length))
        jax.tree.leaves(rows)[0].block_until_ready()
        self.seconds = (time.perf_counter() - began) / max(length, 1)
        return rows


def _is_key(array: jax.Array) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _on_host(array: jax.Array) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if _is_key(array) else array)


def _as_its_type(data: jax.Array, like: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(like)) if _is_key(like) else data


class _Job:
    """One call's runs, as the threads take them."""

    def __init__(self, program: ChunkProgram, arrays: list[Any], progress: bool) -> None:
        self.program, self.arrays, self.progress = program, arrays, progress
        self.lock = threading.Lock()
        self.handed_out = self.done = 0
        self.sample: PyTree = None  # of what a chunk gives
        self.results: list[np.ndarray] = []

    def run(self) -> PyTree:
        try:
            busy = {in_background(self._work) for _ in range(self.program.plan.workers)}
            while busy:
                ended, busy = concurrent.futures.wait(busy, LONGEST_SECONDS, "FIRST_EXCEPTION")
                for future in ended:
                    future.result()
        finally:
            # After an interrupt, each thread ends with the chunk that it is on.
            self.handed_out, self.progress = self.program.count, False
        like, structure = jax.tree.flatten(self.sample)
        return jax.tree.unflatten(structure, map(_as_its_type, jax.device_put(self.results), like))

    def _work(self) -> None:
        while (chunk := self._claim()) is not None:
            self._keep(self.program.run_chunk(self.arrays, *chunk), *chunk)

    def _keep(self, found: PyTree, first: int, length: int) -> None:
        rows, count = list(map(_on_host, jax.tree.leaves(found))), self.program.count
        with self.lock:
            if self.sample is None:
                self.sample = found
                self.results = [np.zeros((count, *v.shape[1:]), v.dtype) for v in rows]
            for kept, new in zip(self.results, rows, strict=True):
                kept[first : first + length] = new[:length]
            self.done += length
            if not self.program.plan.reviews and is_unfinished(found):
                self.handed_out = count
            if self.progress:
                draw_batch(self.done, count)

    def _claim(self) -> tuple[int, int] | None:
        program, (_, lanes, workers, *_) = self.program, self.program.plan
        with self.lock:
            first = self.handed_out
            left = program.count - first
            if left <= 0:
                return None
            length = 1.0
            if seconds := program.seconds:
                # Less than an equal part of what is left, so that the threads end together.
                length = max(left / (1.5 * workers), SHORTEST_SECONDS / seconds)
                # Until a chunk is done, the pace is an earlier call's, which may be far quicker.
                longest = LONGEST_SECONDS if self.done else 2 * SHORTEST_SECONDS
                length = min(length, longest / seconds, program.count / workers)
            if lanes > 1:
                # A pool idles while its last runs end, so it needs several for each lane, unless
                # they would take over a second.
                several = np.clip(1 / seconds, lanes, 4 * lanes) if seconds else lanes
                length = max(length, min(several, program.count / workers))
            taken = min(int(np.ceil(length)), left, program.capacity)
            self.handed_out += taken
        return first, taken
