"""Carry out a plan within one compiled program: a lone run, or many in turn."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.linalg import row_of, with_row
from jqn.common.numerics import PyTree, in_any_lane, zeros_of
from jqn.cpu.kernel import one_kernel, outside_any_kernel
from jqn.execution.plan import Kernel, Plan
from jqn.execution.stages import Stages
from jqn.results.result import Result
from jqn.results.status import Status
from jqn.solver.parts import Descent
from jqn.solver.review import Run

# What to keep of a run's flat result.
Finish = Callable[[Result], PyTree]


class Grid(NamedTuple):
    """The shape of a batch, and for each array of the problem, the batch axes that lead it."""

    shape: tuple[Any, ...]
    axes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, count: Any, batched: tuple[bool, ...]) -> "Grid":
        """For `count` runs, or a lone one. Each array has a row for every run, or is shared."""
        return cls(() if count is None else (count,), tuple((0,) if v else () for v in batched))

    @property
    def count(self) -> Any:
        return math.prod(self.shape) if self.shape else None

    def shared(self, arrays: list[Any]) -> list[Any]:
        return [a.shape for a, axes in zip(arrays, self.axes, strict=True) if not axes]

    def take(self, arrays: list[Array], run: Array) -> list[Array]:
        """The arrays of run number `run`."""
        places = [run]
        for size in self.shape[:0:-1]:
            places[:1] = divmod(places[0], size)
        return [
            functools.reduce(row_of, [places[axis] for axis in axes], array)
            for array, axes in zip(arrays, self.axes, strict=True)
        ]


def run_alone(stages: Stages, plan: Plan, finish: Finish, arrays: list[Array]) -> PyTree:
    run = functools.partial(_run, stages, plan, finish)
    return run(arrays) if plan.separate_kernels else plan.as_kernel(run, arrays)


def run_in_turn(
    stages: Stages,
    plan: Plan,
    finish: Finish,
    grid: Grid,
    arrays: list[Array],
    chunk: tuple[Array, Array],
    results: PyTree,
) -> PyTree:
    """Fill the first rows of `results`, which gives their shapes, from a `chunk` of the runs.

    Unlike a lane of a pool, each can branch past the work that it does not need, and none idles.
    """

    def run_all(arrays: list[Array], first: Array, length: Array, blank: PyTree) -> PyTree:
        def run_next(row: Array, kept: PyTree) -> PyTree:
            found = _run(stages, plan, finish, grid.take(arrays, first + row))
            return jax.tree.map(lambda rows, new: with_row(rows, row, new), kept, found)

        return lax.fori_loop(jnp.int32(0), length, run_next, blank)

    return plan.as_kernel(run_all, arrays, *chunk, zeros_of(results))


def _run(stages: Stages, plan: Plan, finish: Finish, arrays: list[Array]) -> PyTree:
    """Descend and review until the run ends."""

    def call(work: Callable[..., Any], *inputs: Any) -> Any:
        return plan.as_kernel(work, *inputs) if plan.separate_kernels else work(*inputs)

    def one_round(run: Run) -> Run:
        state = call(functools.partial(descend, stages, plan), arrays, run.descent)
        run = run._replace(descent=state)
        return call(stages.review, arrays, run) if plan.reviews else run

    def goes_on(run: Run) -> Array:
        running = in_any_lane(run.descent.running)
        return outside_any_kernel(running) if plan.separate_kernels else running

    run = stages.start(arrays)
    run = lax.while_loop(goes_on, one_round, run) if plan.reviews else one_round(run)
    return call(lambda *inputs: finish(stages.conclude(*inputs)), arrays, run)


def descend(
    stages: Stages, plan: Plan, arrays: list[Array], state: Descent, until: Array | None = None
) -> Descent:
    """Descend until the run stalls or ends, or its count of evaluations reaches `until`."""

    def goes_on(state: Descent) -> Array:
        in_time = True if until is None else state.nfev < until
        holds = in_any_lane(state.descending & in_time)
        return (
            outside_any_kernel(holds)
            if plan.separate_kernels and plan.kernel is Kernel.NONE
            else holds
        )

    def one_pass(state: Descent) -> Descent:
        if plan.kernel is Kernel.RUN:
            # No `vmap` reaches into a kernel, so this run is descending. XLA can use that.
            state = state._replace(stalled=jnp.array(False), status=jnp.int32(Status.RUNNING))
        inputs = arrays, state, stages.evaluate(arrays, stages.next_point(arrays, state))
        fuse = plan.kernel is Kernel.SOLVER
        return one_kernel(stages.advance, *inputs) if fuse else stages.advance(*inputs)

    return lax.while_loop(goes_on, one_pass, state)
