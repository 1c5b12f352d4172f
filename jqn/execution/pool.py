"""Many runs side by side in a fixed number of lanes, each refilled when its run ends."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import PyTree, in_any_lane, select
from jqn.execution.kernel import one_kernel
from jqn.execution.lanes import Finish, Grid, blank, run_in_turn
from jqn.execution.plan import Kernel, Plan
from jqn.execution.stages import Stages

# Refilling costs about one trip, and a finished lane idles until the round ends. Within a round
# an accelerator need not report to its host.
TRIPS_PER_ROUND = 4

Report = Callable[[Array, Array], None]


class _Pool(NamedTuple):
    lanes: tuple[PyTree, Array]  # the states, and where each asks for an evaluation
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
    span: tuple[Array, Array],
    capacity: int,
    report: Report | None = None,
) -> PyTree:
    """The results of a `span` of the runs, a first and a length, in `capacity` rows.

    `report` is told how many runs were done before and after each round of a pool.
    """
    one = jax.eval_shape(finish, stages.conclude.program.output)
    results = jax.tree.map(lambda v: jax.ShapeDtypeStruct((capacity, *v.shape), v.dtype), one)
    if capacity == 0:
        return blank(results)
    if plan.lanes == 1 and report is None:
        return run_in_turn(stages, plan, finish, grid, arrays, span, results)
    return _Lanes(stages, plan, finish, grid, arrays).run(span, results, report)


class _Lanes(NamedTuple):
    stages: Stages
    plan: Plan
    finish: Finish
    grid: Grid
    arrays: list[Array]

    def run(self, span: tuple[Array, Array], results: PyTree, report: Report | None) -> PyTree:
        first, count = span
        rows = jnp.arange(self.plan.lanes, dtype=jnp.int32)
        capacity = jax.tree.leaves(results)[0].shape[0]

        def play_round(pool: _Pool) -> _Pool:
            own = self._own(first + pool.rows)
            lanes = self._play(own, pool.lanes)
            ended = ~lanes[0].running & (pool.rows < count)
            targets = jnp.where(ended, pool.rows, capacity)
            results = jax.tree.map(
                lambda kept, new: kept.at[targets].set(new, mode="drop"),
                pool.results,
                self._each(self._conclude)(own, lanes[0]),
            )
            rank = jnp.cumsum(ended, dtype=jnp.int32)
            rows = jnp.where(ended, pool.loaded + rank - 1, pool.rows)
            fresh = self._each(self.stages.start)(self._own(first + rows))
            lanes = jax.vmap(select)(ended & (rows < count), fresh, lanes)
            if report is not None:
                report(pool.done, pool.done + rank[-1])
            return _Pool(lanes, rows, pool.loaded + rank[-1], pool.done + rank[-1], results)

        if self.grid.shape == (self.plan.lanes,) and isinstance(count, int) and report is None:
            return self._run_all_at_once()
        lanes = self._each(self.stages.start)(self._own(first + rows))
        pool = _Pool(lanes, rows, jnp.int32(self.plan.lanes), jnp.int32(0), blank(results))
        return lax.while_loop(lambda pool: in_any_lane(pool.done < count), play_round, pool).results

    def _run_all_at_once(self) -> PyTree:
        """With a lane for every run, nothing is gathered or refilled."""
        own = {k: array for k, array in enumerate(self.arrays) if self.grid.axes[k]}
        states, _ = lax.while_loop(
            lambda lanes: in_any_lane(jnp.any(lanes[0].running)),
            functools.partial(self._play, own),
            self._each(self.stages.start)(own),
        )
        return self._each(self._conclude)(own, states)

    def _play(self, own: dict[int, Array], lanes: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        def advance_in_turn(arrays: list[Array], *rows: PyTree) -> PyTree:
            return lax.map(lambda row: self.stages.advance(_merge(arrays, row[0]), *row[1:]), rows)

        def trip(_: Array, lanes: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            points = self._each(self.stages.evaluate)(own, lanes[1])
            if self.plan.kernel is Kernel.SOLVER:
                return one_kernel(advance_in_turn, self.arrays, own, lanes[0], points)
            return self._each(self.stages.advance)(own, lanes[0], points)

        return lax.fori_loop(0, TRIPS_PER_ROUND, trip, lanes)

    def _conclude(self, arrays: list[Array], state: PyTree) -> PyTree:
        return self.finish(self.stages.conclude(arrays, state))

    def _own(self, runs: Array) -> dict[int, Array]:
        """For each array that is not shared, its rows for `runs`."""
        runs = jnp.minimum(runs, self.grid.count - 1)

        def of_run(run: Array) -> dict[int, Array]:
            return {k: v for k, v in enumerate(self.grid.take(self.arrays, run)) if self.grid.axes[k]}

        return jax.vmap(of_run)(runs)

    def _each(self, stage: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return jax.vmap(lambda own, *rest: stage(_merge(self.arrays, own), *rest))


def _merge(arrays: list[Array], own: dict[int, Array]) -> list[Array]:
    return [own.get(k, array) for k, array in enumerate(arrays)]
