"""Cholesky factors and triangular solves, as loops over their rows."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn.common import linalg
from jqn.common.lapack import unstacked
from jqn.common.programs import Rule, types_of
from jqn.common.unstable import JaxprEqn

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
    factor = linalg.cholesky(matrix.T).T
    return [jnp.where(factor[-1, -1] > 0, factor, jnp.nan)]


def _triangular_solve(params: Any, matrix: Array, b: Array) -> list[Array]:
    left, lower = params["left_side"], params["lower"]
    if params["transpose_a"] == left:
        matrix, lower = matrix.T, not lower
    b = b if left else b.T
    # A lone column is faster as a vector.
    columns = b[:, 0] if b.shape[1] == 1 else b
    found = linalg.solve_triangle(matrix, columns, lower=lower, unit=params["unit_diagonal"])
    return [found.reshape(b.shape) if left else found.reshape(b.shape).T]
