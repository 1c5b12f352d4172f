"""Compile a call's programs on other threads, while the caller traces the next."""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jqn.common.numerics import PyTree
from jqn.common.unstable import enable_x64
from jqn.cpu.kernel import compiler_options
from jqn.execution.memory import bytes_of
from jqn.execution.nest import Nest
from jqn.execution.plan import Kernel, Plan
from jqn.execution.pool import Chunk, Grid, nest_for
from jqn.execution.stages import Stages

# The size of a chunk's buffer of results.
CHUNK_BYTES = 2**20

# A thread is started only when none is idle, and then serves every later call.
_THREADS = ThreadPoolExecutor(1024, "jqn")


class CompileSpec(NamedTuple):
    """What to compile for a call whose arrays have `types`."""

    stages: Stages
    plan: Plan
    finish: Callable[..., PyTree]
    grid: Grid
    types: list[Any]
    closed_over: list[Any]  # the further arrays that the stages read

    @property
    def capacity(self) -> int:
        """The most runs in a chunk."""
        rows = CHUNK_BYTES // bytes_of(self.stages.conclude.program.output)
        return min(self.grid.count, max(rows, 4 * self.plan.lanes)) if self.grid.shape else 1

    def nest(self, arrays: list[Any], first: Any = 0, length: Any = 0) -> Nest:
        chunk = Chunk(self.grid, first, length, self.capacity)
        return nest_for(self.stages, self.plan, self.finish, [*arrays, *self.closed_over], chunk)

    def compile_async(
        self, work: Callable[..., Any], *rest: PyTree, donate: Any = ()
    ) -> Callable[[], Any]:
        """Begin to compile `work(arrays, *rest)`, and give a function that waits for the program.

        Lowering reads JAX's settings, so it stays on this thread.
        """
        jitted = jax.jit(work, donate_argnums=donate)
        if self.stages.names_devices:
            # XLA then chooses where the state lives, so only a call shows what to compile.
            return lambda: jitted
        lowered = jitted.lower(self.types, *rest)
        # A brief lone run takes less time than Python's part of its call, even unoptimised.
        optimise = bool(self.grid.shape) or not self.plan.brief
        options = compiler_options(optimise, self.stages.has_loops)
        options = options if self.plan.kernel is Kernel.RUN else None
        future = in_background(lambda: lowered.compile(options))
        # A failure is tried again, since a lack of memory can be temporary.
        return functools.cache(
            lambda: lowered.compile(options) if future.exception() else future.result()
        )


def in_background(work: Callable[[], Any]) -> Future[Any]:
    """`work()` on another thread; or on this one, once the main thread has ended."""
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def with_settings() -> Any:
        # A thread has none of the settings that its caller made by `with`.
        with enable_x64(x64):
            return work()

    try:
        return _THREADS.submit(with_settings)
    except RuntimeError:
        future: Future[Any] = Future()
        future.set_result(work())
        return future


def placeholders(types: PyTree, batch: tuple[int, ...] = ()) -> PyTree:
    """Arrays of ones that take no memory."""
    return jax.tree.map(lambda v: np.broadcast_to(np.ones((), v.dtype), batch + v.shape), types)


def compile_only(jitted: Any, *inputs: Any, **static: Any) -> PyTree:
    """Compile what `jitted(*inputs, **static)` would, and give placeholders for its results."""
    lowered = jitted.lower(*inputs, **static)
    lowered.compile()
    return placeholders(lowered.out_info)
