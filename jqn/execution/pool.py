"""Many runs side by side in a fixed number of lanes, each refilled when its run ends.

The lanes descend together, and are then verified together.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import PyTree, in_any_lane, select, zeros_of
from jqn.cpu.kernel import one_kernel
from jqn.execution.plan import Kernel, Plan
from jqn.execution.sequential import Finish, Grid, run_in_turn
from jqn.execution.stages import Stages
from jqn.solver.parts import Descent
from jqn.solver.review import Run

# Passes between two tests of the loop's condition, at each of which an accelerator waits.
PASSES_PER_TEST = 4

Report = Callable[[Array, Array], None]


class _Pool(NamedTuple):
    lanes: Run
    rows: Array  # the run in each lane; past the last one where the lane is spare
    loaded: Array  # runs handed to a lane so far
    done: Array
    results: PyTree


def run_many(
    stages: Stages,
    plan: Plan,
    finish: Finish,
    grid: Grid,
    arrays: list[Array],
    chunk: tuple[Array, Array],
    capacity: int,
    report: Report | None = None,
) -> PyTree:
    """The results of a `chunk` of the runs, a first and a length, in `capacity` rows.

    `report` is told how many runs were done before and after each round of a pool.
    """
    one = jax.eval_shape(finish, stages.conclude.program.output)
    results = jax.tree.map(lambda v: jax.ShapeDtypeStruct((capacity, *v.shape), v.dtype), one)
    if capacity == 0:
        return zeros_of(results)
    if plan.lanes == 1 and report is None:
        return run_in_turn(stages, plan, finish, grid, arrays, chunk, results)
    return _Runs(stages, plan, finish, grid, arrays).run(chunk, results, report)


class _Runs(NamedTuple):
    stages: Stages
    plan: Plan
    finish: Finish
    grid: Grid
    arrays: list[Array]

    def run(self, chunk: tuple[Array, Array], results: PyTree, report: Report | None) -> PyTree:
        first, count = chunk
        rows = jnp.arange(self.plan.lanes, dtype=jnp.int32)
        capacity = jax.tree.leaves(results)[0].shape[0]

        def load(rows: Array) -> Run:
            runs = self._each(self.stages.start)(self._rows_of(first + rows))
            waits = runs.descent.stalled | (rows >= count)
            return runs._replace(descent=runs.descent._replace(stalled=waits))

        def play_round(pool: _Pool) -> _Pool:
            batched = self._rows_of(first + pool.rows)
            # While runs wait for a lane, the slowest quarter may not hold up the others.
            stragglers = jnp.where(pool.loaded < count, self.plan.lanes // 4, 0)
            lanes = pool.lanes._replace(
                descent=self._descend(batched, pool.lanes.descent, stragglers)
            )
            if self.plan.reviews:
                reviewed = self._each(self.stages.review)(batched, lanes)
                lanes = jax.vmap(select)(pool.rows < count, reviewed, lanes)
            ended = ~lanes.descent.descending & (pool.rows < count)
            targets = jnp.where(ended, pool.rows, capacity)
            results = jax.tree.map(
                lambda kept, new: kept.at[targets].set(new, mode="drop"),
                pool.results,
                self._each(self._conclude)(batched, lanes),
            )
            rank = jnp.cumsum(ended, dtype=jnp.int32)
            rows = jnp.where(ended, pool.loaded + rank - 1, pool.rows)
            lanes = jax.vmap(select)(ended & (rows < count), load(rows), lanes)
            if report is not None:
                report(pool.done, pool.done + rank[-1])
            return _Pool(lanes, rows, pool.loaded + rank[-1], pool.done + rank[-1], results)

        pool = _Pool(load(rows), rows, jnp.int32(self.plan.lanes), jnp.int32(0), zeros_of(results))
        return lax.while_loop(lambda pool: in_any_lane(pool.done < count), play_round, pool).results

    # The launches benchmark finds this loop by its name.
    @jax.named_scope("jqn_descent")
    def _descend(self, batched: dict[int, Array], states: Descent, stragglers: Array) -> Descent:
        def respond_in_turn(arrays: list[Array], *rows: PyTree) -> PyTree:
            return lax.map(lambda row: self.stages.respond(_merge(arrays, row[0]), *row[1:]), rows)

        def one_pass(_: Array, lanes: tuple[Descent, Array]) -> tuple[Descent, Array]:
            points = self._each(self.stages.evaluate)(batched, lanes[1])
            if self.plan.kernel is Kernel.SOLVER:
                return one_kernel(respond_in_turn, self.arrays, batched, lanes[0], points)
            return self._each(self.stages.respond)(batched, lanes[0], points)

        return lax.while_loop(
            lambda lanes: in_any_lane(jnp.sum(lanes[0].descending) > stragglers),
            lambda lanes: lax.fori_loop(0, PASSES_PER_TEST, one_pass, lanes),
            (states, self._each(self.stages.next_point)(batched, states)),
        )[0]

    def _conclude(self, arrays: list[Array], run: Run) -> PyTree:
        return self.finish(self.stages.conclude(arrays, run))

    def _rows_of(self, runs: Array) -> dict[int, Array]:
        """For each array that is not shared, its rows for `runs`."""
        runs = jnp.minimum(runs, self.grid.count - 1)

        def of_run(run: Array) -> dict[int, Array]:
            return {
                k: v for k, v in enumerate(self.grid.take(self.arrays, run)) if self.grid.axes[k]
            }

        return jax.vmap(of_run)(runs)

    def _each(self, stage: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return jax.vmap(lambda batched, *rest: stage(_merge(self.arrays, batched), *rest))


def _merge(arrays: list[Array], batched: dict[int, Array]) -> list[Array]:
    return [batched.get(k, array) for k, array in enumerate(arrays)]
