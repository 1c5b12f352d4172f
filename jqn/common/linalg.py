"""Small factorisations as plain loops, which fit in one kernel and batch on any device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.lapack import one_at_a_time
from jqn.common.numerics import T, divide, dot, epsilon, root, when

# Columns of unit length that differ by less than this many rounding units are one column.
ROUNDING_UNITS = 32
# Past this many columns, LAPACK's blocked factorisation beats a sweep over them in one kernel.
MOST_SWEPT = 40


def row_of(rows: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def with_row(rows: Array, index: Array, row: Array) -> Array:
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


def _repeat(count: int, step: Callable[[Array, T], T], first: T) -> T:
    """A loop whose length JAX knows, so that it has a reverse derivative."""
    return lax.fori_loop(np.int32(0), np.int32(count), step, first)


@jax.jit
def lengths_of(rows: Array) -> Array:
    """The Euclidean length of each row, even if its square is out of range."""
    # As products, which XLA vectorises.
    ones, tiny = jnp.ones(rows.shape[1], rows.dtype), jnp.finfo(rows.dtype).tiny
    per_size = lax.stop_gradient(1 / (dot(jnp.abs(rows), ones) + tiny))
    return divide(root(dot((rows * per_size[:, None]) ** 2, ones)), per_size)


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


def inverse_root(columns: Array, units: Array, damping: Any, extra: Array | None = None) -> Array:
    """A triangle W with `WᵀW = (AᵀA + damping·I + extra)⁻¹`. Column k of A is
    `units[k]·columns[k]`.

    This is modified Gram–Schmidt on the rows of the identity, under the inner product of that
    matrix. Applying A and then Aᵀ keeps the digits that forming AᵀA would lose. `extra` may be
    indefinite, and is left out for a row whose curvature it would all but cancel.
    """
    n = len(columns)
    if n > MOST_SWEPT:
        return one_at_a_time(_inverse_root_by_lapack)(columns, units, damping, extra)

    def sweep(k: Array, W: Array) -> Array:
        row, places = row_of(W, k), lax.iota(jnp.int32, n)
        overlaps = dot(W, units * dot(columns, combine(units * row, columns)) + damping * row)
        if extra is not None:
            more = dot(W, dot(extra, row))
            overlaps += jnp.where(row_of(more, k) > -0.99 * row_of(overlaps, k), more, 0)
        unit = lax.rsqrt(jnp.maximum(row_of(overlaps, k), damping * dot(row, row)))
        rest = W - jnp.outer(jnp.where(places > k, overlaps * unit, 0), unit * row)
        return jnp.where((places == k)[:, None], unit * row, rest)

    return _repeat(n, sweep, jnp.eye(n, dtype=columns.dtype))


def _inverse_root_by_lapack(
    columns: Array, units: Array, damping: Any, extra: Array | None
) -> Array:
    """The same by blocked factorisations. `extra` is left out whole if it would all but cancel."""
    identity, A = jnp.eye(len(columns), dtype=columns.dtype), units[:, None] * columns

    def inverse(lower: Array) -> Array:
        return jax.scipy.linalg.solve_triangular(lower, identity, lower=True)

    def by_qr() -> Array:
        stacked = jnp.concatenate([A, jnp.sqrt(damping) * identity], axis=1)
        return inverse(jnp.linalg.qr(stacked.T, mode="r").T)

    # Cholesky is several times as fast as QR. It will do if it keeps half of the digits.
    W = inverse(jnp.linalg.cholesky(dot(A, A.T) + damping * identity))
    W = when(~(jnp.max(jnp.sum(W**2, axis=0)) < epsilon(W) ** -0.5), by_qr, W)
    if extra is None:
        return W

    def with_extra() -> Array:
        lower = jnp.linalg.cholesky(identity + dot(dot(W, extra), W.T))
        definite = jnp.all(jnp.diag(lower) > 0.1)
        return jax.scipy.linalg.solve_triangular(
            jnp.where(definite, lower, identity), W, lower=True
        )

    return when(jnp.any(extra != 0), with_extra, W)


def inverse_gram(columns: Array, eps: float, lengths: Array | None = None) -> Array:
    """`(AᵀA)⁻¹`, with infinities for each column that the others can make up to rounding."""
    inverse, units, dependent = scaled_inverse_gram(columns, eps, lengths)
    return with_infinities(units[:, None] * inverse * units[None, :], dependent)


def scaled_inverse_gram(
    columns: Array, eps: float, lengths: Array | None = None
) -> tuple[Array, Array, Array]:
    """That inverse for columns of unit length, the factors that make them so, and which of the
    columns are dependent."""
    units = divide(1, lax.stop_gradient(lengths_of(columns) if lengths is None else lengths))
    # Damping at the level of rounding makes the inverse exist, and shows in the entries that
    # depend on it.
    ridge = ROUNDING_UNITS * eps
    W = inverse_root(columns, units, ridge**2)
    inverse = dot(W.T, W)
    return inverse, units, jnp.sum((ridge * inverse) ** 2, axis=1) > jnp.sum(W**2, axis=0) / 10


def with_infinities(covariance: Array, undetermined: Array) -> Array:
    return jnp.where(undetermined[:, None] | undetermined[None, :], jnp.inf, covariance)
