"""Outside `jit`, a CPU's work goes to other threads, while the caller's draws the progress bar and
hears of Ctrl-C."""

import concurrent.futures
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jqn.common.numerics import PyTree, is_key
from jqn.common.settings import JaxSettings, is_traced
from jqn.common.unstable import enable_x64
from jqn.native.kernel import Signals
from jqn.results.bars import draw_batch

# Between two drawings of the bar.
TICK_SECONDS = 0.1

# A thread is started only when none is idle, and then serves every later call.
_THREADS = concurrent.futures.ThreadPoolExecutor(1024, "jqn")


def placement(arrays: list[Any], settings: JaxSettings) -> tuple[Any, ...] | None:
    """All that a program for these arrays depends on, if the host can watch it; otherwise None."""
    config: Any = jax.config
    # Under `jit` the arrays may all be concrete, but the witness is still a tracer.
    if is_traced(*arrays, settings.witness) or config.jax_debug_nans or config.jax_debug_infs:
        return None
    shardings = tuple(getattr(array, "sharding", None) for array in (*arrays, settings.witness))
    devices = frozenset(d for sharding in set(shardings) if sharding for d in sharding.device_set)
    if any(device.platform != "cpu" for device in devices):
        return None
    return devices if len(devices) == 1 else shardings, settings.number


class Chunks(NamedTuple):
    """A batch that XLA takes `size` rows at a time, on several threads."""

    batched: tuple[bool, ...]
    total: int
    size: int
    threads: int

    @property
    def firsts(self) -> list[int]:
        """The last chunk overlaps the one before, so that all share one program."""
        return [min(k, self.total - self.size) for k in range(0, self.total, self.size)]


class Driver:
    """`work(arrays, signals)`, compiled on the caller's thread, which has the user's settings."""

    def __init__(
        self, work: Callable[..., PyTree], arrays: list[Any], chunks: Chunks | None = None
    ) -> None:
        def of_chunk(arrays: list[Array], signals: Array, first: Array) -> PyTree:
            if chunks:
                pairs = zip(arrays, chunks.batched, strict=True)
                arrays = [
                    lax.dynamic_slice_in_dim(v, first, chunks.size) if own else v
                    for v, own in pairs
                ]
            return work(arrays, signals)

        self.chunks, self.x64 = chunks, jax.dtypes.canonicalize_dtype(float) == np.float64
        self.program = jax.jit(of_chunk).lower(arrays, Signals().array, np.int32(0)).compile()

    def __call__(self, arrays: list[Any], total: int | None = None, unit: str = "starts") -> PyTree:
        """Given the `total` of runs, it draws a progress bar."""
        chunks, signals, parts, drawn = self.chunks, Signals(), {}, -1
        firsts = iter(chunks.firsts if chunks else [0])
        # Otherwise each chunk would copy the whole batch.
        arrays = _on_device(arrays) if chunks else arrays

        def work() -> None:
            # A thread has none of the settings that its caller made by `with`.
            with enable_x64(self.x64):
                while not signals.stopped and (first := next(firsts, None)) is not None:
                    found = self.program(arrays, signals.array, np.int32(first))
                    parts[first] = jax.block_until_ready(found)

        try:
            busy = {_in_background(work) for _ in range(chunks.threads if chunks else 1)}
            while busy:
                ended, busy = concurrent.futures.wait(busy, TICK_SECONDS)
                for future in ended:
                    future.result()
                if total:
                    done = len(parts) * chunks.size if chunks else signals.runs_done
                    if (done := min(done, total - 1) if busy else total) > drawn:
                        draw_batch(drawn := done, total, unit)
        finally:
            signals.stop()
        return _joined(parts, chunks.total) if chunks else parts[0]


def _in_background(work: Callable[[], None]) -> concurrent.futures.Future[None]:
    try:
        return _THREADS.submit(work)
    except RuntimeError:  # Once the main thread has ended, the pool takes no more work.
        future: concurrent.futures.Future[Any] = concurrent.futures.Future()
        work()
        future.set_result(None)
        return future


# For several small arrays, this takes a third of the time of `device_put`.
_on_device = jax.jit(lambda arrays: arrays)


def _joined(parts: dict[int, PyTree], count: int) -> PyTree:
    """On the host, where it needs no compilation."""

    def join(*pieces: Array) -> Any:
        if is_key(pieces[0]):
            data = join(*map(jax.random.key_data, pieces))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(pieces[0]))
        whole = np.empty((count, *pieces[0].shape[1:]), pieces[0].dtype)
        for first, piece in zip(parts, pieces, strict=True):
            whole[first : first + len(piece)] = piece
        return whole

    return jax.device_put(jax.tree.map(join, *parts.values()), jax.tree.leaves(parts)[0].sharding)
