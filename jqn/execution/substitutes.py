"""Operations that XLA hands to libraries, written as loops that a single kernel can hold.

At the sizes that fit a kernel, the loops are about as fast as the libraries. They replace
operations after all differentiation, so they need no derivatives.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jqn.common import linalg
from jqn.common.lapack import all_at_once, unstacked
from jqn.common.programs import types_of

# Past this many multiplications, a library's blocked product is well ahead.
MOST_PRODUCTS = 2**15
# Sums up to this long are written out, so that they fuse with their neighbours.
MOST_WRITTEN_OUT = 6
# The same for a factorisation of this many rows.
MOST_ROWS = 32

_COMBINERS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": lax.add,
}


def substitute(equation: JaxprEqn) -> Callable[..., list[Array]] | None:
    """The rule for `equation`, if it needs one and has one."""
    name, params = equation.primitive.name, equation.params
    if name not in ("dot_general", "cholesky", "triangular_solve", *_COMBINERS):
        return all_at_once(equation)
    avals = types_of(equation.invars)
    if not all(isinstance(size, int) and size for aval in avals for size in aval.shape):
        return None
    if name in _COMBINERS:
        return (
            functools.partial(
                _scatter, _COMBINERS[name], params["dimension_numbers"], params["mode"]
            )
            if _is_plain(params)
            else None
        )
    if name == "dot_general":
        (out,) = types_of(equation.outvars)
        summed = math.prod(avals[0].shape[axis] for axis in params["dimension_numbers"][0][0])
        fits = out.size * summed <= MOST_PRODUCTS and avals[0].dtype == avals[1].dtype == out.dtype
        if not fits or out.dtype.kind not in "fc" or is_matrix_vector(equation):
            return None
        return functools.partial(_product, params["dimension_numbers"])
    if avals[0].dtype.kind != "f" or avals[0].shape[-1] > MOST_ROWS:
        return None
    direct = _cholesky if name == "cholesky" else functools.partial(_triangular_solve, params)
    return unstacked(equation) or direct


def is_matrix_vector(product: JaxprEqn) -> bool:
    """Whether XLA writes the loops of this product itself."""
    a, b = types_of(product.invars)
    (summed, _), (batched, _) = product.params["dimension_numbers"]
    plain = not batched and len(summed) <= 1 and min(a.ndim, b.ndim) <= 1
    return plain and a.dtype == b.dtype and a.dtype.kind == "f"


def _product(dimensions: Any, a: Array, b: Array) -> list[Array]:
    (a_summed, b_summed), (a_batched, b_batched) = dimensions

    def arranged(v: Array, batched: Any, summed: Any) -> tuple[Array, list[int]]:
        """As (batch, free, summed), and the sizes of its free axes."""
        free = [axis for axis in range(v.ndim) if axis not in (*batched, *summed)]
        sizes = [math.prod(v.shape[axis] for axis in axes) for axes in (batched, free, summed)]
        return v.transpose(*batched, *free, *summed).reshape(sizes), [v.shape[k] for k in free]

    (left, rows), (right, columns) = (
        arranged(a, a_batched, a_summed),
        arranged(b, b_batched, b_summed),
    )
    shape, depth = [*(a.shape[axis] for axis in a_batched), *rows, *columns], left.shape[2]
    if depth <= MOST_WRITTEN_OUT:
        terms = [left[:, :, None, k] * right[:, None, :, k] for k in range(depth)]
        product = functools.reduce(jnp.add, terms)
    elif len(left) > 1 or a.dtype.kind == "c":
        product = jnp.sum(left[:, :, None, :] * right[:, None, :, :], axis=-1)
    elif left.shape[1] <= right.shape[1]:
        product = lax.map(lambda row: right[0] @ row, left[0])
    else:
        product = lax.map(lambda column: left[0] @ column, right[0]).T
    return [product.reshape(shape)]


def _is_plain(params: Any) -> bool:
    """Whether a scatter has no batch axes of its own, and says what to do out of bounds."""
    modes = lax.GatherScatterMode
    known = params["mode"] in (modes.CLIP, modes.FILL_OR_DROP, modes.PROMISE_IN_BOUNDS)
    return known and not params["dimension_numbers"].operand_batching_dims


def _scatter(
    combine: Any, axes: Any, mode: Any, target: Array, indices: Array, updates: Array
) -> list[Array]:
    """One window of `updates` at a time."""
    sizes = iter(updates.shape[axis] for axis in axes.update_window_dims)
    window = [
        1 if axis in axes.inserted_window_dims else next(sizes) for axis in range(target.ndim)
    ]
    across = [axis for axis in range(updates.ndim) if axis not in axes.update_window_dims]
    windows = updates.transpose(*across, *axes.update_window_dims).reshape(-1, *window)

    def put(target: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        index, new = entry
        corner, inside = [jnp.zeros((), index.dtype)] * target.ndim, jnp.array(True)
        for k, axis in enumerate(axes.scatter_dims_to_operand_dims):
            corner[axis] = index[k]
            inside &= (index[k] >= 0) & (index[k] <= target.shape[axis] - window[axis])
        old = lax.dynamic_slice(target, corner, window, allow_negative_indices=False)
        new = combine(old, new)
        if mode == lax.GatherScatterMode.FILL_OR_DROP:
            new = jnp.where(inside, new, old)
        return lax.dynamic_update_slice(target, new, corner, allow_negative_indices=False), None

    entries = indices.reshape(len(windows), -1), windows
    if len(windows) == 1:
        return [put(target, (entries[0][0], windows[0]))[0]]
    return [lax.scan(put, target, entries)[0]]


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
