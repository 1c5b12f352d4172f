"""Array helpers that every part shares. Some use `jax.jit`, to be traced only once."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jqn.common.unstable import Tracer, custom_vmap

PyTree = Any
T = TypeVar("T")

# A count of 0 and a false flag that take no time to trace.
ZERO: Any = np.int32(0)
FALSE: Any = np.False_
# An array of this many entries fits a CPU's cache. An accelerator gets far more.
CHUNK_ENTRIES = 2**16
# A product by a matrix of up to this many entries gains nothing from a CPU's vector units.
TINY_MATRIX_ENTRIES = 36


def epsilon(x: Array) -> float:
    """The spacing of floats near 1 in the dtype of `x`."""
    return float(jnp.finfo(x.dtype).eps)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """For tracing a user's code, whose products keep a precision that the user has chosen. Under
    `vmap` on a GPU, even a matrix times a vector would otherwise be rounded to 11 bits."""
    chosen = jax.default_matmul_precision.value
    with jax.default_matmul_precision(chosen or "highest"):
        yield


def dot(a: Array, b: Array) -> Array:
    """`a @ b` in full precision: GPUs and TPUs round float32 products by default."""
    vector, matrix = sorted((a, b), key=np.ndim)
    by_matrix = vector.ndim == 1 < matrix.ndim and isinstance(matrix.size, int)
    if by_matrix and matrix.size > TINY_MATRIX_ENTRIES:
        return _matrix_vector(a, b)
    return _in_full_precision(a, b)


_in_full_precision = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


@jax.jit
def _matrix_vector(a: Array, b: Array) -> Array:
    # A CPU multiplies in full precision anyway. But with `HIGHEST`, jaxlib 0.12.2 does not
    # vectorise this product, which then takes up to ten times as long.
    on_cpu = functools.partial(jnp.matmul, precision=lax.Precision.DEFAULT)
    return lax.platform_dependent(a, b, cpu=on_cpu, default=_in_full_precision)


@jax.jit
def max_norm(v: Array) -> Array:
    """The largest entry of `v` in size."""
    return jnp.max(jnp.abs(v))


@jax.jit
def norm(v: Array) -> Array:
    """The Euclidean norm, with squares that neither overflow nor underflow."""
    largest = lax.stop_gradient(max_norm(v))
    return largest * root(jnp.sum(divide(v, largest) ** 2))


@jax.jit
def divide(a: Any, b: Array) -> Array:
    """`a / b`, and 0 where `b` is 0, so that a masked branch holds no NaN."""
    return _divide(jnp.asarray(a, b.dtype), b)


@jax.custom_jvp
def _divide(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, 0, a / b)


@_divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # JAX's own rule forms 1/b², which overflows near a minimum in float32.
    (a, b), (da, db) = primals, tangents
    quotient = divide(a, b)
    return quotient, (da - quotient * db) * divide(1, b)


@jax.custom_jvp
def root(a: Array) -> Array:
    """`√a`, and 0 with a derivative of 0 where `a` is not positive."""
    return jnp.sqrt(jnp.maximum(a, 0))


@root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = root(*primals)
    return found, tangents[0] * divide(0.5, found)


def irregular(x: Array, number: Any = 0) -> Array:
    """Fixed weights in [½, 1), shaped like `x`, with no pattern for a problem to cancel. Each
    `number` gives others."""
    # Multiplicative hashing: 2654435761 is 2³² over the golden ratio.
    hashed = lax.iota(jnp.uint32, x.size) + (jnp.asarray(number, jnp.uint32) << 24) + 1
    for _ in range(2):
        hashed *= jnp.uint32(2654435761)
        hashed ^= hashed >> 15
    return 0.5 + (hashed >> 16).astype(x.dtype) / 2**17


def select(condition: ArrayLike, a: T, b: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda u, v: u if u is v else jnp.where(condition, u, v), a, b)


def zeros_of(shapes: PyTree, batch: tuple[Any, ...] = ()) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((*batch, *leaf.shape), leaf.dtype), shapes)


def is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def in_chunks(of_one: Callable[..., PyTree], rows: PyTree, count: int, entries: Any) -> PyTree:
    """`vmap` over `count` rows, whose arrays have `entries` in all, in chunks that fit a cache."""

    def in_chunks_of(most: int, *rows: PyTree) -> PyTree:
        if entries <= most:
            return jax.vmap(of_one)(*rows)
        # Equal chunks, so that they share one program.
        chunks = min(-(-entries // most), count)
        picks = jnp.minimum(jnp.arange(chunks * -(-count // chunks)), count - 1).reshape(chunks, -1)
        found = lax.map(lambda k: jax.vmap(of_one)(*jax.tree.map(lambda v: v[k], rows)), picks)
        return jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:])[:count], found)

    if not isinstance(entries, int) or entries <= CHUNK_ENTRIES:
        return jax.vmap(of_one)(*rows)
    cpu, other = (functools.partial(in_chunks_of, k * CHUNK_ENTRIES) for k in (1, 2**10))
    return lax.platform_dependent(*rows, cpu=cpu, default=other)


def detach_unless(keep: Array, tree: T) -> T:
    """`tree`, through which no derivative passes, not even a NaN, unless `keep`."""

    def gate(leaf: Array) -> Array:
        if not isinstance(leaf, Tracer) or not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return jnp.where(keep, leaf, lax.stop_gradient(leaf))

    return jax.tree.map(gate, tree)


@custom_vmap
def in_any_lane(condition: Array) -> Array:
    """`condition`, reduced over every enclosing `vmap`.

    A loop or branch on the result stays real control flow under `vmap`, where one on
    `condition` would become a select over all of its state.
    """
    return condition


@in_any_lane.def_vmap
def _in_any_lane_vmap(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(condition)), False


@custom_vmap
def _branch_and_mask(condition: Array) -> tuple[Array, Array]:
    """Whether to enter a branch, and whether to keep what it gives. A batch always enters."""
    return condition, jnp.array(True)


@_branch_and_mask.def_vmap
def _branch_and_mask_vmap(size: int, batched: list[bool], condition: Array) -> tuple[Any, Any]:
    return (jnp.array(True), condition), (False, True)


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds: skipped in a single run, masked in a batch."""
    return lax.cond(condition, compute, lambda: otherwise)


def when_with_data(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`when`, for a `compute` that may read shared data, which `when` would copy to each lane."""
    enter, keep = _branch_and_mask(condition)
    return lax.cond(enter, lambda: select(keep, compute(), otherwise), lambda: otherwise)


def either(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`when_with_data`, for an alternative that takes work too."""
    (enter, keep), if_false = _branch_and_mask(condition), jax.jit(if_false)  # traced once
    return lax.cond(enter, lambda: select(keep, if_true(), if_false()), if_false)
