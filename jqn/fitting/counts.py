"""Poisson's likelihood as a sum of squares (McCullagh and Nelder, 1989, section 2.4)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import epsilon
from jqn.common.settings import is_traced
from jqn.derivatives.tangents import is_live
from jqn.fitting.data import Data

# Below |μ − y| = SERIES_BELOW·(μ + y), the deviance's terms cancel, and a series stands in.
SERIES_BELOW = 0.1


def require_counts(data: Data, loss: str, batched: bool) -> None:
    if data.sigma is not None or data.covariance is not None or loss != "linear":
        raise ValueError(
            'With likelihood="poisson", the counts give their own errors. Leave out sigma and loss.'
        )
    if data.y.dtype.kind == "c" or not (batched or is_traced(data.y) or not np.any(data.y < 0)):
        raise ValueError(
            'With likelihood="poisson", ydata must be counts of 0 or more. Put any background in '
            "the model, and do not subtract it from the data."
        )


@jax.jit
def stabilised(means: Array) -> Array:
    """2√μ, whose Jacobian J has `JᵀJ = Σ ∇μ∇μᵀ/μ`, which is Fisher's information."""
    # A fit may leave the mean of an empty bin at 0, or a rounding error below it.
    return 2 * jnp.sqrt(means + 2 * epsilon(means))


@jax.jit
def deviance_residuals(means: Array, counts: Array) -> Array:
    """`±√(2(μ − y + y·log(y/μ)))`, with the sign of μ − y."""
    return _deviance(means, counts)


@jax.custom_jvp
def _deviance(means: Array, counts: Array) -> Array:
    return _residuals_and_slopes(means, counts)[0]


def _deviance_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # The chain rule would give 0/0 where a mean equals its count.
    residuals, by_mean, by_count = _residuals_and_slopes(*primals)
    change = jnp.zeros_like(residuals)
    for slope, tangent in zip((by_mean, by_count), tangents, strict=True):
        if is_live(tangent):
            change += slope * tangent
    return residuals, change


_deviance.defjvp(_deviance_jvp, symbolic_zeros=True)


def _residuals_and_slopes(means: Array, counts: Array) -> tuple[Array, Array, Array]:
    """With `v = (μ − y)/(μ + y)`, the deviance nears `2(μ + y)·v²` as μ nears y."""
    eps, empty = epsilon(means), counts == 0
    # The offset keeps the slope finite where both the count and its mean are 0.
    mu = jnp.where(empty, means + eps, means)
    total = mu + counts
    v = (mu - counts) / total
    near = jnp.abs(v) < SERIES_BELOW
    # log(μ/y) = 2·artanh v = 2v·(1 + v²·tail), as in Loader (2000).
    terms = int(np.ceil(np.log(eps) / np.log(SERIES_BELOW**2)))
    tail = jnp.zeros_like(v)
    for k in range(terms, 0, -1):
        tail = tail * (v * v) + 1 / (2 * k + 1)
    logarithm = jnp.log(jnp.where(empty, 1, mu / jnp.where(empty, 1, counts)))
    # The residual is `factor·√square`.
    factor = jnp.where(near, v, jnp.sign(v))
    square = 2 * jnp.where(near, total * (1 - (1 - v) * v * tail), mu - counts - counts * logarithm)
    size = jnp.sqrt(jnp.where((counts < 0) | (mu < 0), jnp.nan, square))
    by_mean = jnp.where(near, total, jnp.abs(mu - counts)) / (mu * size)
    by_count = -jnp.where(near, 2 + 2 * v * v * tail, jnp.abs(logarithm)) / size
    return factor * size, by_mean, by_count
