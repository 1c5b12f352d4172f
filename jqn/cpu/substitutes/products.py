"""Matrix products and long sums, as products of a matrix and a vector."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.programs import Rule, types_of
from jqn.common.unstable import JaxprEqn

# Past this many multiplications, a library's blocked product is well ahead.
MOST_PRODUCTS = 2**15
# Sums up to this long are written out, so that they fuse with their neighbours.
MOST_WRITTEN_OUT = 6
# XLA cuts a longer sum into windows, which it adds up without its vector units.
MOST_SUMMED = 32

_JOINS: dict[str, Any] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}


def product_rule(equation: JaxprEqn) -> Rule | None:
    (a, b), (out,) = types_of(equation.invars), types_of(equation.outvars)
    dimensions = equation.params["dimension_numbers"]
    summed = math.prod(a.shape[axis] for axis in dimensions[0][0])
    fits = out.size * summed <= MOST_PRODUCTS and a.dtype == b.dtype == out.dtype
    if not fits or out.dtype.kind not in "fc":
        return None
    # Written out, a tiny matrix's product with a vector needs no fusion of its own.
    tiny_matrix = max(a.ndim, b.ndim) > 1 and max(summed, out.size) <= MOST_WRITTEN_OUT
    if tiny_matrix or not is_matrix_vector(equation):
        return functools.partial(_product, dimensions)
    long_inner = a.shape == b.shape == (summed,) and summed > MOST_SUMMED
    return (lambda a, b: [jnp.sum(a * b)]) if long_inner else None


def sum_rule(equation: JaxprEqn) -> Rule | None:
    (terms,), axes = types_of(equation.invars), equation.params["axes"]
    if terms.dtype.kind != "f" or math.prod(terms.shape[axis] for axis in axes) <= MOST_SUMMED:
        return None
    return functools.partial(_sum, sorted(axes))


def fold_rule(equation: JaxprEqn) -> Rule | None:
    """A reduction over up to two windows takes three fusions, and one if it is folded first."""
    (terms,), axes = types_of(equation.invars), equation.params["axes"]
    axis = next((k for k in axes if MOST_SUMMED < terms.shape[k] <= 2 * MOST_SUMMED), None)
    if axis is None or terms.dtype.kind == "c":
        return None
    join, size = _JOINS[equation.primitive.name], terms.shape[axis]

    def folded(terms: Array) -> list[Array]:
        half = -(-size // 2)
        first, last = (lax.slice_in_dim(terms, k, k + half, axis=axis) for k in (0, size - half))
        if size % 2 and join is lax.add:
            # The halves share the middle term.
            last = jnp.where(lax.broadcasted_iota(jnp.int32, last.shape, axis) > 0, last, 0)
        return [equation.primitive.bind(join(first, last), **equation.params)]

    return folded


def is_matrix_vector(product: JaxprEqn) -> bool:
    """Whether XLA writes the loops of this product itself."""
    a, b = types_of(product.invars)
    (summed, _), (batched, _) = product.params["dimension_numbers"]
    plain = not batched and len(summed) <= 1 and min(a.ndim, b.ndim) <= 1
    return plain and a.dtype == b.dtype and a.dtype.kind == "f"


def _sum(axes: list[int], terms: Array) -> list[Array]:
    free = [axis for axis in range(terms.ndim) if axis not in axes]
    shape = [terms.shape[axis] for axis in free]
    if math.prod(shape) == 1:
        # In two halves, since XLA turns a product with one row back into a sum.
        half, terms = terms.size // 2, terms.ravel()
        halves = terms[: 2 * half].reshape(2, half) @ jnp.ones(half, terms.dtype)
        return [(jnp.sum(halves) + jnp.sum(terms[2 * half :])).reshape(shape)]
    ones = jnp.ones(terms.size // math.prod(shape), terms.dtype)
    if axes[0] == 0:
        return [(ones @ terms.transpose(*axes, *free).reshape(ones.size, -1)).reshape(shape)]
    return [(terms.transpose(*free, *axes).reshape(-1, ones.size) @ ones).reshape(shape)]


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
