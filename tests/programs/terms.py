"""Terms for generated objectives: each takes four numbers, and returns a smooth scalar.

Those in `ON_THE_LIST` run natively, and between them use most kinds of operation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular


def table(shape, x):
    return np.cos(np.arange(np.prod(shape))).reshape(shape).astype(x.dtype)


def of_small(*functions):
    return lambda x: sum(jnp.sum(f(jnp.tanh(x) / 2)) for f in functions)


def of_positive(*functions):
    return lambda x: sum(jnp.sum(f(2 + jnp.tanh(x) / 2)) for f in functions)


def steps(x):
    """Piecewise constant, with no jump near the minimum."""
    u = lax.optimization_barrier(lax.stop_gradient(jnp.tanh(x) / 9 + 0.25))
    whole = jnp.floor(u) + jnp.ceil(u) + jnp.round(u) + jnp.sign(jnp.prod(u)) + jnp.isfinite(u)
    return jnp.sum(x * whole + lax.rem(u + 9, jnp.full_like(u, 3)) * 0) / 3


def bits(x):
    ints = lax.bitcast_convert_type(lax.stop_gradient(x * x + 1).astype(np.float32), np.uint32)
    flags = (((ints >> 31) << 1) == 0) ^ (x > 99) | ~(x < 99) & (x != 99)
    sure = jnp.all(flags) & jnp.any(x <= 99) & jnp.all(x >= -99)
    return jnp.where(sure, jnp.sum(jnp.sin(x)), 0)


def extremes(x):
    spread = jnp.tanh(x) + 3 * jnp.arange(4, dtype=x.dtype)
    picked = x[jnp.argmax(spread)] - x[jnp.argmin(spread)] + jnp.max(spread) - jnp.min(spread)
    clipped = lax.clamp(x[0] - 99, x[1], x[0] + 99) + jnp.maximum(x[2], -99) + jnp.minimum(x[3], 99)
    return picked + clipped + jnp.prod(jnp.cos(x[::-1])) + jnp.sum(jnp.abs(x + 99) - 99)


def shuffles(x):
    a, b = jnp.split(jnp.pad(jnp.copy(x), 1), 2)
    stacked = jnp.stack(jnp.unstack(jnp.concatenate([b, a]).reshape(2, 3).T))
    return jax.nn.logsumexp(jnp.tile(stacked, 2)) + jnp.sum(jnp.square(jnp.sin(jnp.cumsum(x))))


def loops(x):
    total, path = lax.scan(lambda carry, v: (jnp.sin(carry + v) / 2,) * 2, x[0], x)
    return lax.cond(total > 9, jnp.exp, jnp.cos, total) + jnp.sum(path)


def indexing(x):
    rows = np.array([3, 0, 0, 2, 1, 3])
    spread = jnp.zeros((3, 4), x.dtype).at[np.array([0, 2, 7]), 1:3].add(x[1:3], mode="drop")
    placed = spread.at[1].set(jnp.sin(x)).at[np.array([2, 0]), np.array([0, 3])].set(x[:2])
    return jnp.sum(jnp.cos(x[rows] * table((6,), x))) + jnp.sum(jnp.sin(placed))


def products(x):
    square = x.reshape(2, 2)
    wide = jnp.tanh(table((20, 2), x) @ square)
    stack = jnp.einsum("bij,bjk->bik", wide.reshape(2, 10, 2), table((2, 2, 9), x))
    return jnp.mean(wide.T @ table((20, 9), x)) + jnp.mean(jnp.sin(stack)) + jnp.sin(x @ x / 9)


def gram(x):
    return jnp.eye(4, dtype=x.dtype) + jnp.outer(jnp.sin(x), jnp.sin(x)) / 2


def factors(x):
    factor = jnp.linalg.cholesky(gram(x))
    solved = cho_solve((factor, True), jnp.cos(x)) + solve_triangular(factor.T, gram(x))[0]
    return jnp.sum(jnp.log(jnp.diag(factor))) + jnp.sum(solved) / 2


def phasors(x):
    z = lax.complex(jnp.sin(x), jnp.cos(x) + 2)
    return jnp.sum(jnp.abs(jnp.exp(1j * x) / z + 3) + (z * jnp.conj(z[::-1])).imag / 4 + z.real)


ON_THE_LIST = [
    of_small(jnp.arccos, jnp.arcsin, jnp.arcsinh, jnp.arctan, jnp.arctanh),
    of_small(jnp.cosh, jnp.exp2, jnp.expm1, jnp.log1p, jnp.sinh, jnp.tan),
    of_small(lax.erf, lax.erfc, jax.nn.sigmoid, jax.nn.softplus, lambda u: -(u**3)),
    of_positive(jnp.arccosh, jnp.cbrt, jnp.log, lax.rsqrt, jnp.sqrt),
    of_positive(lax.lgamma, lambda v: v**v / 9, lambda v: jnp.arctan2(v, 2 * v + 1)),
    steps,
    bits,
    extremes,
    shuffles,
    loops,
    indexing,
    products,
    factors,
    phasors,
    lambda x: jnp.sum(jnp.log(jnp.linalg.cholesky(jnp.stack([gram(x), gram(2 * x)]))[:, 3, 3])),
    lambda x: jnp.mean(jnp.tanh(table((2000, 4), x) @ x)),
    lambda x: jax.jit(lambda x: jnp.mean(jnp.cos(x[0] * table((2**15 - 1,), x))))(x),
]
OFF_THE_LIST = [
    lambda x: jnp.max(jnp.cos(x[0] / 9) + np.linspace(-1, 0, 4096, dtype=x.dtype)),
    lambda x: jnp.mean(jnp.tanh(table((3000, 4), x) @ jnp.outer(x, jnp.cos(x)))),
    lambda x: jnp.sum(jnp.sin(jnp.sort(jnp.tanh(x) - 3 * jnp.arange(4, dtype=x.dtype)))),
    lambda x: jnp.linalg.slogdet(gram(x))[1],
    lambda x: jnp.sum(
        jnp.linalg.solve(jnp.stack([gram(x), gram(2 * x)]), jnp.ones((2, 4, 1), x.dtype))
    ),
    lambda x: jnp.linalg.eigvalsh(gram(x) + np.diag([0, 3, 6, 9]).astype(x.dtype))[0],
    lambda x: jnp.sum(jnp.abs(jnp.fft.fft(jnp.sin(x)) + 9)),
    lambda x: jnp.sum(jnp.convolve(jnp.sin(x), jnp.cos(x))) / 4,
]
