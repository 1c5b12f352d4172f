"""The inverse of AᵀA from the columns of A: for LM's steps, and for error bars."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.lapack import one_at_a_time
from jqn.common.linalg import lengths_of, repeat, row_of
from jqn.common.numerics import detach_unless, divide, dot, epsilon, when

# Columns of unit length that differ by less than this many rounding units are one column.
ROUNDING_UNITS = 32
# Past this many columns, LAPACK's blocked factorisation beats a sweep over them.
MAX_GRAM_SCHMIDT = 40


def inverse_factor(columns: Array, units: Array, damping: Any, extra: Array | None = None) -> Array:
    """A triangle W with `WᵀW = (AᵀA + damping·I + extra)⁻¹`. Column k of A is
    `units[k]·columns[k]`.

    This is modified Gram–Schmidt on the rows of the identity, under the inner product of that
    matrix. Applying A and then Aᵀ keeps the digits that forming AᵀA would lose. `extra` may be
    indefinite, and is left out for a row whose curvature it would all but cancel.
    """
    n = len(columns)
    if n > MAX_GRAM_SCHMIDT:
        return one_at_a_time(_inverse_factor_by_lapack)(columns, units, damping, extra)

    def sweep(k: Array, W: Array) -> Array:
        row, places = row_of(W, k), lax.iota(jnp.int32, n)
        overlaps = dot(W, units * dot(columns, dot(units * row, columns)) + damping * row)
        if extra is not None:
            more = dot(W, dot(extra, row))
            overlaps += jnp.where(row_of(more, k) > -0.99 * row_of(overlaps, k), more, 0)
        unit = lax.rsqrt(jnp.maximum(row_of(overlaps, k), damping * dot(row, row)))
        rest = W - jnp.outer(jnp.where(places > k, overlaps * unit, 0), unit * row)
        return jnp.where((places == k)[:, None], unit * row, rest)

    return repeat(n, sweep, jnp.eye(n, dtype=columns.dtype))


def _inverse_factor_by_lapack(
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
    gram = dot(A, A.T) + damping * identity
    trial = inverse(jnp.linalg.cholesky(lax.stop_gradient(gram)))
    accurate = jnp.max(jnp.sum(trial**2, axis=0)) < epsilon(gram) ** -0.5
    # A factor that failed must pass no NaN to a derivative. XLA merges the two factorisations.
    W = when(~accurate, by_qr, inverse(jnp.linalg.cholesky(detach_unless(accurate, gram))))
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
    inverse, units, dependent, _ = scaled_inverse_gram(columns, eps, lengths)
    return with_infinities(units[:, None] * inverse * units[None, :], dependent)


class ScaledInverse(NamedTuple):
    """`(AᵀA)⁻¹` for columns of unit length."""

    inverse: Array
    units: Array  # the factors that give the columns that length
    dependent: Array  # for each column
    factor: Array  # a triangle W, whose WᵀW is the inverse


def scaled_inverse_gram(columns: Array, eps: float, lengths: Array | None = None) -> ScaledInverse:
    units = divide(1, lax.stop_gradient(lengths_of(columns) if lengths is None else lengths))
    # Damping at the level of rounding makes the inverse exist, and shows in the entries that
    # depend on it.
    ridge = ROUNDING_UNITS * eps
    W = inverse_factor(columns, units, ridge**2)
    inverse = dot(W.T, W)
    dependent = jnp.sum((ridge * inverse) ** 2, axis=1) > jnp.sum(W**2, axis=0) / 10
    return ScaledInverse(inverse, units, dependent, W)


def with_infinities(covariance: Array, undetermined: Array) -> Array:
    return jnp.where(undetermined[:, None] | undetermined[None, :], jnp.inf, covariance)
