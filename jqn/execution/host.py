"""What a call outside `jit` has and a compiled program lacks: threads, and a clock."""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jqn.common.numerics import PyTree
from jqn.common.unstable import enable_x64
from jqn.cpu.kernel import compiler_options
from jqn.execution.plan import Kernel, Plan
from jqn.execution.sequential import Finish, Grid
from jqn.execution.stages import Stages
from jqn.results.status import Status

# One call of a program should take long beside Python, and short beside a person's patience.
SHORTEST_SECONDS, LONGEST_SECONDS = 2e-3, 0.1
# A call copies this many entries in less time than `device_put` takes to start.
COPIED_ENTRIES = 2**14

# A thread is started only when none is idle, and then serves every later call.
_THREADS = ThreadPoolExecutor(1024, "jqn")


class CompileSpec(NamedTuple):
    """What to compile for a call whose arrays have `types`."""

    stages: Stages
    plan: Plan
    finish: Finish
    grid: Grid
    types: list[Any]
    closed_over: list[Any]  # the further arrays that the stages read

    def compile_async(
        self, step: Callable[..., Any], *rest: PyTree, donate: Any = ()
    ) -> Callable[[], Any]:
        """Begin to compile `step(arrays, *rest)`, and give a function that waits for the program.

        Lowering reads JAX's settings, so it stays on this thread.
        """

        def with_constants(arrays: list[Any], *rest: PyTree) -> Any:
            return step([*arrays, *self.closed_over], *rest)

        jitted = jax.jit(with_constants, donate_argnums=donate)
        if self.stages.names_devices and not self.grid.shape:
            # XLA then chooses where the state lives, so only a call shows what to compile.
            return lambda: jitted
        lowered = jitted.lower(self.types, *rest)
        options = compiler_options(self.plan.optimise) if self.plan.kernel is Kernel.RUN else None
        future = in_background(lambda: lowered.compile(options))
        # A failure may pass, as a lack of memory does, so it is not kept.
        return lambda: lowered.compile(options) if future.exception() else future.result()

    def with_reviews(self, reviews: bool) -> "CompileSpec":
        return self._replace(plan=self.plan._replace(reviews=reviews))

    def placeholder_result(self) -> PyTree:
        one = jax.eval_shape(self.finish, self.stages.conclude.program.output)
        return placeholders(one, self.grid.shape)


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


def is_unfinished(result: Any) -> bool:
    """Whether some run waits for a check that its program lacks."""
    return bool(np.any(np.asarray(result.status) == Status.RUNNING))


class CheckOnDemand:
    """A program of whole runs, which is compiled without the check until some run stalls. That
    call then begins again, so that all of its results come from one program."""

    def __init__(
        self, build: Callable[[CompileSpec], Callable[..., Any]], spec: CompileSpec
    ) -> None:
        self._unchecked: Any = build(spec.with_reviews(False))
        self._checked = functools.cache(lambda: build(spec.with_reviews(True)))

    def __call__(self, *inputs: Any) -> Any:
        if unchecked := self._unchecked:
            if not is_unfinished(result := unchecked(*inputs)):
                return result
            self._unchecked = None
        return self._checked()(*inputs)


def put_large_on_device(arrays: list[Any]) -> list[Any]:
    """`arrays` for several calls, none of which should copy a large one."""
    large = [isinstance(array, np.ndarray) and array.size > COPIED_ENTRIES for array in arrays]
    return [jax.device_put(v) if put else v for v, put in zip(arrays, large, strict=True)]
