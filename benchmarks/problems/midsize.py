"""Fits with 13 to 64 unknowns, where a check of a few directions could miss a thin valley."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import softplus
from numpy.random import Generator
from scipy.special import expit

from benchmarks.problems.everyday import Family


def overlapping_peaks(rng: Generator, count: int) -> Family:
    """A chromatogram: four peaks of about 10⁴ counts and 0.1 minutes, on a curved baseline."""
    t = np.linspace(4, 5.6, 200)

    def signal(xp: Any, p: Any) -> Any:
        minutes = t.astype(p.dtype)
        z = (minutes[:, None] - p[4:8]) / p[8:12]
        return xp.exp(-(z**2) / 2) @ p[:4] + p[12] + p[13] * minutes + p[14] * minutes**2

    def loss(p: Array, y: Array) -> Array:
        return jnp.sum(((y - signal(jnp, p)) / 60) ** 2) / 2

    truth = np.r_[9e3, 14e3, 7e3, 11e3, 4.45, 4.7, 4.93, 5.2, 0.09, 0.1, 0.08, 0.11, 300, 40, -5]
    start = np.r_[np.full(4, 1e4), 4.43, 4.68, 4.95, 5.22, np.full(4, 0.1), 0, 0, 0]
    return Family(loss, (signal(np, truth) + 60 * rng.normal(size=(count, 200)),), start, truth)


def mortality_table(rng: Generator, count: int) -> Family:
    """Deaths by 24 ages, 12 regions and the calendar year, against the people at risk."""

    def log_rate(p: Any) -> Any:
        years = np.arange(2000, 2020, 4).astype(p.dtype)
        return p[:24, None, None] + p[None, 24:36, None] + p[36] * years

    def loss(p: Array, people: Array, deaths: Array) -> Array:
        mean = people * jnp.exp(log_rate(p))
        return jnp.sum(mean - deaths - deaths * jnp.log(mean / jnp.maximum(deaths, 1)))

    truth = np.r_[np.linspace(13, 17, 24), 0.1 * rng.normal(size=12), -0.01]
    people = rng.uniform(1e4, 1e5, (count, 24, 12, 5))
    deaths = 1.0 * rng.poisson(people * np.exp(log_rate(truth)))
    return Family(loss, (people, deaths), [0] * 37, truth)


def chess_ratings(rng: Generator, count: int) -> Family:
    """Elo's ratings of thirty players and White's advantage, in points, from 1,500 each."""

    def odds(p: Any) -> Any:
        return (p[:30, None] - p[None, :30] + p[30]) / 173.7

    def loss(p: Array, wins: Array) -> Array:
        return jnp.sum(4 * softplus(odds(p)) - wins * odds(p))

    truth = np.r_[1500 + 150 * rng.normal(size=30), 35]
    wins = 1.0 * rng.binomial(4, expit(odds(truth)), (count, 30, 30))
    return Family(loss, (wins,), [1500] * 30 + [0], truth)


def one_factor(rng: Generator, count: int) -> Family:
    """Factor analysis of twelve measurements in their own units, with variances above 0."""

    def loss(p: Array, S: Array) -> Array:
        weights = p[:12] / p[12:]
        share = 1 + p[:12] @ weights
        misfit = jnp.sum(jnp.diag(S) / p[12:]) - weights @ S @ weights / share
        return 300 * (jnp.sum(jnp.log(p[12:])) + jnp.log(share) + misfit) / 2

    units, loadings = 10 ** rng.uniform(-2, 2, 12), rng.uniform(0.4, 0.9, 12)
    own = np.sqrt(1 - loadings**2) * rng.normal(size=(count, 300, 12))
    X = units * (loadings * rng.normal(size=(count, 300, 1)) + own)
    start, truth = (np.r_[units * v, units**2 * (1 - v**2)] for v in (0.2, loadings))
    lower = np.r_[np.full(12, -np.inf), 1e-4 * units**2]
    return Family(loss, (np.swapaxes(X, 1, 2) @ X / 300,), start, truth, lower)


def survey_network(rng: Generator, count: int) -> Family:
    """Twenty stations in a square kilometre, from distances good to 5 cm, and three known ones."""
    known, (first, second) = np.array([[0, 0], [1000, 0], [0, 1000]]), np.triu_indices(23, 1)

    def distances(xp: Any, p: Any) -> Any:
        places = xp.concatenate([known.astype(p.dtype), p.reshape(20, 2)])
        return xp.sqrt(xp.sum((places[first] - places[second]) ** 2, axis=1))

    def loss(p: Array, y: Array) -> Array:
        return jnp.sum(((y - distances(jnp, p)) / 0.05) ** 2) / 2

    truth = rng.uniform(0, 1000, 40)
    y = distances(np, truth) + 0.05 * rng.normal(size=(count, len(first)))
    return Family(loss, (y,), truth + 20 * rng.normal(size=40), truth)


def shared_lifetimes(rng: Generator, count: int) -> Family:
    """Photon counts at eighteen wavelengths, with two lifetimes in seconds common to all."""
    t = np.linspace(0, 2e-8, 40)

    def counts(xp: Any, p: Any) -> Any:
        decays = xp.exp(-t.astype(p.dtype) / p[:2, None])
        return p[2:38].reshape(18, 2) @ decays + p[38:, None]

    def loss(p: Array, y: Array) -> Array:
        return jnp.sum((y - counts(jnp, p)) ** 2 / jnp.maximum(y, 1)) / 2

    truth = np.r_[1.2e-9, 4.5e-9, rng.uniform(1e3, 2e4, 36), rng.uniform(20, 80, 18)]
    start = np.r_[1e-9, 6e-9, np.full(36, 5e3), np.full(18, 10)]
    return Family(loss, (1.0 * rng.poisson(counts(np, truth), (count, 18, 40)),), start, truth)


FAMILIES = (
    overlapping_peaks,
    mortality_table,
    chess_ratings,
    one_factor,
    survey_network,
    shared_lifetimes,
)
