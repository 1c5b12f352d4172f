"""Primitives whose rules are small programs in JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import repeat, row_of, with_row
from jqn.native.graph import Graph, Node
from jqn.native.operators import Unsupported
from jqn.native.rules.factors import MOST_ROWS
from jqn.native.rules.programs import translate
from jqn.native.rules.table import rule

# A sort compares every pair of entries, which is quicker than XLA's up to this length.
LONGEST_SORT = 128


def _in_jax(graph: Graph, function: Callable[..., Any], *operands: Node) -> list[Node]:
    types = (jax.ShapeDtypeStruct(v.shape, v.dtype) for v in operands)
    return translate(graph, jax.make_jaxpr(function)(*types), operands)


@rule("lu")
def _lu(graph: Graph, matrices: Node) -> list[Node]:
    rows, columns = matrices.shape[-2:]
    if rows != columns or not 0 < rows <= MOST_ROWS:
        raise Unsupported(f"it factors a matrix of {rows} by {columns}")
    return _in_jax(graph, jnp.vectorize(_eliminate, signature="(n,n)->(n,n),(n),(n)"), matrices)


def _eliminate(matrix: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting: L and U, the row exchanges, and their result."""
    places = lax.iota(np.int32, len(matrix))

    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lu, pivots, order = state
        largest = lax.argmax(jnp.where(places >= k, jnp.abs(row_of(lu.T, k)), -1), 0, np.int32)
        lu, order = (
            with_row(with_row(v, k, row_of(v, largest)), largest, row_of(v, k)) for v in (lu, order)
        )
        top, column, later = row_of(lu, k), row_of(lu.T, k), places > k
        ratios = (column / jnp.where(row_of(top, k) == 0, 1, row_of(top, k)))[:, None]
        below = jnp.where(later[None], lu - ratios * top[None], lu)
        below = jnp.where((places == k)[None], ratios, below)
        return jnp.where(later[:, None], below, lu), with_row(pivots, k, largest), order

    return repeat(len(matrix), step, (matrix, places, places))


@rule("sort")
def _sort(
    graph: Graph, *operands: Node, dimension: int, is_stable: bool, num_keys: int
) -> list[Node]:
    if (length := operands[0].shape[dimension]) > LONGEST_SORT:
        raise Unsupported(f"it sorts over {LONGEST_SORT} entries")

    def by_ranks(*rows: Array) -> tuple[Array, ...]:
        places = lax.iota(np.int32, length)
        precedes = places[:, None] < places[None]
        for key in reversed(rows[:num_keys]):
            a, b = key[:, None], key[None]
            # NaN comes last.
            precedes = (
                (a < b) | ((a == a) & (b != b)) | (precedes & ~(b < a) & ((a == a) | (b != b)))
            )
        ranks = jnp.sum(precedes, 0, np.int32)
        order = jnp.sum(jnp.where(ranks[:, None] == places[None], places[:, None], 0), 0, np.int32)
        return tuple(row.at[order].get(mode="promise_in_bounds") for row in rows)

    def along_axis(*arrays: Array) -> list[Array]:
        each = by_ranks
        for _ in arrays[0].shape[1:]:
            each = jax.vmap(each)
        found = each(*(jnp.moveaxis(array, dimension, -1) for array in arrays))
        return [jnp.moveaxis(array, -1, dimension) for array in found]

    return _in_jax(graph, along_axis, *operands) if operands[0].size else list(operands)
