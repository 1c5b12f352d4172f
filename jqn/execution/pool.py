"""Many runs in a fixed number of lanes, each of which is refilled when its run ends."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import ZERO, PyTree, in_any_lane, select, zeros_of
from jqn.execution.nest import GoesOn, descend
from jqn.execution.stages import Stages
from jqn.execution.watching import Report
from jqn.native.runs import Grid
from jqn.solver.parts import Descent
from jqn.solver.review import Run

# Passes between two tests of the loop's condition, at each of which an accelerator waits.
PASSES_PER_TEST = 4


class _Pool(NamedTuple):
    lanes: Run  # the runs under way
    rows: Array  # the number of the run in each lane; past the last one in a spare lane
    results: PyTree
    done: Array  # runs that have ended


def run_in_pool(
    stages: Stages,
    lanes: int,
    keep: Callable[[PyTree], PyTree],
    grid: Grid,
    arrays: list[Array],
    goes_on: GoesOn,
    report: Report | None,
) -> PyTree:
    """A row of what to `keep` for each run. Lanes descend together, and are reviewed together."""
    count = grid.count

    def in_lanes(rows: PyTree, stage: Callable[..., PyTree], *rest: PyTree) -> PyTree:
        return jax.vmap(lambda own, *rest: stage(grid.merge(arrays, own), *rest))(rows, *rest)

    def one_round(pool: _Pool) -> _Pool:
        idle = ~pool.lanes.descent.running
        loaded = pool.done + jnp.sum(~idle, dtype=np.int32)
        rows = jnp.where(idle, loaded + jnp.cumsum(idle, dtype=np.int32) - 1, pool.rows)
        own = jax.vmap(functools.partial(grid.own_rows, arrays))(jnp.minimum(rows, count - 1))
        call, spare = functools.partial(in_lanes, own), rows >= count
        fresh = call(stages.start)
        status = jnp.where(spare, 0, fresh.descent.status)
        fresh = fresh._replace(descent=fresh.descent._replace(status=status))
        runs = jax.vmap(select)(idle, fresh, pool.lanes)
        # While runs wait for a lane, the slowest quarter may not hold up the others.
        stragglers = jnp.where(jnp.max(rows) + 1 < count, lanes // 4, 0)

        def many_descend(states: Descent) -> Array:
            return goes_on(jnp.sum(states.descending) > stragglers, states.nfev[0])

        states = descend(stages, call, runs.descent, many_descend, PASSES_PER_TEST)
        runs = call(stages.review, runs._replace(descent=states))
        ended = ~runs.descent.running & ~spare
        results = jax.tree.map(
            lambda kept, new: kept.at[jnp.where(ended, rows, count)].set(new, mode="drop"),
            pool.results,
            keep(call(stages.conclude, runs)),
        )
        done = pool.done + jnp.sum(ended, dtype=np.int32)
        if report is not None:
            report(pool.done, done)
        return _Pool(runs, rows, results, done)

    # A status of 0 is that of a run which has ended, so the first round fills every lane.
    blank = zeros_of(stages.start.output, (lanes,))
    results = zeros_of(keep(stages.conclude.output), (count,))
    first = _Pool(blank, jnp.zeros(lanes, np.int32), results, ZERO)
    return lax.while_loop(
        lambda pool: in_any_lane(goes_on(pool.done < count, pool.done)), one_round, first
    ).results
