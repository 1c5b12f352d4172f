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
from jqn.results.status import Status
from jqn.solver.state import Phase, State

# Refilling costs about one trip, and a finished lane idles until the round ends. Within a round
# an accelerator need not report to its host.
TRIPS_PER_ROUND = 4

Lanes = tuple[State, Array]  # the states, and where each asks for an evaluation
Report = Callable[[Array, Array], None]


class _Pool(NamedTuple):
    lanes: Lanes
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
    return _Runs(stages, plan, finish, grid, arrays).run(span, results, report)


class _Runs(NamedTuple):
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
            fresh = self._each(self.stages.begin)(self._own(first + rows))
            lanes = jax.vmap(select)(ended & (rows < count), fresh, lanes)
            if report is not None:
                report(pool.done, pool.done + rank[-1])
            return _Pool(lanes, rows, pool.loaded + rank[-1], pool.done + rank[-1], results)

        if self.grid.shape == (self.plan.lanes,) and isinstance(count, int) and report is None:
            return self._run_all_at_once()
        lanes = self._each(self.stages.begin)(self._own(first + rows))
        pool = _Pool(lanes, rows, jnp.int32(self.plan.lanes), jnp.int32(0), blank(results))
        return lax.while_loop(lambda pool: in_any_lane(pool.done < count), play_round, pool).results

    def _run_all_at_once(self) -> PyTree:
        """With a lane for every run, nothing is gathered or refilled."""
        own = {k: array for k, array in enumerate(self.arrays) if self.grid.axes[k]}
        lanes = self._each(self.stages.begin)(own)
        play = self._play_by_phases if self.plan.surveys_apart else self._play
        lanes = _while_any(lambda state: state.running, functools.partial(play, own), lanes)
        return self._each(self._conclude)(own, lanes[0])

    def _play_by_phases(self, own: dict[int, Array], lanes: Lanes) -> Lanes:
        """Whole trips while any lane starts or surveys; then leaner ones until none searches."""
        lanes = _while_any(
            lambda state: state.running & ~state.is_in(Phase.SEARCHING),
            functools.partial(self._play, own),
            lanes,
        )

        def search(_: Array, lanes: Lanes) -> Lanes:
            points = self._each(self.stages.evaluate)(own, lanes[1])
            return self._each(self._respond_if_searching)(own, lanes[0], points)

        states, _ = _while_any(
            lambda state: state.is_in(Phase.SEARCHING),
            lambda lanes: lax.fori_loop(0, TRIPS_PER_ROUND, search, lanes),
            lanes,
        )
        return self._each(self.stages.request)(own, states)

    def _respond_if_searching(self, arrays: list[Array], state: State, new: PyTree) -> Lanes:
        """With the phase a constant, the compiler drops the code of the other phases."""
        searching, phase = state.is_in(Phase.SEARCHING), jnp.int32(Phase.SEARCHING)
        paused = jnp.where(searching, state.status, jnp.int32(Status.MAXITER))
        after = self.stages.advance(arrays, state._replace(phase=phase, status=paused), new)
        _, x = self.stages.request(arrays, after._replace(phase=phase))
        phase, status = select(searching, (after.phase, after.status), (state.phase, state.status))
        return after._replace(phase=phase, status=status), x

    def _play(self, own: dict[int, Array], lanes: Lanes) -> Lanes:
        def respond_in_turn(arrays: list[Array], *rows: PyTree) -> PyTree:
            return lax.map(lambda row: self.stages.respond(_merge(arrays, row[0]), *row[1:]), rows)

        def trip(_: Array, lanes: Lanes) -> Lanes:
            points = self._each(self.stages.evaluate)(own, lanes[1])
            if self.plan.kernel is Kernel.SOLVER:
                return one_kernel(respond_in_turn, self.arrays, own, lanes[0], points)
            return self._each(self.stages.respond)(own, lanes[0], points)

        return lax.fori_loop(0, TRIPS_PER_ROUND, trip, lanes)

    def _conclude(self, arrays: list[Array], state: PyTree) -> PyTree:
        return self.finish(self.stages.conclude(arrays, state))

    def _own(self, runs: Array) -> dict[int, Array]:
        """For each array that is not shared, its rows for `runs`."""
        runs = jnp.minimum(runs, self.grid.count - 1)

        def of_run(run: Array) -> dict[int, Array]:
            return {
                k: v for k, v in enumerate(self.grid.take(self.arrays, run)) if self.grid.axes[k]
            }

        return jax.vmap(of_run)(runs)

    def _each(self, stage: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return jax.vmap(lambda own, *rest: stage(_merge(self.arrays, own), *rest))


def _merge(arrays: list[Array], own: dict[int, Array]) -> list[Array]:
    return [own.get(k, array) for k, array in enumerate(arrays)]


def _while_any(
    holds: Callable[[State], Array], body: Callable[[Lanes], Lanes], lanes: Lanes
) -> Lanes:
    return lax.while_loop(lambda lanes: in_any_lane(jnp.any(holds(lanes[0]))), body, lanes)
