"""Small factorisations as plain loops, which fit in one kernel and batch on any device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import T, divide, dot, root

# Columns of unit length that differ by less than this many rounding units are one column.
ROUNDING_UNITS = 32


def row_of(rows: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def with_row(rows: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def _repeat(count: int, step: Callable[[Array, T], T], first: T) -> T:
    """A loop whose length JAX knows, so that it has a reverse derivative."""
    return lax.fori_loop(np.int32(0), np.int32(count), step, first)


@jax.jit
def lengths_of(rows: Array) -> Array:
    """The Euclidean length of each row, even if its square is out of range."""
    size = lax.stop_gradient(jnp.sum(jnp.abs(rows), axis=1))
    unit = rows * divide(1, size)[:, None]
    return size * root(jnp.sum(unit**2, axis=1))


def cholesky(matrix: Array) -> Array:
    """The upper triangle R with `RᵀR = matrix`. It has NaNs unless that is positive definite."""
    places = lax.iota(jnp.int32, len(matrix))

    def fill(k: Array, upper: Array) -> Array:
        rest = row_of(matrix, k) - dot(row_of(upper.T, k), upper)
        return with_row(upper, k, jnp.where(places >= k, rest / jnp.sqrt(row_of(rest, k)), 0))

    return _repeat(len(matrix), fill, jnp.zeros_like(matrix))


def solve_triangle(matrix: Array, b: Array, *, lower: bool, unit: bool = False) -> Array:
    """Solve for a vector or for each column, by substitution in one triangle of `matrix`."""
    n = len(matrix)
    places = lax.iota(jnp.int32, n)

    def fill(count: Array, found: Array) -> Array:
        k = count if lower else n - 1 - count
        row = row_of(matrix, k)
        rest = row_of(b, k) - dot(jnp.where(places < k if lower else places > k, row, 0), found)
        return with_row(found, k, rest if unit else rest / row_of(row, k))

    return _repeat(n, fill, jnp.zeros_like(b))


def solve_definite(matrix: Array, b: Array) -> tuple[Array, Array]:
    """The solution, by Gauss–Jordan, and the least pivot: positive for a definite `matrix`."""
    places = lax.iota(jnp.int32, len(b))

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, b, least = carry
        row = row_of(matrix, k)
        pivot = row_of(row, k)
        coefficients = divide(row_of(matrix.T, k) - (places == k).astype(b.dtype), pivot)
        return (
            matrix - jnp.outer(coefficients, row),
            b - coefficients * row_of(b, k),
            jnp.minimum(least, pivot),
        )

    first = matrix, b, matrix[0, 0]
    return _repeat(len(b), eliminate, first)[1:]


def inverse_root(columns: Array, units: Array, damping: Any) -> Array:
    """A triangle W with `WᵀW = (AᵀA + damping·I)⁻¹`. Column k of A is `units[k]·columns[k]`.

    This is modified Gram–Schmidt on the rows of the identity, under the inner product of that
    matrix. Applying A and then Aᵀ keeps the digits that forming AᵀA would lose.
    """
    n = len(columns)
    places = lax.iota(jnp.int32, n)

    def sweep(k: Array, W: Array) -> Array:
        row = row_of(W, k)
        overlaps = dot(W, units * dot(columns, dot(units * row, columns)) + damping * row)
        square = jnp.maximum(row_of(overlaps, k), damping * dot(row, row))
        coefficients = jnp.where(places > k, overlaps / square, 0)
        return with_row(W - jnp.outer(coefficients, row), k, row / jnp.sqrt(square))

    return _repeat(n, sweep, jnp.eye(n, dtype=columns.dtype))


def inverse_gram(columns: Array, eps: float) -> Array:
    """`(AᵀA)⁻¹`, with infinities for each column that the others can make up to rounding."""
    inverse, units, dependent = scaled_inverse_gram(columns, eps)
    return with_infinities(units[:, None] * inverse * units[None, :], dependent)


def scaled_inverse_gram(columns: Array, eps: float) -> tuple[Array, Array, Array]:
    """That inverse for columns of unit length, the factors that make them so, and which of the
    columns are dependent."""
    units = divide(1, lengths_of(lax.stop_gradient(columns)))
    # Damping at the level of rounding makes the inverse exist, and shows in the entries that
    # depend on it.
    ridge = ROUNDING_UNITS * eps
    W = inverse_root(columns, units, ridge**2)
    inverse = dot(W.T, W)
    return inverse, units, jnp.sum((ridge * inverse) ** 2, axis=1) > jnp.sum(W**2, axis=0) / 10


def with_infinities(covariance: Array, undetermined: Array) -> Array:
    return jnp.where(undetermined[:, None] | undetermined[None, :], jnp.inf, covariance)
