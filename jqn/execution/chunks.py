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
from jqn.common.unstable import enable_x64
from jqn.execution.plan import Plan
from jqn.results.bars import draw_batch

# A chunk should take long beside a call from Python, and short beside a person's patience.
SHORTEST_SECONDS, LONGEST_SECONDS = 2e-3, 0.1
# A call copies this many entries in less time than `device_put` takes to start.
COPIED_ENTRIES = 2**14

# A thread is started only when none is idle, and then serves every later call.
_THREADS = concurrent.futures.ThreadPoolExecutor(1024, "jqn")


def in_background(work: Callable[[], Any]) -> concurrent.futures.Future[Any]:
    """`work()` on another thread; or on this one, once the main thread has ended."""
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def with_settings() -> Any:
        # A thread has none of the settings that its caller made by `with`.
        with enable_x64(x64):
            return work()

    try:
        return _THREADS.submit(with_settings)
    except RuntimeError:
        future: concurrent.futures.Future[Any] = concurrent.futures.Future()
        future.set_result(work())
        return future


@dataclasses.dataclass
class ChunkProgram:
    """`call(arrays, first, length)` gives `capacity` rows, of which `length` are results."""

    call: Callable[..., PyTree]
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
        arrays = [jax.device_put(v) if _is_costly_to_pass(v) else v for v in arrays]
        return _Job(self, arrays, progress).run()

    def run_chunk(self, arrays: list[Any], first: int, length: int) -> PyTree:
        began = time.perf_counter()
        rows = self.call(arrays, np.int32(first), np.int32(length))
        jax.tree.leaves(rows)[0].block_until_ready()
        self.seconds = (time.perf_counter() - began) / max(length, 1)
        return rows


def _is_costly_to_pass(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.size > COPIED_ENTRIES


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
                self.results = [np.empty((count, *v.shape[1:]), v.dtype) for v in rows]
            for kept, new in zip(self.results, rows, strict=True):
                kept[first : first + length] = new[:length]
            self.done += length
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
                length = min(length, LONGEST_SECONDS / seconds, program.count / workers)
            if lanes > 1:
                # A pool idles while its last runs end, so it needs several for each lane.
                length = max(length, min(4 * lanes, program.count / workers))
            taken = min(int(np.ceil(length)), left, program.capacity)
            self.handed_out += taken
        return first, taken
