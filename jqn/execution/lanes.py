"""Carry out a plan within one compiled program: a lone run, or many in turn."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.linalg import row_of, with_row
from jqn.common.numerics import PyTree, in_any_lane
from jqn.execution.kernel import one_kernel
from jqn.execution.plan import Kernel, Plan
from jqn.execution.stages import Stages
from jqn.results.result import Result
from jqn.solver.loop import Run
from jqn.solver.parts import Descent

# What to keep of a run's flat result.
Finish = Callable[[Result], PyTree]


class Grid(NamedTuple):
    """The shape of a batch, and for each array of the problem, the batch axes that lead it."""

    shape: tuple[Any, ...]
    axes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, count: Any, own: tuple[bool, ...]) -> "Grid":
        """For `count` runs, or a lone one. Each array has a row for every run, or is shared."""
        return cls(() if count is None else (count,), tuple((0,) if v else () for v in own))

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
    return one_kernel(run, arrays) if plan.kernel is Kernel.RUN else run(arrays)


def run_in_turn(
    stages: Stages,
    plan: Plan,
    finish: Finish,
    grid: Grid,
    arrays: list[Array],
    span: tuple[Array, Array],
    results: PyTree,
) -> PyTree:
    """Fill the first rows of `results`, which gives their shapes, from a `span` of the runs.

    Unlike a lane of a pool, each can branch past the work that it does not need, and none idles.
    """

    def run_all(arrays: list[Array], first: Array, length: Array) -> PyTree:
        def run_next(row: Array, kept: PyTree) -> PyTree:
            found = _run(stages, plan, finish, grid.take(arrays, first + row))
            return jax.tree.map(lambda rows, new: with_row(rows, row, new), kept, found)

        return lax.fori_loop(jnp.int32(0), length, run_next, blank(results))

    return (
        one_kernel(run_all, arrays, *span) if plan.kernel is Kernel.RUN else run_all(arrays, *span)
    )


def blank(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def _run(stages: Stages, plan: Plan, finish: Finish, arrays: list[Array]) -> PyTree:
    def one_pass(state: Descent) -> Descent:
        inputs = arrays, state, stages.evaluate(arrays, stages.next_point(arrays, state))
        fuse = plan.kernel is Kernel.SOLVER
        return one_kernel(stages.advance, *inputs) if fuse else stages.advance(*inputs)

    def descend_and_review(run: Run) -> Run:
        state = lax.while_loop(lambda state: in_any_lane(state.descending), one_pass, run.descent)
        return stages.review(arrays, run._replace(descent=state))

    first = stages.start(arrays)
    run = lax.while_loop(lambda run: in_any_lane(run.descent.running), descend_and_review, first)
    return finish(stages.conclude(arrays, run))
