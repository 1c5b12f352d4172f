"""A lone run outside `jit`, in slices of time. Python hears of Ctrl-C only between two calls."""

import functools
import time
from typing import Any

import jax
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree
from jqn.execution.chunks import COPIED_ENTRIES, LONGEST_SECONDS
from jqn.execution.plan import Plan
from jqn.execution.sequential import Finish, resume
from jqn.execution.stages import Stages
from jqn.solver.review import Run


class SlicedProgram:
    """Starts a run, resumes it for about `LONGEST_SECONDS` at a time, and concludes it."""

    def __init__(self, stages: Stages, plan: Plan, finish: Finish, closed_over: list[Any]) -> None:
        def go_on(arrays: list[Array], run: Run, evaluations: Array) -> tuple[Run, Array]:
            until = run.descent.nfev + evaluations
            run = plan.whole(
                functools.partial(resume, stages, plan), [*arrays, *closed_over], run, until
            )
            return run, run.descent.running

        self._start = jax.jit(lambda arrays: stages.start([*arrays, *closed_over]))
        # Donated, so that a slice does not copy the method's memory.
        self._go_on = jax.jit(go_on, donate_argnums=1)
        self._conclude = jax.jit(
            lambda arrays, run: finish(stages.conclude([*arrays, *closed_over], run))
        )
        self._evaluations = 1  # in a slice, which decides no result

    def __call__(self, arrays: list[Any], progress: bool) -> PyTree:
        arrays = [jax.device_put(v) if np.size(v) > COPIED_ENTRIES else v for v in arrays]
        run, running = self._start(arrays), True
        while running:
            began = time.perf_counter()
            run, running = self._go_on(arrays, run, np.int32(self._evaluations))
            if running := bool(running):
                growth = min(LONGEST_SECONDS / (time.perf_counter() - began), 16)
                self._evaluations = int(np.clip(growth * self._evaluations, 1, 2**20))
        return self._conclude(arrays, run)
