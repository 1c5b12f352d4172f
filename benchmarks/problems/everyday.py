"""Everyday fits, as people write them before anyone tells them to centre and scale.

Each loss is a negative log-likelihood, summed, so that 0.05 means the same in all. A family
draws many data sets at once, and gives the start that a user would pick, and the truth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid, softplus
from jax.scipy.special import gammaln, logsumexp
from numpy.random import Generator
from scipy.special import expit


class Family(NamedTuple):
    """`loss(x, *data)`, with a row of each array in `data` for each fit."""

    loss: Callable[..., Array]
    data: tuple[np.ndarray, ...]
    start: Any
    truth: Any
    lower: Any = None
    upper: Any = None
    unit: float = 1.0  # the change in the loss that matters as much as 1 in a log-likelihood


def _normal(residuals: Array, deviation: Array) -> Array:
    return jnp.sum(jnp.log(deviation) + (residuals / deviation) ** 2 / 2)


def _chi_square(residuals: Array, deviation: Any) -> Array:
    return jnp.sum((residuals / deviation) ** 2) / 2


def _rows(values: np.ndarray, count: int) -> np.ndarray:
    return np.tile(values, (count, 1))


def squashed_scale(rng: Generator, count: int) -> Family:
    def loss(p: Array, t: Array, y: Array) -> Array:
        return _normal(y - p[0] - p[1] * t, 50 * sigmoid(p[2]))

    t = rng.normal(size=(count, 200))
    return Family(loss, (t, 150 + 3 * t + 5 * rng.normal(size=t.shape)), [0, 0, 0], [150, 3, -2.2])


def yearly_trend(rng: Generator, count: int) -> Family:
    years = _rows(np.arange(1990.0, 2025), count)
    y = 14 + 0.02 * (years - 2000) + 0.15 * rng.normal(size=years.shape)
    return Family(
        lambda p, t, y: _chi_square(y - p[0] - p[1] * t, 0.15), (years, y), [0, 0], [-26, 0.02]
    )


def unscaled_logistic(rng: Generator, count: int) -> Family:
    def loss(w: Array, X: Array, y: Array) -> Array:
        return jnp.sum(softplus(X @ w) - y * (X @ w))

    X = rng.normal([1, 45, 5e4, 0], [0, 12, 1.5e4, 0], (count, 400, 4))
    X[..., 3], truth = rng.uniform(0, 0.1, (count, 400)), [-3, 0.03, 2e-5, 12]
    return Family(loss, (X, 1.0 * (rng.random((count, 400)) < expit(X @ truth))), [0] * 4, truth)


def poisson_counts(rng: Generator, count: int) -> Family:
    """Accidents against the year and the traffic."""

    def loss(w: Array, X: Array, y: Array) -> Array:
        return jnp.sum(jnp.exp(X @ w) - y * (X @ w) + gammaln(y + 1))

    X, truth = rng.uniform([1, 2000, 100], [1, 2024, 900], (count, 120, 3)), [62, -0.03, 1e-3]
    return Family(loss, (X, 1.0 * rng.poisson(np.exp(X @ truth))), [0, 0, 0], truth)


def weibull_lifetimes(rng: Generator, count: int) -> Family:
    def loss(p: Array, hours: Array, failed: Array) -> Array:
        z = jnp.exp(p[0]) * (jnp.log(hours) - p[1])
        return jnp.sum(jnp.exp(z) - failed * (p[0] + z))

    hours = 8000 * rng.weibull(2.5, (count, 150))
    return Family(loss, (np.minimum(hours, 1e4), 1.0 * (hours < 1e4)), [0, 0], [0.9, 9])


def gamma_incomes(rng: Generator, count: int) -> Family:
    def loss(p: Array, y: Array) -> Array:
        return jnp.sum(gammaln(p[0]) + p[0] * jnp.log(p[1]) - (p[0] - 1) * jnp.log(y) + y / p[1])

    return Family(loss, (rng.gamma(4, 12_000, (count, 300)),), [1, 1], [4, 12_000], [1e-6, 1e-6])


def heavy_tails(rng: Generator, count: int) -> Family:
    """Student's t, on air pressures in hectopascals."""

    def loss(p: Array, y: Array) -> Array:
        v, z = 1 + softplus(p[2]), (y - p[0]) / jnp.exp(p[1])
        constant = gammaln(v / 2) - gammaln((v + 1) / 2) + jnp.log(v) / 2 + p[1]
        return jnp.sum(constant + (v + 1) / 2 * jnp.log1p(z**2 / v))

    return Family(loss, (1013 + 6 * rng.standard_t(3, (count, 300)),), [1000, 0, 0], [1013, 1.8, 2])


def two_populations(rng: Generator, count: int) -> Family:
    def loss(p: Array, y: Array) -> Array:
        shares = -softplus(jnp.stack([p[4], -p[4]]))
        z = (y[:, None] - p[None, :2]) / jnp.exp(p[None, 2:4])
        return -jnp.sum(logsumexp((shares - p[2:4])[None] - z**2 / 2, axis=1))

    y = np.where(rng.random((count, 300)) < 0.4, 160, 182) + 5 * rng.normal(size=(count, 300))
    return Family(loss, (y,), [150, 190, 2, 2, 0], [160, 182, 1.6, 1.6, 0.4])


def random_effects(rng: Generator, count: int) -> Family:
    """A meta-analysis. The spread starts on its bound, where the gradient is 0."""

    def loss(p: Array, y: Array, error: Array) -> Array:
        return _normal(y - p[0], jnp.sqrt(error**2 + p[1] ** 2))

    error = rng.uniform(0.1, 0.5, (count, 30))
    y = 0.4 + np.hypot(error, 0.4) * rng.normal(size=error.shape)
    return Family(loss, (y, error), [0, 0], [0.4, 0.4], [-np.inf, 0])


def autoregression(rng: Generator, count: int) -> Family:
    def loss(p: Array, y: Array) -> Array:
        return _normal(y[1:] - p[0] - jnp.tanh(p[1]) * (y[:-1] - p[0]), jnp.exp(p[2]))

    y = rng.normal(size=(count, 200))
    for t in range(1, 200):
        y[:, t] += 0.6 * y[:, t - 1]
    return Family(loss, (80 + 3 * y,), [0, 0, 0], [80, 0.7, 1.1])


def radioactive_decay(rng: Generator, count: int) -> Family:
    def loss(p: Array, t: Array, y: Array) -> Array:
        rate = jnp.exp(p[0] - t / p[1]) + jnp.exp(p[2])
        return jnp.sum(rate - y - y * jnp.log(rate / jnp.maximum(y, 1)))

    t = _rows(np.linspace(0, 3600, 60), count)
    y = 1.0 * rng.poisson(2000 * np.exp(-t / 700) + 30)
    return Family(loss, (t, y), [5, 1000, 1], [7.6, 700, 3.4])


def spectral_line(rng: Generator, count: int) -> Family:
    """A line of half an ångström at 6563, on a continuum."""

    def line(p: Any, wavelength: Any) -> Any:
        return p[0] / (1 + ((wavelength - p[1]) / p[2]) ** 2) + p[3]

    t, truth = _rows(np.linspace(6558, 6568, 100), count), [800, 6562.8, 0.5, 200]
    y = line(truth, t) + 15 * rng.normal(size=t.shape)
    return Family(
        lambda p, t, y: _chi_square(y - line(p, t), 15), (t, y), [500, 6563, 1, 100], truth
    )


def arrhenius(rng: Generator, count: int) -> Family:
    def loss(p: Array, kelvin: Array, rate: Array) -> Array:
        return _chi_square(jnp.log(rate) - p[0] + p[1] / (8.314 * kelvin), 0.05)

    kelvin = _rows(np.linspace(290, 330, 20), count)
    rate = np.exp(25 - 7e4 / (8.314 * kelvin) + 0.05 * rng.normal(size=kelvin.shape))
    return Family(loss, (kelvin, rate), [1, 1], [25, 7e4])


def enzyme_kinetics(rng: Generator, count: int) -> Family:
    """Michaelis and Menten's law, in moles."""

    def loss(p: Array, substrate: Array, speed: Array) -> Array:
        return _chi_square(speed - p[0] * substrate / (p[1] + substrate), 1e-9)

    substrate = _rows(np.geomspace(1e-6, 1e-3, 24), count)
    speed = 4e-8 * substrate / (5e-5 + substrate) + 1e-9 * rng.normal(size=substrate.shape)
    return Family(loss, (substrate, speed), [1e-7, 1e-4], [4e-8, 5e-5], [0, 0])


def beam_calibration(rng: Generator, count: int) -> Family:
    """A load cell's reading, quadratic in a load of meganewtons, with an unknown error."""

    def loss(p: Array, load: Array, y: Array) -> Array:
        return _normal(y - p[0] - p[1] * load - p[2] * load**2, jnp.exp(p[3]))

    load = _rows(np.linspace(1.5e5, 3e6, 40), count)
    y = 7e-4 + 7e-7 * load - 3e-15 * load**2 + 2e-3 * rng.normal(size=load.shape)
    return Family(loss, (load, y), [0] * 4, [7e-4, 7e-7, -3e-15, -6.2])


def house_prices(rng: Generator, count: int) -> Family:
    """Prices against the area, the year built and twenty districts."""
    X = np.zeros((count, 300, 22))
    X[..., :2] = rng.normal([140, 1975], [40, 20], (count, 300, 2))
    X[..., 2:] = np.eye(20)[np.arange(300) % 20]
    truth = np.r_[2, 0.8, -1500 + 30 * rng.normal(size=20)]
    y = X @ truth + 40 * rng.normal(size=(count, 300))
    return Family(lambda w, X, y: _chi_square(y - X @ w, 40), (X, y), [0] * 22, truth)


FAMILIES = (
    squashed_scale,
    yearly_trend,
    unscaled_logistic,
    poisson_counts,
    weibull_lifetimes,
    gamma_incomes,
    heavy_tails,
    two_populations,
    random_effects,
    autoregression,
    radioactive_decay,
    spectral_line,
    arrhenius,
    enzyme_kinetics,
    beam_calibration,
    house_prices,
)
