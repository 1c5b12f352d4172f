"""Batches of fits as their users would write them, each run with data of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.scipy.special import logsumexp
from numpy.random import Generator


class Application(NamedTuple):
    """`fun(x, data)`, with a row of `starts` and of each array in `data` for each run."""

    name: str
    fun: Callable[[Array, Any], Array]
    starts: np.ndarray
    data: Any

    def cast(self, dtype: Any, count: int | None = None) -> "Application":
        """The first `count` runs on the device, with floats of `dtype`."""

        def put(rows: Any) -> Array:
            kinds = {"f": dtype, "c": np.result_type(dtype, np.complex64), "i": np.int32}
            return jnp.asarray(rows[:count], kinds[rows.dtype.kind])

        return Application(self.name, self.fun, *jax.tree.map(put, (self.starts, self.data)))


def _simulate(model: Callable[..., Array], *rows: Any) -> np.ndarray:
    return np.asarray(jax.jit(jax.vmap(model))(*rows))


def dose_response(rng: Generator, count: int = 2000) -> Application:
    doses = np.repeat(np.linspace(-3, 3, 12), 2).tolist()

    def curve(p: Array) -> Array:
        bottom, top, middle, slope = p
        return bottom + (top - bottom) * jax.nn.sigmoid(slope * (jnp.array(doses) - middle))

    truth = rng.uniform([-0.1, 0.8, -1, 1], [0.1, 1.2, 1, 2.5], (count, 4))
    data = _simulate(curve, truth) + 0.03 * rng.normal(size=(count, 24))
    starts = np.tile([0.0, 1, 0, 1], (count, 1))
    return Application("Dose response", lambda p, y: jnp.sum((curve(p) - y) ** 2), starts, data)


def predator_prey(rng: Generator, count: int = 512) -> Application:
    """Lotka and Volterra's equations, by the midpoint rule in a scan."""

    def path(log_rates: Array) -> Array:
        a, b, c, d = jnp.exp(log_rates)

        def field(z: Array) -> Array:
            return jnp.array([a * z[0] - b * z[0] * z[1], d * z[0] * z[1] - c * z[1]])

        def step(z: Array, _: None) -> tuple[Array, Array]:
            z = z + 0.1 * field(z + 0.05 * field(z))
            return z, z

        return lax.scan(step, jnp.array([2.0, 1.0], log_rates.dtype), length=50)[1]

    data = _simulate(path, 0.15 * rng.normal(size=(count, 4)))
    data = data + 0.05 * rng.normal(size=data.shape)
    starts = np.zeros((count, 4))
    return Application("ODE by a scan", lambda p, y: jnp.sum((path(p) - y) ** 2), starts, data)


def kalman(rng: Generator, count: int = 512) -> Application:
    """A damped trend seen through noise: three variances and the damping."""

    def loss(p: Array, ys: Array) -> Array:
        F = jnp.array([[1.0, 1.0], [0.0, jnp.tanh(p[3])]])
        Q, r = jnp.diag(jnp.exp(p[:2])), jnp.exp(p[2])

        def step(belief: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
            mean, cov = F @ belief[0], F @ belief[1] @ F.T + Q
            surprise, variance = y - mean[0], cov[0, 0] + r
            gain = cov[:, 0] / variance
            belief = mean + gain * surprise, cov - jnp.outer(gain, cov[0])
            return belief, (jnp.log(variance) + surprise**2 / variance) / 2

        terms = lax.scan(step, (jnp.zeros(2, p.dtype), jnp.eye(2, dtype=p.dtype)), ys)[1]
        return jnp.sum(terms) + jnp.sum(p**2) / 8

    shocks = rng.normal(size=(3, count, 80))
    trend = np.zeros((count, 80))
    for t in range(1, 80):
        trend[:, t] = 0.7 * trend[:, t - 1] + 0.4 * shocks[0, :, t]
    data = np.cumsum(trend + 0.5 * shocks[1], axis=1) + shocks[2]
    return Application("Kalman filter", loss, np.zeros((count, 4)), data)


def hidden_markov(rng: Generator, count: int = 256) -> Application:
    def loss(p: Array, ys: Array) -> Array:
        moves = jax.nn.log_softmax(jnp.array([[p[0], 0.0], [0.0, p[1]]]), axis=1)
        emissions = -(((ys[:, None] - p[2:4]) / jnp.exp(p[4])) ** 2) / 2 - p[4]

        def step(belief: Array, emission: Array) -> tuple[Array, None]:
            return logsumexp(belief[:, None] + moves, axis=0) + emission, None

        return -logsumexp(lax.scan(step, emissions[0], emissions[1:])[0])

    states = np.cumsum(rng.random((count, 100)) < 0.15, axis=1) % 2
    data = 2.0 * states - 1 + 0.6 * rng.normal(size=states.shape)
    return Application("Hidden Markov", loss, np.tile([1.0, 1, -0.5, 0.5, 0], (count, 1)), data)


def group_effects(rng: Generator, count: int = 512) -> Application:
    """A Poisson regression with four slopes and twelve shrunken group effects."""

    def loss(p: Array, data: tuple[Array, Array, Array]) -> Array:
        features, groups, counts = data
        rate = features @ p[:4] + p[4:][groups]
        return jnp.sum(jnp.exp(rate) - counts * rate) + jnp.sum(p[4:] ** 2) / 2

    features, groups = rng.normal(size=(count, 200, 4)), rng.integers(12, size=(count, 200))
    effects = np.take_along_axis(0.5 * rng.normal(size=(count, 12)), groups, axis=1)
    counts = rng.poisson(np.exp(features @ [0.3, -0.2, 0.1, 0.4] + effects)).astype(float)
    return Application("Group effects", loss, np.zeros((count, 16)), (features, groups, counts))


def gaussian_process(rng: Generator, count: int = 256) -> Application:
    def loss(p: Array, data: tuple[Array, Array]) -> Array:
        t, y = data
        height, length, noise = jnp.exp(p)
        K = height * jnp.exp(-(((t[:, None] - t) / length) ** 2) / 2)
        factor = jnp.linalg.cholesky(K + (noise + 1e-3) * jnp.eye(len(t), dtype=p.dtype))
        return y @ cho_solve((factor, True), y) / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    t = rng.uniform(0, 10, (count, 24))
    y = np.sin(t + rng.uniform(0, 6, (count, 1))) + 0.2 * rng.normal(size=t.shape)
    return Application("Gaussian process", loss, np.tile([0.0, 0, -2], (count, 1)), (t, y))


def camera_pose(rng: Generator, count: int = 1000) -> Application:
    """A rotation, by a quaternion, and a shift, from the images of 30 known points."""

    def project(p: Array, points: Array) -> Array:
        x, y, z = p[:3]
        cross = jnp.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])
        rotation = jnp.eye(3, dtype=p.dtype) + 2 * (cross + cross @ cross) / (1 + p[:3] @ p[:3])
        seen = points @ rotation.T + p[3:]
        return seen[:, :2] / (seen[:, 2:] + 5)

    def loss(p: Array, data: tuple[Array, Array]) -> Array:
        return 100 * jnp.sum((project(p, data[0]) - data[1]) ** 2)

    points = rng.uniform(-1, 1, (count, 30, 3))
    images = _simulate(project, 0.2 * rng.normal(size=(count, 6)), points)
    images = images + 0.005 * rng.normal(size=images.shape)
    return Application("Camera pose", loss, np.zeros((count, 6)), (points, images))


def factorisation(rng: Generator, count: int = 256) -> Application:
    """Complete a 10×8 matrix of rank two, with a fifth of its entries missing."""

    def loss(p: Array, data: tuple[Array, Array]) -> Array:
        left, right = p[:20].reshape(10, 2), p[20:].reshape(2, 8)
        return jnp.sum(data[1] * (left @ right - data[0]) ** 2) + 0.3 * jnp.sum(p**2)

    table = rng.normal(size=(count, 10, 2)) @ rng.normal(size=(count, 2, 8))
    data = table + 0.1 * rng.normal(size=table.shape), 1.0 * (rng.random(table.shape) < 0.8)
    return Application("Matrix factors", loss, 0.5 * rng.normal(size=(count, 36)), data)


def transfer_function(rng: Generator, count: int = 1000) -> Application:
    """The complex response of a damped resonator with one zero."""
    frequencies = np.geomspace(0.1, 10, 60).tolist()

    def response(p: Array) -> Array:
        gain, zero, pole, damping = jnp.exp(p)
        s = 1j * jnp.array(frequencies)
        return gain * (1 + s / zero) / ((s / pole) ** 2 + damping * s / pole + 1)

    def loss(p: Array, measured: Array) -> Array:
        return jnp.sum(jnp.abs(response(p) - measured) ** 2)

    data = _simulate(response, 0.3 * rng.normal(size=(count, 4)))
    data = data + 0.02 * rng.normal(size=(count, 60, 2)) @ [1, 1j]
    return Application("Transfer function", loss, np.zeros((count, 4)), data)


def tiny_network(rng: Generator, count: int = 256) -> Application:
    """Three inputs, six hidden units and weight decay, on 64 examples."""

    def loss(p: Array, data: tuple[Array, Array]) -> Array:
        hidden = jnp.tanh(data[0] @ p[:18].reshape(3, 6) + p[18:24])
        return jnp.sum((hidden @ p[24:30] + p[30] - data[1]) ** 2) + 0.5 * jnp.sum(p**2)

    inputs = rng.normal(size=(count, 64, 3))
    targets = np.sin(inputs @ [1, -0.5, 0.3]) + 0.1 * rng.normal(size=(count, 64))
    return Application("Tiny network", loss, 0.3 * rng.normal(size=(count, 31)), (inputs, targets))


MAKERS = (
    dose_response,
    predator_prey,
    kalman,
    hidden_markov,
    group_effects,
    gaussian_process,
    camera_pose,
    factorisation,
    transfer_function,
    tiny_network,
)
