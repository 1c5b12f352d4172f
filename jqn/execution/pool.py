"""Many runs in a fixed number of lanes, each of which is refilled when its run ends."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import repeat, row_of, with_row
from jqn.common.numerics import PyTree, in_any_lane, select, when, when_with_data, zeros_of
from jqn.cpu.kernel import one_kernel
from jqn.execution.nest import Nest, Pool
from jqn.execution.plan import Kernel, Plan
from jqn.execution.stages import Stages

# Passes between two tests of the loop's condition, at each of which an accelerator waits.
PASSES_PER_TEST = 4

# Told how many runs had ended before a round, and how many after it.
Report = Callable[[Array, Array], None]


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

    def take(self, arrays: list[Array], run: Array) -> dict[int, Array]:
        """The rows of run number `run`, under the places of their arrays."""
        places = [run]
        for size in self.shape[:0:-1]:
            places[:1] = divmod(places[0], size)

        def row(array: Array, axes: tuple[int, ...]) -> Array:
            # One flat index, since indexing axis by axis would copy a whole sub-batch.
            index = places[axes[0]]
            for axis in axes[1:]:
                index = index * self.shape[axis] + places[axis]
            return row_of(lax.collapse(array, 0, len(axes)), index)

        return {k: row(arrays[k], axes) for k, axes in enumerate(self.axes) if axes}


class Chunk(NamedTuple):
    """Consecutive runs of a grid, whose results fill the first of `capacity` rows."""

    grid: Grid
    first: Any
    length: Any
    capacity: Any


def nest_for(
    stages: Stages,
    plan: Plan,
    finish: Any,
    arrays: list[Array],
    chunk: Chunk,
    report: Report | None = None,
) -> Nest:
    """The nest that carries out `plan` for a chunk, or for the lone run of a grid without axes."""
    if not chunk.grid.shape:
        return Nest(stages, plan, finish, arrays)
    if report is not None:  # A callback cannot run inside a single kernel.
        plan = plan._replace(separate_kernels=True)
    kind = _InTurn if plan.lanes == 1 else _SideBySide
    return kind(stages, plan, finish, arrays, chunk.length, chunk=chunk, report=report)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _ManyRuns(Nest):
    """The runs of a chunk, whose results fill a buffer."""

    chunk: Chunk
    report: Report | None

    def begin(self) -> Pool:
        one = jax.eval_shape(self.finish, self.stages.conclude.program.output)
        # A status of 0 is that of a run which has ended, so `load` will fill this lane.
        lanes = zeros_of(self.stages.start.program.output)
        return Pool(lanes, results=zeros_of(one, (self.chunk.capacity,)))

    def run(self, pool: Pool) -> Pool:
        return pool if self.chunk.capacity == 0 else super().run(pool)

    def end(self, pool: Pool) -> PyTree:
        return pool.results

    def _counted(self, pool: Pool, ended: Array) -> Pool:
        done = pool.done + jnp.sum(ended, dtype=np.int32)
        if self.report is not None:
            self.report(pool.done, done)
        return pool._replace(done=done)


class _InTurn(_ManyRuns):
    """One lane. Each run can branch past the work that it does not need, and nothing idles."""

    def load(self, pool: Pool) -> Pool:
        fresh = self.stages.start(self.arrays_of(pool))
        return pool._replace(lanes=when(~pool.lanes.descent.running, lambda: fresh, pool.lanes))

    def store(self, pool: Pool) -> Pool:
        ended, conclude = ~pool.lanes.descent.running, functools.partial(self.conclude, pool)
        found = self.as_own_kernel(
            lambda: when_with_data(ended, conclude, zeros_of(jax.eval_shape(conclude)))
        )
        # The row of a run that goes on is written again when it ends.
        results = jax.tree.map(lambda v, new: with_row(v, pool.done, new), pool.results, found)
        return self._counted(pool._replace(results=results), ended)

    def arrays_of(self, pool: Pool) -> list[Array]:
        return _merge(self.arrays, self.chunk.grid.take(self.arrays, self.chunk.first + pool.done))


class _SideBySide(_ManyRuns):
    """Lanes that descend together under `vmap`, and are then reviewed together."""

    def begin(self) -> Pool:
        one, shape = super().begin(), (self.plan.lanes,)
        return one._replace(lanes=zeros_of(one.lanes, shape), rows=jnp.zeros(shape, np.int32))

    def load(self, pool: Pool) -> Pool:
        idle = ~pool.lanes.descent.running
        next_rows = self._loaded(pool) + jnp.cumsum(idle, dtype=np.int32) - 1
        pool = pool._replace(rows=jnp.where(idle, next_rows, pool.rows))
        fresh = self._each(self.stages.start)(self._rows_of(pool))
        # A spare lane counts as ended, like a blank one.
        status = jnp.where(self._is_spare(pool), 0, fresh.descent.status)
        fresh = fresh._replace(descent=fresh.descent._replace(status=status))
        return pool._replace(lanes=jax.vmap(select)(idle, fresh, pool.lanes))

    # The launches benchmark finds this loop by its name.
    @jax.named_scope("jqn_descent")
    def descend(self, pool: Pool) -> Pool:
        stages, rows = self.stages, self._rows_of(pool)
        # While runs wait for a lane, the slowest quarter may not hold up the others.
        stragglers = jnp.where(self._loaded(pool) < self.length, self.plan.lanes // 4, 0)

        def one_pass(_: Array, carried: PyTree) -> PyTree:
            new = self._each(stages.evaluate)(rows, carried[1])
            if self.plan.kernel is not Kernel.SOLVER:
                return self._each(stages.respond)(rows, carried[0], new)

            # `lax.map` would fill a second set of lanes, by slices that `one_kernel` cannot see.
            def respond_in_place(lane: Array, lanes: PyTree) -> PyTree:
                own, *given = jax.tree.map(lambda v: row_of(v, lane), (rows, lanes[0], new))
                found = stages.respond(_merge(self.arrays, own), *given)
                return jax.tree.map(lambda v, row: with_row(v, lane, row), lanes, found)

            return one_kernel(lambda: repeat(self.plan.lanes, respond_in_place, carried))

        def some_passes(carried: PyTree) -> PyTree:
            *lanes, budget = carried
            budget = None if budget is None else budget - PASSES_PER_TEST
            return *lax.fori_loop(0, PASSES_PER_TEST, one_pass, tuple(lanes)), budget

        def goes_on(carried: PyTree) -> Array:
            states, _, budget = carried
            in_time = True if budget is None else budget > 0
            return in_any_lane((jnp.sum(states.descending) > stragglers) & in_time)

        states = pool.lanes.descent
        first = states, self._each(stages.next_point)(rows, states), pool.budget
        states, _, budget = lax.while_loop(goes_on, some_passes, first)
        return pool._replace(lanes=pool.lanes._replace(descent=states), budget=budget)

    def review(self, pool: Pool) -> Pool:
        return pool.moved_to(self._each(self.stages.review)(self._rows_of(pool), pool.lanes))

    def store(self, pool: Pool) -> Pool:
        ended = ~pool.lanes.descent.running & ~self._is_spare(pool)
        found = self._each(self.stages.conclude)(self._rows_of(pool), pool.lanes)
        targets = jnp.where(ended, pool.rows, self.chunk.capacity)
        results = jax.tree.map(
            lambda kept, new: kept.at[targets].set(new, mode="drop"),
            pool.results,
            jax.vmap(self.finish)(found),
        )
        return self._counted(pool._replace(results=results), ended)

    def _loaded(self, pool: Pool) -> Array:
        """The number of runs that have had a lane."""
        return pool.done + jnp.sum(pool.lanes.descent.running, dtype=np.int32)

    def _is_spare(self, pool: Pool) -> Array:
        """The lanes for which no run was left."""
        return pool.rows >= self.length

    def _rows_of(self, pool: Pool) -> dict[int, Array]:
        runs = jnp.minimum(self.chunk.first + pool.rows, self.chunk.grid.count - 1)
        return jax.vmap(functools.partial(self.chunk.grid.take, self.arrays))(runs)

    def _each(self, stage: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return jax.vmap(lambda rows, *rest: stage(_merge(self.arrays, rows), *rest))


def _merge(arrays: list[Array], rows: dict[int, Array]) -> list[Array]:
    return [rows.get(k, array) for k, array in enumerate(arrays)]
