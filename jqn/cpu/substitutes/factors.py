"""Cholesky factors and triangular solves, as loops over their rows."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.linalg import repeat, row_of, with_row
from jqn.common.numerics import dot
from jqn.common.programs import Rule, types_of
from jqn.common.unstable import JaxprEqn
from jqn.cpu.lapack import unstacked

# Past this many rows, LAPACK is well ahead.
MOST_ROWS = 32


def factor_rule(equation: JaxprEqn) -> Rule | None:
    matrix = types_of(equation.invars)[0]
    if matrix.dtype.kind != "f" or matrix.shape[-1] > MOST_ROWS:
        return None
    solve = functools.partial(_triangular_solve, equation.params)
    return unstacked(equation) or (_cholesky if equation.primitive.name == "cholesky" else solve)


def _cholesky(matrix: Array) -> list[Array]:
    # As LAPACK does: read the lower triangle, and fail as a whole.
    factor = _upper_factor(matrix.T).T
    return [jnp.where(factor[-1, -1] > 0, factor, jnp.nan)]


def _triangular_solve(params: Any, matrix: Array, b: Array) -> list[Array]:
    left, lower = params["left_side"], params["lower"]
    if params["transpose_a"] == left:
        matrix, lower = matrix.T, not lower
    b = b if left else b.T
    # A lone column is faster as a vector.
    columns = b[:, 0] if b.shape[1] == 1 else b
    found = _solve_in_triangle(matrix, columns, lower=lower, unit=params["unit_diagonal"])
    return [found.reshape(b.shape) if left else found.reshape(b.shape).T]


def _upper_factor(matrix: Array) -> Array:
    """The upper triangle R with `RᵀR = matrix`. It has NaNs unless that is positive definite."""
    places = lax.iota(jnp.int32, len(matrix))

    def fill(k: Array, upper: Array) -> Array:
        rest = row_of(matrix, k) - dot(row_of(upper.T, k), upper)
        return with_row(upper, k, jnp.where(places >= k, rest / jnp.sqrt(row_of(rest, k)), 0))

    return repeat(len(matrix), fill, jnp.zeros_like(matrix))


def _solve_in_triangle(matrix: Array, b: Array, *, lower: bool, unit: bool = False) -> Array:
    """Solve for a vector or for each column, by substitution in one triangle of `matrix`."""
    n = len(matrix)
    places = lax.iota(jnp.int32, n)

    def fill(count: Array, found: Array) -> Array:
        k = count if lower else n - 1 - count
        row = row_of(matrix, k)
        rest = row_of(b, k) - dot(jnp.where(places < k if lower else places > k, row, 0), found)
        return with_row(found, k, rest if unit else rest / row_of(row, k))

    return repeat(n, fill, jnp.zeros_like(b))
