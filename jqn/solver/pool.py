"""Many runs in a fixed number of lanes, each refilled when its run ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._numerics import PyTree, in_any_lane, select
from jqn.solver.loop import Solver, State

# Refilling costs about one trip, and a finished lane idles until the round ends.
TRIPS_PER_ROUND = 4


class _Pool(NamedTuple):
    states: State
    rows: Array  # the run in each lane; past the last one where the lane is spare
    loaded: Array  # runs handed to a lane so far
    done: Array
    results: PyTree


def choose_width(count: int, state_bytes: int, backend: str) -> int:
    """How many lanes suit `count` runs, each with a state of that size."""
    if backend != "cpu":
        # Launching a kernel costs more than running it: as wide as a share of memory allows.
        return max(1, min(count, 2**16, 2**30 // state_bytes))
    # The states should stay in a core's cache, yet fill the vector units.
    return min(count, max(16, min(256, 2**18 // state_bytes)))


def run_pool(
    solver_for: Callable[[PyTree], Solver],
    conclude: Callable[[State], PyTree],
    starts: Array,
    data: PyTree,
    report: Callable[[Array, Array], None] | None = None,
) -> PyTree:
    """`conclude` of the final state of each run, in the order of `starts`.

    `data` has a leading axis like `starts`, and `solver_for` takes one row of it. `report`
    is told how many runs were done before and after each round.
    """
    count = len(starts)

    def row_of(tree: PyTree, row: Array) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.take(leaf, row, axis=0, mode="clip"), tree)

    def start(row: Array) -> State:
        return solver_for(row_of(data, row)).start(row_of(starts, row))

    one_state = jax.eval_shape(start, jnp.int32(0))
    state_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one_state))
    width = choose_width(count, state_bytes, jax.default_backend())

    def play_round(pool: _Pool) -> _Pool:
        lanes = row_of(data, pool.rows)
        trip = jax.vmap(lambda lane, state: solver_for(lane).trip(state))
        states = lax.fori_loop(
            0, TRIPS_PER_ROUND, lambda _, states: trip(lanes, states), pool.states
        )

        ended = ~states.running & (pool.rows < count)
        targets = jnp.where(ended, pool.rows, count)
        results = jax.tree.map(
            lambda rows, new: rows.at[targets].set(new, mode="drop"),
            pool.results,
            jax.vmap(conclude)(states),
        )
        rank = jnp.cumsum(ended, dtype=jnp.int32)
        rows = jnp.where(ended, pool.loaded + rank - 1, pool.rows)
        refill = ended & (rows < count)
        states = jax.vmap(lambda new, row, state: select(new, start(row), state))(
            refill, rows, states
        )
        if report is not None:
            report(pool.done, pool.done + rank[-1])
        return _Pool(states, rows, pool.loaded + rank[-1], pool.done + rank[-1], results)

    def blank(leaf: Any) -> Array:
        return jnp.zeros((count, *leaf.shape), leaf.dtype)

    rows = jnp.arange(width, dtype=jnp.int32)
    results = jax.tree.map(blank, jax.eval_shape(conclude, one_state))
    pool = _Pool(jax.vmap(start)(rows), rows, jnp.int32(width), jnp.int32(0), results)
    return lax.while_loop(lambda pool: in_any_lane(pool.done < count), play_round, pool).results
