"""Rows, sums and lengths, in forms that fit in one kernel and batch on any device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import T, divide, dot, root


def row_of(rows: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def with_row(rows: Array, index: Array, row: Array) -> Array:
    """`rows` with one replaced, in place and without a scatter."""
    if jax.typeof(row).sharding.mesh != jax.typeof(rows).sharding.mesh:
        # An update needs one mesh in both types, and this gives `rows` that of `row`.
        rows = jnp.where(True, rows, row[None])
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def combine(coefficients: Array, rows: Array, most_written_out: int = 8) -> Array:
    """`coefficients @ rows`. A short sum fuses with its neighbours, and uses every core."""
    if len(rows) > most_written_out:
        return dot(coefficients, rows)
    return sum((coefficients[k] * rows[k] for k in range(1, len(rows))), coefficients[0] * rows[0])


def sums(*vectors: Array) -> list[Array]:
    """The sum of each. For short vectors that is one fusion, and not one for each."""
    if vectors[0].size > 64:
        return [jnp.sum(vector) for vector in vectors]
    return list(jnp.unstack(jnp.sum(jnp.stack(vectors), axis=1)))


def gram(rows: Array) -> Array:
    """`rows @ rows.T`, in a form that fits one kernel."""
    return dot(rows, rows.T) if len(rows) <= 6 else lax.map(lambda row: dot(rows, row), rows)


def repeat(count: int, step: Callable[[Array, T], T], first: T) -> T:
    """A loop whose length JAX knows, so that it has a reverse derivative."""
    return lax.fori_loop(np.int32(0), np.int32(count), step, first)


@jax.jit
def lengths_of(rows: Array) -> Array:
    """The Euclidean length of each row, even if its square is out of range."""
    # As products, which XLA vectorises.
    ones, tiny = jnp.ones(rows.shape[1], rows.dtype), jnp.finfo(rows.dtype).tiny
    per_size = lax.stop_gradient(1 / (dot(jnp.abs(rows), ones) + tiny))
    return divide(root(dot((rows * per_size[:, None]) ** 2, ones)), per_size)
