"""Models as users of `curve_fit` write them, and simulated data for each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Curve(NamedTuple):
    """`model(xp, t, *params)` takes its functions from `xp`, which is NumPy or `jax.numpy`."""

    name: str
    model: Callable[..., Any]
    t: np.ndarray
    low: list[float]  # of the true parameters
    high: list[float]
    p0: list[float]
    noise: float

    def simulate(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The true parameters and the data, with a row for each of `count` fits."""
        rng = np.random.default_rng(0)
        truth = rng.uniform(self.low, self.high, (count, len(self.p0)))
        clean = self.model(np, self.t, *truth.T[..., None])
        return truth, clean + self.noise * rng.normal(size=clean.shape)


def _decay(xp: Any, t: Any, height: Any, rate: Any, level: Any) -> Any:
    return height * xp.exp(-rate * t) + level


def _peak(xp: Any, t: Any, height: Any, centre: Any, width: Any, level: Any) -> Any:
    return height * xp.exp(-(((t - centre) / width) ** 2) / 2) + level


def _dose(xp: Any, t: Any, bottom: Any, top: Any, middle: Any, slope: Any) -> Any:
    return bottom + (top - bottom) / (1 + xp.exp(slope * (middle - t)))


def _ringing(xp: Any, t: Any, height: Any, rate: Any, pitch: Any, phase: Any, level: Any) -> Any:
    return height * xp.exp(-rate * t) * xp.cos(pitch * t + phase) + level


def _saturation(xp: Any, t: Any, most: Any, half: Any) -> Any:
    return most * t / (half + t)


def _spot(xp: Any, t: Any, height: Any, x: Any, y: Any, width: Any, level: Any) -> Any:
    return height * xp.exp(-((t[0] - x) ** 2 + (t[1] - y) ** 2) / (2 * width**2)) + level


CURVES = (
    Curve("Decay", _decay, np.linspace(0, 5, 32), [1, 0.6, 0], [3, 2, 0.5], [1, 1, 0], 0.03),
    Curve(
        "Peak", _peak, np.linspace(-5, 5, 64), [1, -1, 0.7, 0], [3, 1, 1.4, 1], [1, 0, 1, 0], 0.05
    ),
    Curve(
        "Dose response",
        _dose,
        np.linspace(-4, 4, 24),
        [0, 0.8, -1, 1],
        [0.2, 1.2, 1, 2],
        [0, 1, 0, 1],
        0.02,
    ),
    Curve(
        "Ringing",
        _ringing,
        np.linspace(0, 6, 100),
        [1, 0.2, 2.8, -0.4, -0.2],
        [2, 0.6, 3.2, 0.4, 0.2],
        [1, 0.3, 3, 0, 0],
        0.05,
    ),
    Curve("Saturation", _saturation, np.geomspace(0.1, 30, 16), [50, 1], [150, 5], [80, 2], 2),
)

# The problem by which Gpufit is known: a Gaussian on 5×5 pixels, in float32.
SPOT = Curve(
    "Gaussian on 5×5 pixels",
    _spot,
    np.indices((5, 5), float).reshape(2, -1),
    [400, 1.5, 1.5, 0.8, 8],
    [600, 2.5, 2.5, 1.2, 12],
    [500, 2, 2, 1, 10],
    5,
)
