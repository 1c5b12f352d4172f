"""Further families of unscaled, uncentred fits."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_softmax
from numpy.random import Generator

from benchmarks.problems.everyday import Family


def mean_softmax(rng: Generator, count: int) -> Family:
    """Four classes from raw measurements, with the ridge of minima that a softmax has."""

    def loss(p: Array, X: Array, labels: Array) -> Array:
        return -jnp.mean(jnp.sum(labels * log_softmax(X @ p.reshape(5, 4)), axis=1))

    X = rng.normal([1, 170, 70, 0.02, 3000], [0, 10, 12, 0.005, 800], (count, 400, 5))
    truth = rng.normal(size=(5, 4)) * np.array([[0], [0.05], [0.04], [100], [5e-4]])
    truth[0] = -np.array([0, 170, 70, 0.02, 3000]) @ truth
    labels = np.eye(4)[np.argmax(X @ truth + rng.gumbel(size=(count, 400, 4)), axis=-1)]
    return Family(loss, (X, labels), [0] * 20, truth.ravel(), unit=1 / 400)


def trapped_ions(rng: Generator, count: int) -> Family:
    """Thirteen ions along a harmonic trap, in metres and joules."""

    def loss(z: Array, stiffness: Array) -> Array:
        first, second = np.triu_indices(13, 1)
        return stiffness * jnp.sum(z**2) / 2 + jnp.sum(2.307e-28 / jnp.abs(z[first] - z[second]))

    start = 5e-6 * np.arange(-6.0, 7)
    return Family(loss, (rng.uniform(1e-13, 3e-12, count),), start, start, unit=1e-25)


def deblurring(rng: Generator, count: int) -> Family:
    """Five hundred intensities that cannot be negative, from blurred counts."""

    def blurred(xp: Any, u: Any) -> Any:
        return 0.6 * u + 0.2 * (xp.roll(u, 1) + xp.roll(u, -1)) + 5

    def loss(u: Array, y: Array) -> Array:
        return jnp.sum(blurred(jnp, u) - y - y * jnp.log(blurred(jnp, u) / jnp.maximum(y, 1)))

    truth = 2000 * rng.random(500) * (rng.random(500) < 0.3)
    # Fewer data sets, since the reference minimum of each takes many seconds.
    y = 1.0 * rng.poisson(blurred(np, truth), (max(count // 20, 1), 500))
    return Family(loss, (y,), [100] * 500, truth, [0] * 500)


def capped_portfolio(rng: Generator, count: int) -> Family:
    """Forty holdings between 0 and 5%, against daily returns. Most end on a bound."""

    def loss(w: Array, returns: Array) -> Array:
        daily = returns @ w
        return 5 * jnp.var(daily) - jnp.mean(daily)

    market = 0.01 * rng.normal(size=(count, 250, 1))
    returns = 4e-4 + market * rng.uniform(0.5, 1.5, 40) + 0.015 * rng.normal(size=(count, 250, 40))
    return Family(loss, (returns,), [0.025] * 40, [0.025] * 40, [0] * 40, [0.05] * 40, unit=1e-7)


def squared_hinge(rng: Generator, count: int) -> Family:
    """A support vector machine on fifteen unscaled features."""

    def loss(w: Array, signed: Array) -> Array:
        return jnp.sum(jnp.maximum(0, 1 - signed @ w) ** 2) + jnp.sum(w[1:] ** 2) / 2

    units, signs = 10 ** rng.uniform(-1, 3, 15), rng.choice([-1, 1], (count, 300, 1))
    X = units * (rng.normal(3, 1, (count, 300, 15)) + 0.3 * signs)
    X[..., 0] = 1
    return Family(loss, (signs * X,), [0] * 15, [0] * 15)


def power_curve(rng: Generator, count: int) -> Family:
    """A wind turbine's watts: nothing below a cut-in speed, and a parabola above it."""

    def loss(p: Array, wind: Array, y: Array) -> Array:
        return jnp.sum(((y - p[0] * jnp.maximum(wind - p[1], 0) ** 2 - p[2]) / 3e4) ** 2) / 2

    wind = rng.uniform(0, 11, (count, 150))
    y = 2.5e4 * np.maximum(wind - 3.2, 0) ** 2 - 5e3 + 3e4 * rng.normal(size=wind.shape)
    return Family(loss, (wind, y), [1, 1, 1], [2.5e4, 3.2, -5e3])


FAMILIES = (mean_softmax, trapped_ions, deblurring, capped_portfolio, squared_hinge, power_curve)
