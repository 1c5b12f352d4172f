"""The programs of a call outside `jit`, which the host runs in slices."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree
from jqn.execution.compiling import CompileSpec
from jqn.execution.nest import Nest, Pool
from jqn.execution.plan import Kernel

State = dict[str, Any]  # some fields of a `Pool`
# Gives what to compile, with or without the review.
SpecFor = Callable[[bool], CompileSpec]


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


def compile_nest(spec_for: SpecFor, reviews: bool) -> "NestProgram":
    """Begin to compile the kind of program that the plan calls for. Without `reviews` it stops at
    a stall, and goes on once `add_review` has been called."""
    spec = spec_for(reviews)
    if spec.grid.shape:
        return (_BriefBatch if spec.plan.brief else NestProgram)(spec_for, spec)
    if spec.plan.brief:
        return _BriefRun(spec_for, spec)
    return (_LoneRun if spec.plan.kernel is Kernel.RUN else _UnfusedRun)(spec_for, spec)


class NestProgram:
    """The compiled nest of a batch. Its subclasses serve brief runs and lone ones."""

    # What one slice hands to the next.
    carried: tuple[str, ...] = ("lanes", "rows", "results")

    def __init__(self, spec_for: SpecFor, spec: CompileSpec) -> None:
        self._spec_for, self.spec, self.reviews = spec_for, spec, spec.stages.reviews
        self._types = jax.eval_shape(self._begin, spec.types)
        self._compile()

    def run_slice(
        self, arrays: list[Any], state: Any, request: SliceRequest
    ) -> tuple[Any, SliceOutcome]:
        """Go on from `state`, which is None at first."""
        program = self._program_for(request)
        state, outcome = program(arrays, self._resumed(arrays, state), np.array(request, np.int32))
        return state, SliceOutcome(*np.asarray(outcome).tolist())

    def results(self, arrays: list[Any], state: Any) -> PyTree:
        return state["results"]

    def add_review(self) -> None:
        """Call this on the user's thread, since tracing reads JAX's settings."""
        if not self.reviews:
            spec, old = self._spec_for(True), self.spec.plan
            # The new program must carry the same state.
            plan = spec.plan._replace(lanes=old.lanes, brief=old.brief)
            self._compile_review(spec._replace(plan=plan))
            self.reviews = True

    def _compile(self) -> None:
        # The slice comes first, since it takes far longer.
        self._slice = self._compile_slice(self.spec)
        self._begin_program = self.spec.compile_async(self._begin)

    def _compile_review(self, spec: CompileSpec) -> None:
        self._slice = self._compile_slice(spec)

    def _program_for(self, request: SliceRequest) -> Any:
        return self._slice()

    def _resumed(self, arrays: list[Any], state: Any) -> State:
        return self._begin_program()(arrays) if state is None else state

    def _begin(self, arrays: list[Array]) -> State:
        nest = self.spec.nest(arrays)
        return self._handed_on(nest, nest.begin())

    def _handed_on(self, nest: Nest, pool: Pool) -> PyTree:
        return {name: getattr(pool, name) for name in self.carried}

    def _compile_slice(self, spec: CompileSpec, review_only: bool = False) -> Callable[[], Any]:
        def one_slice(arrays: list[Array], state: State, request: Array) -> tuple[Any, Array]:
            first, length, done, budget, _ = request
            nest = spec.nest(arrays, first, length)
            pool = nest.begin()._replace(**state, done=done, budget=budget)
            pool = nest.store(nest.review(pool)) if review_only else nest.run(pool)
            due = jnp.any(pool.lanes.descent.is_due).astype(np.int32)
            return self._handed_on(nest, pool), jnp.stack(SliceOutcome(pool.done, pool.budget, due))

        # Runs under way are donated, so that no slice copies the method's memory.
        request, donate = np.array(SliceRequest(), np.int32), 1 if "lanes" in self.carried else ()
        return spec.compile_async(one_slice, self._types, request, donate=donate)


class _BriefBatch(NestProgram):
    """A brief run stops early only for a missing check, and then begins again from x0. So the
    first state holds no run, and serves every call."""

    carried = ("results",)
    _blank: State | None = None

    def _resumed(self, arrays: list[Any], state: Any) -> State:
        self._blank = self._blank or super()._resumed(arrays, None)
        return state or self._blank


class _BriefRun(NestProgram):
    """One program from x0 to the result, since three calls would take twice as long."""

    carried = ()

    def results(self, arrays: list[Any], state: Any) -> PyTree:
        return state

    def _compile(self) -> None:
        self._slice = self._compile_slice(self.spec)

    def _resumed(self, arrays: list[Any], state: Any) -> State:
        return {}

    def _begin(self, arrays: list[Array]) -> State:
        return {}

    def _handed_on(self, nest: Nest, pool: Pool) -> PyTree:
        return nest.end(pool)


class _LoneRun(NestProgram):
    """Its result is made once, after the last slice."""

    def results(self, arrays: list[Any], state: Any) -> PyTree:
        return self._end()(arrays, state)

    def _compile(self) -> None:
        super()._compile()
        self._end = self.spec.compile_async(
            lambda arrays, state: self.spec.nest(arrays).end(Pool(**state)), self._types
        )


class _UnfusedRun(_LoneRun):
    """A lone run that does not fit one kernel. Its objective is often large, and slow to compile.
    So the review is a program of its own, for which the descent need not wait."""

    def __init__(self, spec_for: SpecFor, spec: CompileSpec) -> None:
        descent = dataclasses.replace(spec.stages, reviews=False)
        super().__init__(spec_for, spec._replace(stages=descent))
        if spec.stages.reviews:
            self._compile_review(spec)
            self.reviews = True

    def _compile_review(self, spec: CompileSpec) -> None:
        self._review = self._compile_slice(spec, review_only=True)

    def _program_for(self, request: SliceRequest) -> Any:
        return self._review() if request.due else self._slice()
