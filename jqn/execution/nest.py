"""The two nested loops of a run, which `pool.py` extends to many runs.

The inner loop descends until it stalls. The outer one then reviews the run: it checks that point,
and either ends the run or sends it on.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import ZERO, PyTree, T, in_any_lane
from jqn.cpu.kernel import one_kernel, outside_any_kernel
from jqn.execution.plan import Kernel, Plan
from jqn.execution.stages import Stages
from jqn.results.result import Result
from jqn.results.status import Status
from jqn.solver.parts import Descent
from jqn.solver.review import Run


class Pool(NamedTuple):
    """What the outer loop carries. A lone run is a pool of one lane."""

    lanes: Run  # the runs under way
    rows: Any = None  # of several lanes, the run that each holds
    results: PyTree = None
    done: Array = ZERO  # runs that have ended
    budget: Array | None = None  # passes left until the nest returns, if it should return early

    def moved_to(self, lanes: Run) -> "Pool":
        """With the same runs at a later state, and their evaluations taken from the budget."""
        if self.budget is None:
            return self._replace(lanes=lanes)
        spent = jnp.max(lanes.descent.nfev - self.lanes.descent.nfev)
        return self._replace(lanes=lanes, budget=self.budget - spent)


@dataclasses.dataclass(frozen=True)
class Nest:
    """`end(run(begin()))` gives the results. `run` goes on from wherever it last returned."""

    stages: Stages
    plan: Plan
    finish: Callable[[Result], PyTree]  # what to keep of a run's flat result
    arrays: list[Array]
    length: Array | int = 1  # the number of runs

    def begin(self) -> Pool:
        return Pool(self.stages.start(self.arrays))

    def run(self, pool: Pool) -> Pool:
        """Descend and review until all runs have ended, or the pool's budget is spent."""

        def one_round(pool: Pool) -> Pool:
            return self.store(self.review(self.descend(self.load(pool))))

        def goes_on(pool: Pool) -> Array:
            holds, state = pool.done < self.length, pool.lanes.descent
            if pool.budget is not None:
                holds &= (pool.budget > 0) | (state.running if self.plan.brief else False)
            if not self.stages.reviews:
                holds &= ~jnp.any(state.is_due)
            holds = in_any_lane(holds)
            return outside_any_kernel(holds) if self.plan.separate_kernels else holds

        whole = self.plan.kernel is Kernel.RUN and not self.plan.separate_kernels
        return _as_kernel(whole, lambda: lax.while_loop(goes_on, one_round, pool))

    def end(self, pool: Pool) -> PyTree:
        return _as_kernel(self.plan.kernel is Kernel.RUN, lambda: self.conclude(pool))

    def load(self, pool: Pool) -> Pool:
        """Start the next run in each lane whose run has ended."""
        return pool

    def descend(self, pool: Pool) -> Pool:
        """Descend until the run stalls or ends, or the budget is spent."""
        stages, plan, arrays = self.stages, self.plan, self.arrays_of(pool)
        before = pool.lanes.descent.nfev

        def goes_on(state: Descent) -> Array:
            holds = state.descending
            if pool.budget is not None and not plan.brief:
                holds &= state.nfev - before < pool.budget
            holds = in_any_lane(holds)
            has_long_arrays = plan.separate_kernels and plan.kernel is Kernel.NONE
            return outside_any_kernel(holds) if has_long_arrays else holds

        def one_pass(state: Descent) -> Descent:
            if plan.kernel is Kernel.RUN:
                # No `vmap` reaches into a kernel, so this run is descending. XLA can use that.
                state = state._replace(stalled=jnp.array(False), status=jnp.int32(Status.RUNNING))
            new = stages.evaluate(arrays, stages.next_point(arrays, state))
            fuse = plan.kernel is Kernel.SOLVER
            return _as_kernel(fuse, lambda: stages.advance(arrays, state, new))

        state = self.as_own_kernel(lambda: lax.while_loop(goes_on, one_pass, pool.lanes.descent))
        return pool.moved_to(pool.lanes._replace(descent=state))

    def review(self, pool: Pool) -> Pool:
        """End a run that has stalled, or send it on."""
        if not self.stages.reviews:
            return pool
        arrays = self.arrays_of(pool)
        return pool.moved_to(self.as_own_kernel(lambda: self.stages.review(arrays, pool.lanes)))

    def store(self, pool: Pool) -> Pool:
        """Count the runs that have ended, and keep their results."""
        return pool._replace(done=(~pool.lanes.descent.running).astype(np.int32))

    def conclude(self, pool: Pool) -> PyTree:
        return self.finish(self.stages.conclude(self.arrays_of(pool), pool.lanes))

    def arrays_of(self, pool: Pool) -> list[Array]:
        """Those of the run under way."""
        return self.arrays

    def as_own_kernel(self, work: Callable[[], T]) -> T:
        """`work()`, as a kernel of its own if that is the plan."""
        return _as_kernel(self.plan.kernel is Kernel.RUN and self.plan.separate_kernels, work)


def _as_kernel(wanted: bool, work: Callable[[], T]) -> T:
    return one_kernel(work) if wanted else work()
