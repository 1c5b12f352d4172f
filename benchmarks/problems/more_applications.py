"""Six more applications, on which the native back end was tuned."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from numpy.random import Generator

from benchmarks.problems.applications import Application


def volatility(rng: Generator, count: int = 512) -> Application:
    """GARCH(1, 1), with weak priors."""

    def loss(p: Array, returns: Array) -> Array:
        floor, (_, shock, memory) = jnp.exp(p[0]), jax.nn.softmax(jnp.append(p[1:], 0)[::-1])

        def step(variance: Array, value: Array) -> tuple[Array, Array]:
            return floor + shock * value**2 + memory * variance, variance

        variances = lax.scan(step, jnp.var(returns), returns)[1]
        return jnp.sum(jnp.log(variances) + returns**2 / variances) / 2 + jnp.sum(p**2) / 8

    returns, variance = rng.normal(size=(count, 150)), np.ones(count)
    for t in range(150):
        returns[:, t] *= np.sqrt(variance)
        variance = 0.2 + 0.2 * returns[:, t] ** 2 + 0.6 * variance
    return Application("GARCH", loss, np.zeros((count, 3)), returns)


def overdispersed_counts(rng: Generator, count: int = 512) -> Application:
    def loss(p: Array, data: tuple[Array, Array]) -> Array:
        (features, counts), shape = data, jnp.exp(p[-1])
        log_odds = features @ p[:-1] - p[-1]
        terms = gammaln(counts + shape) - gammaln(shape) + counts * log_odds
        return jnp.sum((counts + shape) * jax.nn.softplus(log_odds) - terms)

    features = np.dstack([np.ones((count, 120)), rng.normal(size=(count, 120, 4))])
    counts = rng.poisson(rng.gamma(2, np.exp(features @ [1.5, 0.4, -0.3, 0.2, 0]) / 2))
    return Application("Negative binomial", loss, np.zeros((count, 6)), (features, 1.0 * counts))


def location_by_ranges(rng: Generator, count: int = 2000) -> Application:
    """A position and a clock's offset, from the ranges to twelve beacons."""

    def loss(p: Array, data: tuple[Array, Array]) -> Array:
        gaps = jnp.linalg.norm(data[0] - p[:3], axis=1) + p[3] - data[1]
        return jnp.sum(jnp.sqrt(1 + (gaps / 0.1) ** 2))

    beacons, places = 10 * rng.normal(size=(count, 12, 3)), 2 * rng.normal(size=(count, 1, 3))
    ranges = np.linalg.norm(beacons - places, axis=2) + 1 + 0.05 * rng.standard_t(3, (count, 12))
    return Application("Beacons", loss, np.zeros((count, 4)), (beacons, ranges))


def choices(rng: Generator, count: int = 256) -> Application:
    """A multinomial logit of four classes and six features."""

    def loss(p: Array, data: tuple[Array, Array]) -> Array:
        scores = jax.nn.log_softmax(data[0] @ p.reshape(6, 4))
        return jnp.sum(p**2) / 2 - jnp.sum(data[1] * scores)

    features = rng.normal(size=(count, 100, 6))
    utilities = features @ rng.normal(size=(count, 6, 4)) + rng.gumbel(size=(count, 100, 4))
    chosen = np.eye(4)[utilities.argmax(axis=2)]
    return Application("Multinomial logit", loss, np.zeros((count, 24)), (features, chosen))


def robot_arm(rng: Generator, count: int = 2000) -> Application:
    """The seven angles that bring a planar arm to a target with the least bending."""

    def loss(angles: Array, target: Array) -> Array:
        headings = jnp.cumsum(angles)
        hand = jnp.stack([jnp.cos(headings).sum(), jnp.sin(headings).sum()])
        return 10 * jnp.sum((hand - target) ** 2) + jnp.sum(angles**2)

    return Application("Robot arm", loss, np.full((count, 7), 0.1), rng.uniform(2, 4, (count, 2)))


def drug_levels(rng: Generator, count: int = 1000) -> Application:
    """Absorption and two compartments, with errors in proportion to the level and weak priors."""
    hours, usual = np.geomspace(0.25, 48, 40), np.log([2, 5, 0.5, 2, 0.05])

    def log_level(p: Array) -> Array:
        uptake, fast, fast_rate, slow, slow_rate = jnp.exp(p)
        t = hours.astype(p.dtype)
        remaining = fast * jnp.exp(-fast_rate * t) + slow * jnp.exp(-slow_rate * t)
        return jnp.log(-jnp.expm1(-uptake * t) * remaining)

    def loss(p: Array, measured: Array) -> Array:
        return 50 * jnp.sum((log_level(p) - measured) ** 2) + jnp.sum(
            (p - usual.astype(p.dtype)) ** 2
        )

    levels = np.asarray(jax.vmap(log_level)(jnp.array(usual + 0.3 * rng.normal(size=(count, 5)))))
    data = levels + 0.1 * rng.normal(size=levels.shape)
    return Application("Drug levels", loss, np.tile(usual, (count, 1)), data)


MAKERS = (volatility, overdispersed_counts, location_by_ranges, choices, robot_arm, drug_levels)
