"""A lone run outside `jit`: in one call if it is brief, and otherwise in slices of time, since
Python hears of Ctrl-C only between two calls.

A run with a tolerance may never need a review. So its plan leaves that out, and the program with
the review is compiled once a run stalls.
"""

import functools
import time
from typing import Any

import jax
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree
from jqn.execution.chunks import COPIED_ENTRIES, LONGEST_SECONDS
from jqn.execution.plan import Plan, calls_back
from jqn.execution.sequential import Finish, resume, run_alone
from jqn.execution.stages import Stages
from jqn.results.status import Status
from jqn.solver.review import Run


class BriefProgram:
    """One call, whose machine code is not worth optimising. A run that stalls without its review
    begins again from x0."""

    def __init__(self, stages: Stages, plan: Plan, finish: Finish, closed_over: list[Any]) -> None:
        def program(plan: Plan) -> Any:
            unoptimised = {"xla_backend_optimization_level": 0}
            return jax.jit(
                lambda arrays: run_alone(stages, plan, finish, [*arrays, *closed_over]),
                compiler_options=unoptimised,
            )

        # Beginning again would repeat the calls of a callback.
        self._first = None if plan.reviews or calls_back(stages) else program(plan)
        self._whole = program(plan._replace(reviews=True))

    def __call__(self, arrays: list[Any], progress: bool) -> PyTree:
        if first := self._first:
            result = first(arrays)
            if np.asarray(result.status) != Status.RUNNING:
                return result
            self._first = None
        return self._whole(arrays)


class SlicedProgram:
    """Starts a run, resumes it for about `LONGEST_SECONDS` at a time, and concludes it."""

    def __init__(self, stages: Stages, plan: Plan, finish: Finish, closed_over: list[Any]) -> None:
        def go_on(arrays: list[Array], run: Run, evaluations: Array, reviews: bool) -> Any:
            until = run.descent.nfev + evaluations
            loop = functools.partial(resume, stages, plan._replace(reviews=reviews))
            run = plan.whole(loop, [*arrays, *closed_over], run, until)
            return run, run.descent.running, run.descent.stalled

        self._reviews = plan.reviews
        self._start = jax.jit(lambda arrays: stages.start([*arrays, *closed_over]))
        # Donated, so that a slice does not copy the method's memory.
        self._go_on = jax.jit(go_on, donate_argnums=1, static_argnums=3)
        self._conclude = jax.jit(
            lambda arrays, run: finish(stages.conclude([*arrays, *closed_over], run))
        )
        self._evaluations = 1  # for each slice; results do not depend on it

    def __call__(self, arrays: list[Any], progress: bool) -> PyTree:
        arrays = [jax.device_put(v) if np.size(v) > COPIED_ENTRIES else v for v in arrays]
        run, running = self._start(arrays), True
        while running:
            began = time.perf_counter()
            run, running, stalled = self._go_on(
                arrays, run, np.int32(self._evaluations), self._reviews
            )
            if running := bool(running):
                self._reviews |= bool(stalled)
                growth = min(LONGEST_SECONDS / (time.perf_counter() - began), 16)
                self._evaluations = int(np.clip(growth * self._evaluations, 1, 2**20))
        return self._conclude(arrays, run)
