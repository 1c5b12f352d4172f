"""Spread a batch over a CPU's cores: threads call one compiled program on spans of the runs.

Each thread takes a new span when it is done, and spans shrink toward the end, so that a slow
one holds up little. The calling thread only waits, and so hears of Ctrl-C at once.
"""

import concurrent.futures
import dataclasses
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.experimental
import numpy as np

from jqn.common.numerics import PyTree
from jqn.execution.plan import Plan
from jqn.results.bars import draw_batch

# A span should take long beside a call from Python, and short beside a person's patience.
SHORTEST_SECONDS, LONGEST_SECONDS = 1e-3, 0.1
# Starting threads and joining their results takes about half of this.
WORTH_THREADS_SECONDS = 2e-3
# A call copies this many entries in less time than `device_put` takes to start.
COPIED_ENTRIES = 2**14

# JAX 0.7 has it among its experiments.
_enable_x64 = getattr(jax if hasattr(jax, "enable_x64") else jax.experimental, "enable_x64")  # noqa: B009


@dataclasses.dataclass
class SpanProgram:
    """`call(arrays, first, length)` gives `capacity` rows, of which `length` are results."""

    call: Callable[..., PyTree]
    plan: Plan
    count: int
    capacity: int
    # For each run, when this program last ran. It decides the spans, and never a result.
    seconds: float | None = None

    def run(self, arrays: list[Any], progress: bool) -> PyTree:
        quick = self.seconds is not None and self.seconds * self.count < WORTH_THREADS_SECONDS
        if (
            self.capacity == self.count
            and (quick or self.count <= 1)
            and not (progress and self.count)
        ):
            return self.run_span(arrays, 0, self.count)
        arrays = [jax.device_put(v) if _is_costly_to_pass(v) else v for v in arrays]
        return _Job(self, arrays, progress).run()

    def run_span(self, arrays: list[Any], first: int, length: int) -> PyTree:
        began = time.perf_counter()
        rows = jax.block_until_ready(self.call(arrays, np.int32(first), np.int32(length)))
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
    """One call's share-out of its runs."""

    def __init__(self, program: SpanProgram, arrays: list[Any], progress: bool) -> None:
        self.program, self.arrays, self.progress = program, arrays, progress
        self.workers = program.plan.workers
        self.lock = threading.Lock()
        self.handed_out = self.done = 0
        self.busy_seconds = 0.0
        self.sample: PyTree = None  # of what a span gives
        self.results: list[np.ndarray] = []

    def run(self) -> PyTree:
        count, x64 = self.program.count, jax.dtypes.canonicalize_dtype(float) == np.float64
        threads = concurrent.futures.ThreadPoolExecutor(self.workers, "jqn")
        try:
            busy = {threads.submit(self._work, x64) for _ in range(self.workers)}
            while busy:
                ended, busy = concurrent.futures.wait(busy, LONGEST_SECONDS, "FIRST_EXCEPTION")
                for future in ended:
                    future.result()
        finally:
            # After an interrupt, each thread ends with the span that it is on.
            self.handed_out, self.progress = 2 * count, False
            threads.shutdown(wait=False)
        self.program.seconds = self.busy_seconds / count
        like, structure = jax.tree.flatten(self.sample)
        return jax.tree.unflatten(structure, map(_as_its_type, jax.device_put(self.results), like))

    def _work(self, x64: bool) -> None:
        # A new thread has none of the settings that its caller made by `with`.
        with _enable_x64(x64):
            while (span := self._claim()) is not None:
                self._keep(self.program.run_span(self.arrays, *span), *span)

    def _keep(self, found: PyTree, first: int, length: int) -> None:
        rows = list(map(_on_host, jax.tree.leaves(found)))
        with self.lock:
            if self.sample is None:
                self.sample, self.results = found, list(map(self._room_for, rows))
            for kept, new in zip(self.results, rows, strict=True):
                kept[first : first + length] = new[:length]
            self.done += length
            self.busy_seconds += length * (self.program.seconds or 0)
            if self.progress:
                draw_batch(self.done, self.program.count)

    def _room_for(self, rows: np.ndarray) -> np.ndarray:
        return np.empty((self.program.count, *rows.shape[1:]), rows.dtype)

    def _claim(self) -> tuple[int, int] | None:
        program, lanes = self.program, self.program.plan.lanes
        with self.lock:
            first = self.handed_out
            left = program.count - first
            if left <= 0:
                return None
            length = 1.0
            if program.seconds:
                length = max(left / (2 * self.workers), SHORTEST_SECONDS / program.seconds)
                length = min(
                    length, LONGEST_SECONDS / program.seconds, program.count / self.workers
                )
            if lanes > 1:
                # A pool idles while its last runs end, so it needs several for each lane.
                length = max(length, min(4 * lanes, program.count / self.workers))
            taken = min(int(np.ceil(length)), left, program.capacity)
            self.handed_out += taken
        return first, taken
