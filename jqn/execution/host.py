"""The programs of a call outside `jit`. They compile on threads, and the check only once needed."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree
from jqn.common.unstable import enable_x64
from jqn.cpu.kernel import compiler_options
from jqn.execution.memory import bytes_of
from jqn.execution.nest import Nest, Pool
from jqn.execution.plan import Kernel, Plan
from jqn.execution.pool import Chunk, Grid, nest_for
from jqn.execution.stages import Stages

# The size of a chunk's buffer of results.
CHUNK_BYTES = 2**20

# A thread is started only when none is idle, and then serves every later call.
_THREADS = ThreadPoolExecutor(1024, "jqn")

State = dict[str, Any]  # some fields of a `Pool`


class SliceRequest(NamedTuple):
    """What one call of a program should do."""

    first: int = 0  # the place in the batch of the chunk's first run
    length: int = 0  # of the chunk
    done: int = 0  # runs of it that have ended
    budget: int = 0  # of passes
    due: bool = False  # whether a run waits for a check


class SliceOutcome(NamedTuple):
    """How that call has ended."""

    done: Any = 0
    budget: Any = 0  # that is left
    due: Any = False  # whether a run waits for a check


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


class NestProgram:
    """The nest, compiled so that the host can run it in slices.

    `spec_for(reviews)` gives the spec with or without the review. A program that lacks it stops
    at a stall, and one that has it goes on from there.
    """

    def __init__(self, spec_for: Callable[[bool], CompileSpec], reviews: bool) -> None:
        spec = self.spec = spec_for(reviews)
        self._spec_for, self.reviews = spec_for, reviews
        # A brief lone run takes one call, since more would double its time.
        self._at_once = spec.plan.brief and not spec.grid.shape
        # An objective too large for one kernel takes seconds to compile. So a lone run's review is
        # a program of its own, for which the descent need not wait.
        self._reviews_apart = spec.plan.kernel is not Kernel.RUN and not spec.grid.shape

        def begin(arrays: list[Array]) -> State:
            return self._state(spec.nest(arrays).begin())

        def end(arrays: list[Array], state: State) -> PyTree:
            return spec.nest(arrays).end(Pool(**state))

        self._types = {} if self._at_once else jax.eval_shape(begin, spec.types)
        stages = dataclasses.replace(spec.stages, reviews=reviews and not self._reviews_apart)
        # This begins to compile before `begin` and `end`, since it takes far longer.
        self._slice = self._when_due = self._compile_slice(spec._replace(stages=stages), _run)
        # The first state of brief runs holds no run, so it serves every call.
        self._blank: State | None = {} if self._at_once else None
        if not self._at_once:
            self._begin = spec.compile_async(begin)
        if not self._at_once and not spec.grid.shape:
            self._end = spec.compile_async(end, self._types)
        if reviews and self._reviews_apart:
            self._when_due = self._compile_slice(spec, _review)

    def add_review(self) -> None:
        """Call this on the user's thread, since tracing reads JAX's settings."""
        if not self.reviews:
            spec, old = self._spec_for(True), self.spec.plan
            # The new program must carry the same state.
            plan = spec.plan._replace(lanes=old.lanes, brief=old.brief)
            work = _review if self._reviews_apart else _run
            self._when_due = self._compile_slice(spec._replace(plan=plan), work)
            self._slice = self._slice if self._reviews_apart else self._when_due
            self.reviews = True

    def run_slice(
        self, arrays: list[Any], state: Any, request: SliceRequest
    ) -> tuple[Any, SliceOutcome]:
        """Go on from `state`, which is None at first."""
        program = self._when_due() if request.due else self._slice()
        if self._at_once or state is None:
            state = self._begin()(arrays) if self._blank is None else self._blank
            self._blank = state if self.spec.plan.brief else None
        state, outcome = program(arrays, state, np.array(request, np.int32))
        return state, SliceOutcome(*np.asarray(outcome).tolist())

    def results(self, arrays: list[Any], state: Any) -> PyTree:
        if self._at_once:
            return state
        return state["results"] if self.spec.grid.shape else self._end()(arrays, state)

    def _state(self, pool: Pool) -> State:
        """What one slice hands to the next. A brief run stops early only for a missing check, and
        then begins again from x0."""
        under_way = {} if self.spec.plan.brief else {"lanes": pool.lanes, "rows": pool.rows}
        return {**under_way, "results": pool.results}

    def _compile_slice(
        self, spec: CompileSpec, work: Callable[[Nest, Pool], Pool]
    ) -> Callable[[], Any]:
        def one_slice(arrays: list[Array], state: State, request: Array) -> tuple[Any, Array]:
            first, length, done, budget, _ = request
            nest = spec.nest(arrays, first, length)
            pool = work(nest, nest.begin()._replace(**state, done=done, budget=budget))
            due = jnp.any(pool.lanes.descent.is_due).astype(np.int32)
            outcome = jnp.stack(SliceOutcome(pool.done, pool.budget, due))
            return nest.end(pool) if self._at_once else self._state(pool), outcome

        # Runs under way are donated, so that no slice copies the method's memory.
        request, donate = np.array(SliceRequest(), np.int32), () if spec.plan.brief else 1
        return spec.compile_async(one_slice, self._types, request, donate=donate)


def _run(nest: Nest, pool: Pool) -> Pool:
    return nest.run(pool)


def _review(nest: Nest, pool: Pool) -> Pool:
    return nest.store(nest.review(pool))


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
