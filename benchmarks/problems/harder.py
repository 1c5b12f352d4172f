"""Fits that test the stopping rule further: mean losses, energies in SI units, many unknowns,
several active bounds and piecewise-smooth models."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import softplus
from numpy.random import Generator
from scipy.special import expit

from benchmarks.problems.everyday import Family


def mean_logistic(rng: Generator, count: int) -> Family:
    """A mean loss, on thirty features of mixed units that are not centred."""

    def loss(w: Array, X: Array, y: Array) -> Array:
        return jnp.mean(softplus(X @ w) - y * (X @ w))

    units = 10 ** rng.uniform(-3, 4, 30)
    X, truth = rng.normal(2, 1, (count, 600, 30)), 0.3 * rng.normal(size=30)
    X[..., 0], truth[0] = 1, -2 * np.sum(truth[1:])
    y = 1.0 * (rng.random((count, 600)) < expit(X @ truth))
    return Family(loss, (X * units, y), [0] * 30, truth / units, unit=1 / 600)


def morse_chain(rng: Generator, count: int) -> Family:
    """Fourteen atoms on a line between two fixed ones, in metres and electronvolts."""

    def loss(x: Array, depth: Array) -> Array:
        bonds = jnp.diff(x, prepend=0, append=2.3e-9)
        return jnp.sum(depth * (1 - jnp.exp(-2e10 * (bonds - 1.5e-10))) ** 2)

    places = 1.5e-10 * np.arange(1, 15)
    return Family(loss, (rng.uniform(2, 5, (count, 15)),), places, places, unit=1e-3)


def hanging_chain(rng: Generator, count: int) -> Family:
    """A cable of eleven springs between two towers, with an energy of gigajoules."""

    def loss(p: Array, mass: Array) -> Array:
        x, z = (jnp.pad(v, 1, constant_values=e) for v, e in ((p[:10], (0, 1100)), (p[10:], 200)))
        stretch = jnp.hypot(jnp.diff(x), jnp.diff(z)) - 95
        return 1e7 * jnp.sum(stretch**2) / 2 + 9.81 * mass @ p[10:]

    start = np.r_[100 * np.arange(1, 11), np.full(10, 200.0)]
    return Family(loss, (rng.uniform(1e5, 4e5, (count, 10)),), start, start, unit=1e5)


def mixed_spectra(rng: Generator, count: int) -> Family:
    """Concentrations of sixteen species with overlapping bands, of which most are absent."""
    bands = 1e4 * np.exp(-((np.linspace(0, 1, 120)[:, None] - np.linspace(0, 1, 16)) ** 2) / 0.01)
    truth = 1e-5 * rng.uniform(1, 5, 16) * (np.arange(16) % 3 == 0)
    y = bands @ truth + 2e-3 * rng.normal(size=(count, 120))

    def loss(c: Array, y: Array) -> Array:
        return jnp.sum(((bands.astype(c.dtype) @ c - y) / 2e-3) ** 2) / 2

    return Family(loss, (y,), [1e-5] * 16, truth, [0] * 16)


def huber_trend(rng: Generator, count: int) -> Family:
    """A trend and a season through calendar years, with outliers."""

    def loss(p: Array, t: Array, y: Array) -> Array:
        season = p[2] * jnp.sin(2 * np.pi * (t % 1)) + p[3] * jnp.cos(2 * np.pi * (t % 1))
        z = jnp.abs(y - p[0] - p[1] * t - season) / 0.5
        return jnp.sum(jnp.where(z < 1.5, z**2 / 2, 1.5 * (z - 0.75)))

    t = np.tile(2000 + np.arange(160) / 8, (count, 1))
    y = 370 + 2 * (t - 2000) + 3 * np.sin(2 * np.pi * t) + 0.5 * rng.standard_t(2, t.shape)
    return Family(loss, (t, y), [0] * 4, [-3630, 2, 3, 0])


def item_response(rng: Generator, count: int) -> Family:
    """Rasch's model: the abilities of 280 pupils and the difficulties of 20 questions."""

    def loss(p: Array, right: Array) -> Array:
        odds = p[:280, None] - p[None, 280:]
        return jnp.sum(softplus(odds) - right * odds) + jnp.sum(p[:280] ** 2) / 8

    truth = rng.normal(size=300)
    right = 1.0 * (rng.random((count, 280, 20)) < expit(truth[:280, None] - truth[280:]))
    return Family(loss, (right,), [0] * 300, truth)


FAMILIES = (mean_logistic, morse_chain, hanging_chain, mixed_spectra, huber_trend, item_response)
