"""Small factorisations as plain loops, which fit in one kernel and batch on any device."""

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import divide, dot, root


def row_of(rows: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def with_row(rows: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def lengths_of(rows: Array) -> Array:
    """The Euclidean length of each row, even if its square is out of range."""
    largest = jnp.max(jnp.abs(rows), axis=1)
    unit = rows * divide(jnp.ones_like(largest), largest)[:, None]
    return largest * root(jnp.sum(unit**2, axis=1))


def cholesky(matrix: Array) -> Array:
    """The upper triangle R with `RᵀR = matrix`. It has NaNs unless that is positive definite."""
    places = lax.iota(jnp.int32, len(matrix))

    def fill(k: Array, upper: Array) -> Array:
        rest = row_of(matrix, k) - dot(row_of(upper.T, k), upper)
        return with_row(upper, k, jnp.where(places >= k, rest / jnp.sqrt(row_of(rest, k)), 0))

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), fill, jnp.zeros_like(matrix))


def solve_triangle(matrix: Array, b: Array, *, lower: bool, unit: bool = False) -> Array:
    """Solve for a vector or for each column, by substitution in one triangle of `matrix`."""
    n = len(matrix)
    places = lax.iota(jnp.int32, n)

    def fill(count: Array, found: Array) -> Array:
        k = count if lower else n - 1 - count
        row = row_of(matrix, k)
        rest = row_of(b, k) - dot(jnp.where(places < k if lower else places > k, row, 0), found)
        return with_row(found, k, rest if unit else rest / row_of(row, k))

    return lax.fori_loop(jnp.int32(0), jnp.int32(n), fill, jnp.zeros_like(b))


def triangle_of(columns: Array) -> Array:
    """R in `A = QR`, for the A whose columns are the rows given, by modified Gram–Schmidt.

    Unlike a factor of AᵀA, it keeps the digits of A.
    """
    n = len(columns)
    places = lax.iota(jnp.int32, n)

    def fill(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, upper = carry
        column = row_of(rest, k)
        overlaps = jnp.where(places >= k, dot(rest, column), 0)
        square = row_of(overlaps, k)
        rest = rest - jnp.outer(divide(overlaps, square), column)
        return rest, with_row(upper, k, divide(overlaps, jnp.sqrt(square)))

    first = columns, jnp.zeros((n, n), columns.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(n), fill, first)[1]
