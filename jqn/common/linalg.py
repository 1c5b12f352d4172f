"""Rows of matrices, and their lengths."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import T, divide, root


def row_of(rows: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def with_row(rows: Array, index: Array, row: Array) -> Array:
    """`rows` with one replaced, in place and without a scatter."""
    if jax.typeof(row).sharding.mesh != jax.typeof(rows).sharding.mesh:
        # An update needs one mesh in both types, and this gives `rows` that of `row`.
        rows = jnp.where(True, rows, row[None])
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def repeat(count: int, step: Callable[[Array, T], T], first: T) -> T:
    """A loop whose length JAX knows, so that it has a reverse derivative."""
    return lax.fori_loop(np.int32(0), np.int32(count), step, first)


@jax.jit
def lengths_of(rows: Array) -> Array:
    """The Euclidean length of each row, even if its square is out of range."""
    tiny = jnp.finfo(rows.dtype).tiny
    per_size = lax.stop_gradient(1 / (jnp.sum(jnp.abs(rows), axis=1) + tiny))
    return divide(root(jnp.sum((rows * per_size[:, None]) ** 2, axis=1)), per_size)


def equilibrated(matrix: Array) -> Array:
    """Factors for the rows and columns of a symmetric matrix that bring the largest entry of each
    near 1 (Ruiz, 2001). Each round takes the root of every row's size, so few are needed."""

    def rescale(_: Array, scale: Array) -> Array:
        largest = scale * jnp.max(jnp.abs(matrix) * scale[None], axis=1)
        return scale * lax.rsqrt(jnp.where(largest > 0, largest, 1))

    return repeat(8, rescale, jnp.ones_like(matrix[0]))
