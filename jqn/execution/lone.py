"""A lone run outside `jit`."""

import functools
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree
from jqn.execution.host import LONGEST_SECONDS, Work, passed_once
from jqn.execution.sequential import descend, run_alone
from jqn.solver.review import Run


def brief_program(work: Work) -> Callable[..., PyTree]:
    """The run in one call, for a problem so small that more calls would double its time."""
    program = work.compiled(functools.partial(run_alone, work.stages, work.plan, work.finish))
    return lambda arrays, progress: program.result()(arrays)


class SlicedProgram:
    """The run as four programs, which compile side by side.

    The host runs the outer loop. So the check can wait to be compiled until a run stalls, and a
    descent goes in slices of time, between which Python hears of Ctrl-C.
    """

    def __init__(self, work: Work) -> None:
        stages, plan, blank = work.stages, work.plan, work.stages.start.program.output

        def one_slice(arrays: list[Array], run: Run, evaluations: Array) -> tuple[Run, Array]:
            until = run.descent.nfev + evaluations
            state = plan.whole(functools.partial(descend, stages, plan), arrays, run.descent, until)
            return _with_progress(run, run._replace(descent=state))

        def review(arrays: list[Array], run: Run) -> tuple[Run, Array]:
            return _with_progress(run, plan.whole(stages.review, arrays, run))

        # The run is donated, so that no call copies the method's memory.
        self._review: Callable[[], Future[Any]] = functools.cache(
            lambda: work.compiled(review, blank, donate=1)
        )
        if plan.reviews:
            self._review()
        self._slice = work.compiled(one_slice, blank, np.int32(0), donate=1)
        self._start = work.compiled(stages.start)
        self._conclude = work.compiled(lambda *inputs: work.finish(stages.conclude(*inputs)), blank)
        self._evaluations = 1  # for each slice; results do not depend on it

    def __call__(self, arrays: list[Any], progress: bool) -> PyTree:
        arrays, one_slice = passed_once(arrays), self._slice.result()
        run, running, stalled = self._start.result()(arrays), True, False
        while running:
            if stalled:
                run, news = self._review().result()(arrays, run)
                running, stalled, _ = np.asarray(news).tolist()
                continue
            began = time.perf_counter()
            run, news = one_slice(arrays, run, np.int32(self._evaluations))
            running, stalled, spent = np.asarray(news).tolist()
            if spent == self._evaluations:
                growth = LONGEST_SECONDS / (time.perf_counter() - began)
                self._evaluations = min(max(int(growth * spent), 1), 2**20)
        return self._conclude.result()(arrays, run)


def _with_progress(before: Run, after: Run) -> tuple[Run, Array]:
    """`after`, and in one array whether it runs, whether it stalled, and its evaluations."""
    state = after.descent
    return after, jnp.stack([state.running, state.stalled, state.nfev - before.descent.nfev])
