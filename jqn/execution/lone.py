"""A lone run outside `jit`."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree
from jqn.execution.host import LONGEST_SECONDS, CompileSpec, put_large_on_device
from jqn.execution.sequential import descend, run_alone
from jqn.solver.review import Run


def brief_program(spec: CompileSpec) -> Callable[..., PyTree]:
    """The run in one call, for a problem so small that more calls would double its time."""
    program = spec.compile_async(functools.partial(run_alone, spec.stages, spec.plan, spec.finish))
    return lambda arrays, progress: program()(arrays)


class SlicedProgram:
    """The run as four programs, which compile side by side.

    The host runs the outer loop. So the check can wait to be compiled until a run stalls, and a
    descent goes in slices of time, between which Python hears of Ctrl-C.
    """

    def __init__(self, spec: CompileSpec) -> None:
        stages, plan, blank = spec.stages, spec.plan, spec.stages.start.program.output

        def one_slice(arrays: list[Array], run: Run, evaluations: Array) -> tuple[Run, Array]:
            until = run.descent.nfev + evaluations
            state = plan.as_kernel(
                functools.partial(descend, stages, plan), arrays, run.descent, until
            )
            return _with_flags(run._replace(descent=state))

        def review(arrays: list[Array], run: Run) -> tuple[Run, Array]:
            return _with_flags(plan.as_kernel(stages.review, arrays, run))

        # The run is donated, so that no call copies the method's memory.
        self._review = functools.cache(lambda: spec.compile_async(review, blank, donate=1))
        if plan.reviews:
            self._review()
        self._slice = spec.compile_async(one_slice, blank, np.int32(0), donate=1)
        self._start = spec.compile_async(stages.start)
        self._conclude = spec.compile_async(
            lambda *inputs: spec.finish(stages.conclude(*inputs)), blank
        )
        self._evaluations = 1  # for each slice; results do not depend on it

    def __call__(self, arrays: list[Any], progress: bool) -> PyTree:
        arrays, one_slice = put_large_on_device(arrays), self._slice()
        run, running, stalled = self._start()(arrays), True, False
        while running:
            if stalled:
                run, flags = self._review()()(arrays, run)
                running, stalled = np.asarray(flags).tolist()
                continue
            began = time.perf_counter()
            run, flags = one_slice(arrays, run, np.int32(self._evaluations))
            running, stalled = np.asarray(flags).tolist()
            if running and not stalled:  # The slice was used in full.
                # Later evaluations may be far slower, as those of an adaptive ODE solver are.
                growth = min(LONGEST_SECONDS / (time.perf_counter() - began), 16)
                self._evaluations = min(max(int(growth * self._evaluations), 1), 2**20)
        return self._conclude()(arrays, run)


def _with_flags(run: Run) -> tuple[Run, Array]:
    """`run`, and whether it is running and has stalled, as one array for the host to read."""
    return run, jnp.stack([run.descent.running, run.descent.stalled])
