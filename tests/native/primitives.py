"""One row for each primitive that has a rule: the dtypes it takes, and a function that applies it.

The function gets matrices, small and large, and asks for them by the names of its parameters:

    x, y, z  of the row's dtype, with every pair of awkward numbers among them
    u, v     of that dtype, and so plain that their sums and products are exact in any order
    w        as plain, but with a few zeros, infinities and NaNs
    i, j     int32 indices, some of them out of range
    p        booleans
"""

import functools
import gc
import inspect
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.sharding import NamedSharding, PartitionSpec

from jqn.native.runs import Grid, Runs

FLOAT, COMPLEX, BOOL = ("float32", "float64"), ("complex64", "complex128"), ("bool",)
SIGNED, UNSIGNED = ("int8", "int32", "int64"), ("uint8", "uint16", "uint32", "uint64")
INTEGER, INEXACT = SIGNED + UNSIGNED, FLOAT + COMPLEX
BITS, REAL = INTEGER + BOOL, FLOAT + INTEGER
NUMBER, ORDERED, EVERY = REAL + COMPLEX, REAL + BOOL, REAL + COMPLEX + BOOL
# A rule that only moves entries sees no more of a dtype than its size, and whether it is a pair.
MOVED = ("float32", "float64", "complex64", "int8", "bool")
SUMMED = ("float32", "float64", "complex64", "int32", "uint8")
# Before JAX 0.12, some of XLA's own functions were less accurate.
OLD = jax.__version_info__ < (0, 12)
LEAST, GREATEST = zip(*((np.finfo(t).tiny, np.finfo(t).max) for t in FLOAT), strict=True)
MODES = ("clip", "fill", "promise_in_bounds")

# JAX has no public list of its primitives, nor a public name for each.
IN_JAX = {v.name: v for v in gc.get_objects() if issubclass(type(v), Primitive)}


class Row(NamedTuple):
    dtypes: tuple[str, ...]
    function: Any
    # How far XLA's result may be, in multiples of ε times its size plus `floor`. A row with no
    # error has XLA's very bits, but for those of a NaN.
    error: float = 0
    floor: float = 0
    signed_zeros: bool = True
    takes_empty: bool = True
    # The sizes of arguments at which an `OLD` XLA is wrong.
    doubtful: tuple[float, ...] = ()

    def avoiding(self, array):
        if not OLD:
            return array
        return np.where(np.isin(abs(array), self.doubtful), np.ones_like(array), array)


def unary(name, dtypes, *error, **options):
    return Row(dtypes, lambda x: getattr(lax, name)(x), *error, **options)


def binary(name, dtypes, *error, constants=(), **options):
    """Either operand may also be a scalar, or one of the `constants`."""

    def function(x, y):
        apply, scalar = getattr(lax, name), y.ravel()[-1] if y.size else y
        known = [np.array(c).astype(x.dtype) for c in constants]
        return apply(x, y), apply(x, scalar), [(apply(x, c), apply(c, y)) for c in known]

    return Row(dtypes, function, *error, **options)


def bound(name):
    return lambda x, y: IN_JAX[name].bind(x, y)


def reduction(name, dtypes, **options):
    def function(w):
        return [getattr(lax, name)(w, axes) for axes in ((0,), (1,), (1, 0), ())]

    return Row(dtypes, function, **options)


def place_of(name):
    def function(w):
        return getattr(lax, name)(w, 0, np.int32), getattr(lax, name)(w, 1, np.int64)

    return Row(ORDERED, function, takes_empty=False)


def cumulative(name, dtypes):
    def function(w):
        return getattr(lax, name)(w, 0, reverse=True), getattr(lax, name)(w, 1)

    return Row(dtypes, function, signed_zeros=False)


def scatter(name, dtypes, modes=("fill",)):
    def function(u, v, i, j):
        def update(where, new, mode):
            return getattr(u.at[where], name)(new, mode=mode, wrap_negative_indices=False)

        found = [update((i, j), v, mode) for mode in modes]
        return found, update(i[:, 0], v, modes[0]), update((slice(None), j[0]), v, modes[-1])

    return Row(dtypes, function, signed_zeros=False, takes_empty=False)


def _scatter_windows(u, v, i, j):
    """Windows that stick out, and an axis that the operand shares with the indices."""
    corners = lax.ScatterDimensionNumbers((1, 2), (), (0, 1))
    starts, windows = jnp.stack([i[0], j[0]], 1), v.T[:, None, :2]
    found = [lax.scatter_add(u, starts, windows, corners, mode=mode) for mode in MODES[:2]]
    by_row = jax.vmap(lambda a, k, b: a.at[k].add(b))(u, j, v)
    return found, by_row, u.at[::2, 1:].add(v[::2, 1:]), u.at[np.array([1, 0, 1]), 0].add(v[0, 0])


def _gather(x, i, j):
    corners = lax.GatherDimensionNumbers((0, 2), (), (1, 0))
    starts = jnp.stack([i[0], j[0]], 1)
    return (
        [x.at[i, j].get(mode=mode, wrap_negative_indices=False) for mode in MODES],
        [lax.gather(x, starts, corners, (1, 2), mode=mode) for mode in MODES[:2]],
        [x[0].at[j[0].astype(t)].get(mode="fill", fill_value=1) for t in ("uint32", "int64")],
        lax.gather(x, starts.astype("uint8"), corners, (2, 1), mode="fill"),
        jnp.take_along_axis(x, j, 1),
        x[:, np.array([1, 0, 1])],
        x[np.array([1, 0, 0, 1, 1, 0])],
        x.at[np.array([0, 99])].get(mode="fill"),
        x[i[:0]],
    )


def _dynamic_slice(x, i, j):
    cut = functools.partial(lax.dynamic_slice, x, allow_negative_indices=False)
    m, n = x.shape
    starts = [(i[0, 0].astype(t), j[0, 0].astype(t)) for t in ("int32", "uint32", "int8", "uint64")]
    return [cut(v, (1, n // 2)) for v in starts], cut(starts[0], (m, 1)), cut((99, 0), (1, 1))


def _dynamic_update_slice(x, y, i, j):
    put = functools.partial(lax.dynamic_update_slice, x, allow_negative_indices=False)
    start, n = (i[0, 0], j[0, 0]), x.shape[1]
    pieces = y[:1, : n // 2], y[:, :1], y, y[:0], x[1:, 1:]
    return [put(piece, start) for piece in pieces], put(y[:1, :1], (99, 0))


def _dot_general(u, v):
    stacked = jnp.stack([u, v])
    wider = np.result_type(u.dtype, np.float64) if u.dtype.kind in "fc" else np.int64
    return (
        u @ v.T,
        u.T @ v,
        u @ v.sum(0, dtype=v.dtype),
        lax.dot_general(u, v, (((0, 1), (0, 1)), ((), ()))),
        lax.dot_general(u, v, (((), ()), ((1, 0), (1, 0)))),
        lax.dot_general(stacked, stacked.T, (((2,), (0,)), ((0,), (2,))), precision="highest"),
        lax.dot_general(u, v, (((1,), (1,)), ((0,), (0,))), preferred_element_type=wider),
    )


def _bitcast(x):
    """To integers of each size, and back."""
    found = []
    for dtype in ("uint8", "int32", "uint64"):
        ratio = np.dtype(dtype).itemsize // x.dtype.itemsize
        bits = lax.bitcast_convert_type(
            jnp.stack(([x, x[::-1]] * ratio)[:ratio], -1) if ratio > 1 else x, dtype
        )
        found += [bits, lax.bitcast_convert_type(bits, x.dtype)]
    return found


def _convert(x):
    targets = "bool int8 int32 int64 uint8 uint32 uint64 float32 float64 complex64 complex128"
    with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
        return [lax.convert_element_type(x, target) for target in targets.split()]


def _pad(x, y):
    value = y[0, 0] if y.size else np.ones((), x.dtype)
    configs = [((1, 0, 0), (2, 3, 0)), ((0, 1, 1), (-1, 2, 2)), ((0, 0, 0), (3, -2, 1))]
    cut = [((-1, 0, 0), (0, -1, 0)), ((-3, 3, 0), (5, -5, 0))] * bool(x.size)
    return [lax.pad(x, value, config) for config in configs + cut]


def _reshape(x):
    m, n = x.shape
    turned = lax.reshape(x, (m, n), dimensions=(1, 0))
    return x.reshape(n, m), x.reshape(m * n), x.reshape(1, m, 1, n), turned, x.T.reshape(m * n)


def _integer_pow(x):
    negative = (-1, -2) if x.dtype.kind in "fc" else ()
    return [lax.integer_pow(x, y) for y in (0, 1, 2, 3, 6, *negative)]


def _positive_definite(u):
    return u @ u.T + 9 * jnp.eye(len(u), dtype=u.dtype)


def _cholesky(u, v):
    good = _positive_definite(u)
    return lax.linalg.cholesky(good), lax.linalg.cholesky(jnp.stack([good, -_positive_definite(v)]))


def _lu(u, v):
    """The weights leave no two candidates for a pivot alike, but in the singular matrix."""
    n = len(u)
    weights = np.random.default_rng(0).uniform(1, 2, (n, n)).astype(u.dtype)
    regular = (u[:, :n] / 4 + jnp.eye(n, dtype=u.dtype)[::-1] * v[:, :1]) * weights
    return lax.linalg.lu(regular), lax.linalg.lu(jnp.stack([regular.T, 0 * weights]))


def _sort(x, y, i):
    return lax.sort((x, i), 0), lax.sort((i, x, y), 1, num_keys=2)


def _triangular_solve(u, v):
    a = u[:, : len(u)] / 4 + 2 * jnp.eye(len(u), dtype=u.dtype)
    solve = functools.partial(lax.linalg.triangular_solve, a)
    return (
        solve(v, left_side=True, lower=True),
        solve(v, left_side=True, lower=True, transpose_a=True, unit_diagonal=True),
        solve(v.T),
        solve(v.T, lower=True, transpose_a=True),
    )


def _runs(u, v):
    def one(arrays):
        return [arrays[0] * arrays[1]]

    types = [jax.ShapeDtypeStruct(u.shape[1:], u.dtype)]
    runs = Runs("a test", one, types, lambda target, grid, arrays, kept: one(arrays))
    return runs(Grid.of(len(u), (True, False)), [u, v[0]])


def _bind(name, newer, *operands, **params):
    """With the `newer` parameters too, if this JAX knows them."""
    try:
        return IN_JAX[name].bind(*operands, **params, **newer)
    except TypeError:
        return IN_JAX[name].bind(*operands, **params)


def _reshard(x):
    """The public function refuses an empty mesh. Newer releases pass on its options."""
    named = inspect.signature(jax.sharding.reshard).parameters.values()
    options = {p.name: p.default for p in named if p.kind is p.KEYWORD_ONLY}
    nowhere = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec(None, None))
    return _bind("reshard", {"concrete_mesh": None}, x, dst_sharding=nowhere, **options)


def _unread(made, u):
    """What is made has no certain entries, so all are overwritten."""
    return lax.dynamic_update_slice(jnp.broadcast_to(made, u.shape), u, (0, 0))


def _empty2(u):
    made = _bind("empty2", {"memory_space": jax.memory.Space.Device}, dtype=u.dtype)
    return _unread(made, u)


ROWS = {
    # Arithmetic
    "abs": unary("abs", FLOAT + SIGNED + COMPLEX, 2),
    "add": binary("add", NUMBER, constants=[1]),
    "add_any": Row(NUMBER, bound("add_any")),
    "clamp": Row(REAL, lambda x, y, z: lax.clamp(x, y, z)),
    "div": binary("div", NUMBER, 1, constants=[0, -1, 3], doubtful=GREATEST),
    "fmuladd": Row(FLOAT, lambda u, v, w: lax.fmuladd(u, v, w)),
    "integer_pow": Row(NUMBER, _integer_pow, 2),
    "max": binary("max", EVERY, constants=[0]),
    "min": binary("min", EVERY, constants=[0]),
    "mul": binary("mul", NUMBER, constants=[0, 1]),
    "neg": unary("neg", NUMBER),
    "one_minus_square": unary("one_minus_square", NUMBER, 2),
    "polynomial": Row(
        NUMBER,
        lambda u, v: [lax.polynomial(u, c) for c in ([v], [2], [1, v, 2], [v, 1] * 5, [v, v[:1]])],
        signed_zeros=False,
    ),
    "rem": binary("rem", REAL, constants=[0, -1, 3]),
    "sign": unary("sign", NUMBER),
    "square": unary("square", NUMBER),
    "sub": binary("sub", NUMBER, constants=[0, 1]),
    # Rounding
    "ceil": unary("ceil", FLOAT),
    "floor": unary("floor", FLOAT),
    "reduce_precision": Row(
        FLOAT, lambda x: lax.reduce_precision(x, jnp.finfo(x).nexp, jnp.finfo(x).nmant)
    ),
    "round": Row(FLOAT, lambda x: [lax.round(x, method) for method in lax.RoundingMethod]),
    # Bits and comparisons
    "and": binary("bitwise_and", BITS, constants=[0, 1]),
    "not": unary("bitwise_not", BITS),
    "or": binary("bitwise_or", BITS, constants=[0, 1]),
    "xor": binary("bitwise_xor", BITS, constants=[0, 1]),
    "shift_left": binary("shift_left", INTEGER, constants=[3, 64]),
    "shift_right_arithmetic": binary("shift_right_arithmetic", INTEGER, constants=[3, 64]),
    "shift_right_logical": binary("shift_right_logical", INTEGER, constants=[3, 64]),
    "eq": binary("eq", EVERY, constants=[0]),
    "ne": binary("ne", EVERY, constants=[0]),
    "ge": binary("ge", ORDERED, constants=[1]),
    "gt": binary("gt", ORDERED, constants=[1]),
    "le": binary("le", ORDERED, constants=[1]),
    "lt": binary("lt", ORDERED, constants=[1]),
    "eq_to": Row(ORDERED, bound("eq_to")),
    "le_to": Row(ORDERED, bound("le_to")),
    "lt_to": Row(ORDERED, bound("lt_to")),
    "is_finite": unary("is_finite", FLOAT),
    "select_n": Row(
        MOVED, lambda x, y, z, i, p: (lax.select_n(p, x, y), lax.select_n(i % 3, x, y, z))
    ),
    # Types
    "bitcast_convert_type": Row((*FLOAT, "int8", "uint32", "int64"), _bitcast),
    "complex": binary("complex", FLOAT),
    "conj": unary("conj", INEXACT),
    "convert_element_type": Row(EVERY, _convert),
    "imag": unary("imag", COMPLEX),
    "real": unary("real", COMPLEX),
    # Elementary functions. test_elementary.py has the strict bounds, which XLA does not meet.
    "acos": unary("acos", INEXACT, 8),
    "acosh": unary("acosh", INEXACT, 8),
    "asin": unary("asin", INEXACT, 8, doubtful=LEAST),
    "asinh": unary("asinh", INEXACT, 8),
    "atan": unary("atan", INEXACT, 8),
    "atan2": binary("atan2", FLOAT, 8),
    "atanh": unary("atanh", INEXACT, 8 + 120 * OLD),
    "cbrt": unary("cbrt", FLOAT, 8),
    "cos": unary("cos", INEXACT, 8),
    "cosh": unary("cosh", INEXACT, 8, 1),
    "cospi": unary("cospi", FLOAT, 8),
    "exp": unary("exp", INEXACT, 8),
    "exp2": unary("exp2", INEXACT, 8 + 120 * OLD),
    "expm1": unary("expm1", INEXACT, 8),
    "log": unary("log", INEXACT, 8 + 120 * OLD),
    "log1p": unary("log1p", INEXACT, 8 + 120 * OLD),
    "log2": unary("log2", INEXACT, 8),
    "logistic": unary("logistic", INEXACT, 8),
    "pow": Row(INEXACT, lambda x, y, i: (lax.pow(x, y), lax.pow(x, i % 9 - 4)), 32),
    "rsqrt": unary("rsqrt", INEXACT, 2),
    "sin": unary("sin", INEXACT, 8),
    "sinh": unary("sinh", INEXACT, 8, 1),
    "sinpi": unary("sinpi", FLOAT, 8),
    "sqrt": unary("sqrt", INEXACT),
    "tan": unary("tan", INEXACT, 8),
    "tanh": unary("tanh", INEXACT, 8 + 56 * OLD),
    "digamma": unary("digamma", FLOAT, 32, 1, doubtful=(0,)),
    "erf": unary("erf", FLOAT, 8),
    "erfc": unary("erfc", FLOAT, 32),
    "lgamma": unary("lgamma", FLOAT, 32, 1),
    "polygamma": Row(
        FLOAT,
        lambda x: lax.polygamma(np.ones((), x.dtype), abs(x)),
        32,
        doubtful=(np.float32(1e20), 1e20, *GREATEST, np.inf),
    ),
    # Shapes
    "broadcast_in_dim": Row(
        MOVED,
        lambda x: (
            lax.broadcast_in_dim(x, (len(x), 2, x.shape[1]), (0, 2)),
            jnp.broadcast_to(x[:, :1], x.shape),
        ),
    ),
    "concatenate": Row(
        MOVED,
        lambda x, y: (
            lax.concatenate([x, y[:0], y], 0),
            lax.concatenate([y[:, 1:], x, np.ones((len(x), 1), x.dtype)], 1),
        ),
    ),
    "empty": Row(MOVED, lambda u: _unread(lax.empty(u.shape, u.dtype), u)),
    "empty2": Row(MOVED, _empty2),
    "iota": Row(SUMMED, lambda u: [u + lax.broadcasted_iota(u.dtype, u.shape, k) for k in (0, 1)]),
    "pad": Row(MOVED, _pad),
    "reshape": Row(MOVED, _reshape),
    "rev": Row(MOVED, lambda x: [lax.rev(x, axes) for axes in ((0,), (1,), (0, 1))]),
    "slice": Row(MOVED, lambda x: (x[1:, :-1], x[:, :0], lax.slice(x, (0, 1), x.shape, (2, 3)))),
    "split": Row(MOVED, lambda x: lax.split(x, (1, 0, x.shape[1] - 1), 1)),
    "squeeze": Row(MOVED, lambda x: lax.squeeze(x[None, :, :1], (0, 2))),
    "stack": Row(MOVED, lambda x, y: [lax.stack([x, y, x], 1), lax.stack([x, y] * 5, 2)]),
    "tile": Row(MOVED, lambda x: [lax.tile(x, reps) for reps in ((2, 3), (1, 2), (0, 1))]),
    "transpose": Row(MOVED, lambda x, y: (x.T, jnp.stack([x, y]).transpose(2, 0, 1))),
    "unstack": Row(MOVED, lambda x: (lax.unstack(x, 0), lax.unstack(x[:, :2], 1))),
    # Indices
    "dynamic_slice": Row(MOVED, _dynamic_slice, takes_empty=False),
    "dynamic_update_slice": Row(MOVED, _dynamic_update_slice, takes_empty=False),
    "gather": Row(MOVED, _gather, takes_empty=False),
    "scatter": scatter("set", MOVED, MODES),
    "scatter-add": Row(SUMMED, _scatter_windows, signed_zeros=False, takes_empty=False),
    "scatter-max": scatter("max", ("float32", "int64", "bool")),
    "scatter-min": scatter("min", ("float64", "uint8")),
    "scatter-mul": scatter("multiply", ("float32", "int32")),
    "scatter-sub": scatter("subtract", ("float64", "complex64"), MODES),
    # Reductions
    "argmax": place_of("argmax"),
    "argmin": place_of("argmin"),
    "cummax": cumulative("cummax", SUMMED),
    "cummin": cumulative("cummin", SUMMED),
    "cumprod": cumulative("cumprod", SUMMED),
    "cumsum": cumulative("cumsum", SUMMED),
    "dot_general": Row(SUMMED, _dot_general, signed_zeros=False),
    "reduce_and": reduction("reduce_and", BITS),
    "reduce_max": reduction("reduce_max", EVERY, takes_empty=False),
    "reduce_min": reduction("reduce_min", EVERY, takes_empty=False),
    "reduce_or": reduction("reduce_or", BITS),
    "reduce_prod": reduction("reduce_prod", NUMBER),
    "reduce_sum": reduction("reduce_sum", NUMBER, signed_zeros=False),
    "reduce_xor": reduction("reduce_xor", BITS),
    "cholesky": Row(FLOAT, _cholesky, 8, 1, signed_zeros=False),
    "lu": Row(FLOAT, _lu, 8, 4, signed_zeros=False, takes_empty=False),
    "sort": Row((*FLOAT, "int32", "uint8", "bool"), _sort),
    "triangular_solve": Row(FLOAT, _triangular_solve, 8, 4, signed_zeros=False),
    # Those that change nothing
    "copy": Row(MOVED, lambda x: jnp.copy(x)),
    "device_put": Row(MOVED, lambda x: jax.device_put(x)),
    "name": Row(MOVED, lambda x: checkpoint_name(x, "kept")),
    "optimization_barrier": Row(MOVED, lambda x, y: lax.optimization_barrier((x, y))),
    "reshard": Row(MOVED, _reshard),
    "stop_gradient": Row(MOVED, lambda x: IN_JAX["stop_gradient"].bind(x)),
    # Programs within programs
    "cond": Row(
        MOVED,
        lambda x, y, i: lax.switch(i[0, 0], [lambda: x, lambda: y, lambda: x[::-1]]),
        takes_empty=False,
    ),
    "custom_linear_solve": Row(
        INEXACT, lambda u, v: lax.custom_linear_solve(lambda a: a - v, u, lambda _, b: b + v)
    ),
    "jqn_runs": Row(SUMMED, _runs, signed_zeros=False, takes_empty=False),
    "platform_index": Row(
        FLOAT, lambda x: lax.platform_dependent(x, tpu=lax.abs, cpu=lax.neg, default=lax.sign)
    ),
    "scan": Row(
        MOVED,
        lambda x: lax.scan(lambda last, row: (row, last), jnp.ones_like(x, shape=len(x)), x.T),
    ),
    "while": Row(
        MOVED,
        lambda x, y, i: lax.fori_loop(0, i[0, 0] % 4, lambda _, s: (s[1], s[0][::-1]), (x, y)),
        takes_empty=False,
    ),
}
