"""Drive a compiled call from the host: threads for a batch, a progress bar, and Ctrl-C.

Each thread takes a chunk of the runs, and a new one when it is done. Chunks shrink toward the end,
so that a slow one holds up little. A chunk goes in slices of about a tenth of a second, between
which Python hears of signals. Results depend on neither, beyond rounding.
"""

import concurrent.futures
import threading
import time
from typing import Any

import jax
import numpy as np

from jqn.common.numerics import PyTree, is_key
from jqn.execution.compiling import in_background
from jqn.execution.host import NestProgram, SliceOutcome, SliceRequest
from jqn.results.bars import draw_batch

# The shortest time that is worth waking a thread for.
SHORTEST_SECONDS = 2e-3
# A chunk should take long beside Python, and a slice short beside a person's patience.
CHUNK_SECONDS, LONGEST_SECONDS = 0.01, 0.1
# A call's first slice aims at only this long, since its data may be far slower than the last ones.
FIRST_SECONDS = 0.01
# Brief runs can begin with this many passes, before their pace is known.
BRIEF_PASSES = 2**14
# A call copies this many entries in less time than `device_put` takes to start.
COPIED_ENTRIES = 2**14

# For several small arrays, this takes a third of the time of `device_put`.
_on_device = jax.jit(lambda arrays: arrays)


class Driver:
    """A call's programs, and the pace at which they have run so far."""

    def __init__(self, program: NestProgram) -> None:
        self.program, self.plan = program, program.spec.plan
        self.count, self.capacity = program.spec.grid.count, program.spec.capacity
        # The budget of passes for a call's first slice.
        self.first_budget = BRIEF_PASSES if self.plan.brief else 1
        self.seconds: float | None = None  # for a run in the latest chunk

    def __call__(self, arrays: list[Any], progress: bool) -> PyTree:
        arrays = [
            jax.device_put(v) if isinstance(v, np.ndarray) and v.size > COPIED_ENTRIES else v
            for v in arrays
        ]
        if self.count is None:  # A lone run draws its own bar.
            return _Job(self, arrays, False).run_chunk(0, 1)
        quick = self.seconds is not None and self.seconds * self.count < SHORTEST_SECONDS
        job = _Job(self, arrays, progress)
        if self.capacity == self.count and (quick or self.plan.workers == 1 or not self.count):
            return job.run_chunk(0, self.count)
        return job.run_on_threads()


class _Job:
    """The runs of one call."""

    def __init__(self, driver: Driver, arrays: list[Any], progress: bool) -> None:
        self.driver, self.arrays, self.progress = driver, arrays, progress
        self.caller, self.lock, self.stopped = threading.get_ident(), threading.Lock(), False
        self.budget, self.stalled = driver.first_budget, False
        self.handed_out = self.done = 0
        self.sample: PyTree = None  # of what a chunk gives
        self.results: list[np.ndarray] = []

    def run_chunk(self, first: int, length: int) -> PyTree:
        """The results of `length` runs, or None if the call was stopped."""
        driver, state, outcome, began = self.driver, None, SliceOutcome(), time.perf_counter()
        while state is None or outcome.done < length:
            self._add_review_if(bool(outcome.due))
            if self.stopped:
                return None
            request = SliceRequest(first, length, outcome.done, self.budget, bool(outcome.due))
            then = time.perf_counter()
            state, outcome = driver.program.run_slice(self.arrays, state, request)
            self._set_budgets(request.budget - outcome.budget, time.perf_counter() - then)
            if self.progress and outcome.done > request.done:
                self._draw(outcome.done - request.done)
        driver.seconds = (time.perf_counter() - began) / max(length, 1)
        return driver.program.results(self.arrays, state)

    def run_on_threads(self) -> PyTree:
        try:
            busy = {in_background(self._work) for _ in range(self.driver.plan.workers - 1)}
            self._work()
            while busy:
                self._add_review_if(False)
                ended, busy = concurrent.futures.wait(busy, LONGEST_SECONDS)
                for future in ended:
                    future.result()
        finally:
            self.stopped = True
        like, structure = jax.tree.flatten(self.sample)
        return jax.tree.unflatten(structure, map(_as_its_type, _on_device(self.results), like))

    def _work(self) -> None:
        try:
            while (chunk := self._claim()) and (found := self.run_chunk(*chunk)) is not None:
                self._keep(found, *chunk)
        except BaseException:
            self.stopped = True
            raise

    def _add_review_if(self, due: bool) -> None:
        """Only the calling thread has the user's JAX settings, so the others wait for it."""
        program = self.driver.program
        if due:
            self.stalled = True
        if self.stalled and threading.get_ident() == self.caller:
            program.add_review()
        while due and not (program.reviews or self.stopped):
            time.sleep(SHORTEST_SECONDS)

    def _set_budgets(self, passes: int, seconds: float) -> None:
        rate = max(passes, 1) / max(seconds, 1e-6)
        # Later passes may be far slower, as those of an adaptive ODE solver are.
        self.budget = 1 + int(min(rate * LONGEST_SECONDS, 16 * self.budget, 2**24))
        self.driver.first_budget = min(1 + int(rate * FIRST_SECONDS), self.budget)

    def _draw(self, ended: int) -> None:
        with self.lock:
            self.done += ended
            if not self.stopped:
                draw_batch(self.done, self.driver.count)

    def _keep(self, found: PyTree, first: int, length: int) -> None:
        leaves = (jax.random.key_data(v) if is_key(v) else v for v in jax.tree.leaves(found))
        rows, count = list(map(np.asarray, leaves)), self.driver.count
        with self.lock:
            if self.sample is None:
                self.sample = found
                self.results = [np.zeros((count, *v.shape[1:]), v.dtype) for v in rows]
        for kept, new in zip(self.results, rows, strict=True):
            kept[first : first + length] = new[:length]

    def _claim(self) -> tuple[int, int] | None:
        driver, (_, lanes, workers, *_) = self.driver, self.driver.plan
        with self.lock:
            first = self.handed_out
            left = driver.count - first
            if left <= 0:
                return None
            # A pool idles while its last runs end, so it needs several for each lane.
            length = 4.0 * lanes if lanes > 1 else 1.0
            if seconds := driver.seconds:
                # Less than an equal part of what is left, so that the threads end together.
                length = max(length, left / (1.5 * workers), CHUNK_SECONDS / seconds)
            taken = min(int(np.ceil(min(length, driver.count / workers))), left, driver.capacity)
            self.handed_out += taken
        return first, taken


def _as_its_type(data: jax.Array, like: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(like)) if is_key(like) else data
