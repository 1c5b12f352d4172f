"""Applications that took no part in tuning jqn. Keep it so: tune on `applications.py`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator

from benchmarks.problems.applications import Application


def survival(rng: Generator, count: int = 512) -> Application:
    """Cox's partial likelihood. The patients are sorted, with the longest time first."""

    def loss(p: Array, data: tuple[Array, Array]) -> Array:
        scores = data[0] @ p
        return jnp.sum(data[1] * (jnp.log(jnp.cumsum(jnp.exp(scores))) - scores))

    features = rng.normal(size=(count, 100, 5))
    times = rng.exponential(np.exp(-features @ [0.8, -0.5, 0.3, 0, 0.2]))
    features = np.take_along_axis(features, np.argsort(-times)[..., None], axis=1)
    events = 1.0 * (rng.random((count, 100)) < 0.7)
    return Application("Survival", loss, np.zeros((count, 5)), (features, events))


def yield_curve(rng: Generator, count: int = 2000) -> Application:
    """Nelson and Siegel's curve through twenty yields, with a weak prior on its time."""
    years = np.geomspace(0.25, 30, 20)

    def curve(p: Array) -> Array:
        u = years.astype(p.dtype) * jnp.exp(-p[3])
        slope = -jnp.expm1(-u) / u
        return p[0] + p[1] * slope + p[2] * (slope - jnp.exp(-u))

    def loss(p: Array, yields: Array) -> Array:
        return 200 * jnp.sum((curve(p) - yields) ** 2) + 2 * (p[3] - 0.7) ** 2

    truth = rng.uniform([3, -3, 1, 0.3], [5, -1, 4, 1.1], (count, 4))
    data = np.asarray(jax.vmap(curve)(jnp.array(truth))) + 0.05 * rng.normal(size=(count, 20))
    return Application("Yield curve", loss, np.tile([4, -2, 2, 0.7], (count, 1)), data)


def impedance(rng: Generator, count: int = 1000) -> Application:
    """A resistor in series with two parallel pairs of a resistor and a capacitor."""
    frequencies, usual = np.geomspace(1e-2, 1e3, 30), np.log([1, 3, 0.01, 5, 3])

    def spectrum(p: Array) -> Array:
        series, first, first_time, second, second_time = jnp.exp(p)
        w = frequencies.astype(p.dtype)
        return series + first / (1 + 1j * w * first_time) + second / (1 + 1j * w * second_time)

    def loss(p: Array, measured: Array) -> Array:
        gaps = spectrum(p) - measured
        return 50 * jnp.sum(gaps.real**2 + gaps.imag**2)

    data = np.asarray(jax.vmap(spectrum)(jnp.array(usual + 0.4 * rng.normal(size=(count, 5)))))
    data = data + 0.1 * (rng.normal(size=data.shape) + 1j * rng.normal(size=data.shape))
    return Application("Impedance", loss, np.tile(usual, (count, 1)), data)


def ratings(rng: Generator, count: int = 512) -> Application:
    """Bradley and Terry's strengths of sixteen teams, from a season of matches."""

    def loss(p: Array, data: tuple[Array, Array]) -> Array:
        return jnp.sum(jax.nn.softplus(p[data[1]] - p[data[0]])) + jnp.sum(p**2) / 2

    first = rng.integers(0, 16, (count, 120))
    second, strengths = (
        (first + rng.integers(1, 16, first.shape)) % 16,
        rng.normal(size=(count, 16)),
    )
    lead = np.take_along_axis(strengths, first, 1) - np.take_along_axis(strengths, second, 1)
    wins = lead + rng.logistic(size=lead.shape) > 0
    matches = np.where(wins, first, second), np.where(wins, second, first)
    return Application("Ratings", loss, np.zeros((count, 16)), matches)


def smoothing(rng: Generator, count: int = 1000) -> Application:
    """Holt's exponential smoothing with a damped trend, and weak priors."""

    def loss(p: Array, series: Array) -> Array:
        gain, trend_gain, damping = jax.nn.sigmoid(p)

        def step(state: tuple[Array, Array], value: Array) -> tuple[tuple[Array, Array], Array]:
            forecast = state[0] + damping * state[1]
            error = value - forecast
            return (forecast + gain * error, damping * state[1] + gain * trend_gain * error), error

        errors = lax.scan(step, (series[0], 0 * series[0]), series)[1]
        return len(series) / 2 * jnp.log(jnp.mean(errors**2)) + jnp.sum(p**2) / 8

    trends = 0.1 * np.cumsum(rng.normal(size=(count, 100)), axis=1)
    series = np.cumsum(trends + 0.3 * rng.normal(size=trends.shape), axis=1)
    return Application(
        "Smoothing", loss, np.zeros((count, 3)), series + rng.normal(size=series.shape)
    )


def mixture(rng: Generator, count: int = 256) -> Application:
    """The weights, means and widths of three normal laws."""

    def loss(p: Array, sample: Array) -> Array:
        logits, means, logs = p.reshape(3, 3)
        z = (sample[:, None] - means[None]) * jnp.exp(-logs)[None]
        terms = (jax.nn.log_softmax(logits) - logs)[None] - z**2 / 2
        return (logits @ logits + logs @ logs) / 2 - jnp.sum(jax.nn.logsumexp(terms, axis=1))

    sample = 5.0 * rng.integers(-1, 2, (count, 150)) + rng.normal(size=(count, 150))
    return Application("Mixture", loss, np.tile([0.0, 0, 0, -4, 1, 4, 0, 0, 0], (count, 1)), sample)


MAKERS = (survival, yield_curve, impedance, ratings, smoothing, mixture)
