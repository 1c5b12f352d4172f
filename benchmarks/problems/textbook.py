"""Twenty models that courses on curve fitting use, with the parameters and ranges of such data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Model(NamedTuple):
    """`curve(xp, x, *params)`, where `xp` is NumPy or `jax.numpy`."""

    curve: Callable[..., Any]
    x: np.ndarray
    truth: tuple[float, ...]

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Parameters within a factor of 1.5 of `truth`, and their data with 3% of noise."""
        params = self.truth * 1.5 ** rng.uniform(-1, 1, (count, len(self.truth)))
        y = self.curve(np, self.x, *params.T[..., None])
        return params, y + 0.03 * y.std(axis=1, keepdims=True) * rng.normal(size=y.shape)


def _from(first: float, last: float) -> np.ndarray:
    return np.linspace(first, last, 40)


MODELS = {
    "Michaelis–Menten": Model(
        lambda xp, x, a, k: a * x / (k + x), np.geomspace(0.02, 1.1, 12), (210, 0.065)
    ),
    "Langmuir": Model(lambda xp, x, a, k: a * k * x / (1 + k * x), _from(0.5, 60), (45, 0.15)),
    "Substrate inhibition": Model(
        lambda xp, x, a, k, i: a * x / (k + x + x**2 / i), _from(0.1, 20), (30, 1.5, 8)
    ),
    "Hill": Model(
        lambda xp, x, a, k, n: a / (1 + (k / x) ** n), np.geomspace(0.1, 100, 40), (90, 5, 1.6)
    ),
    "Decay": Model(lambda xp, x, a, k, c: a * xp.exp(-k * x) + c, _from(0, 10), (250, 0.6, 20)),
    "Growth": Model(lambda xp, x, a, k: a * xp.exp(k * x), _from(0, 10), (12, 0.3)),
    "Charging": Model(lambda xp, x, a, tau: a * (1 - xp.exp(-x / tau)), _from(0, 20), (9, 4)),
    "Stretched decay": Model(
        lambda xp, x, a, tau, b: a * xp.exp(-((x / tau) ** b)), _from(0.1, 15), (5, 3, 0.7)
    ),
    "Absorption": Model(
        lambda xp, x, a, k, m: a * x**m * xp.exp(-k * x), _from(0.2, 20), (14, 0.4, 1.5)
    ),
    "Power law": Model(lambda xp, x, a, b: a * x**b, _from(1, 100), (3.5, 0.75)),
    "Logistic": Model(
        lambda xp, x, a, k, m: a / (1 + xp.exp(-k * (x - m))), _from(0, 12), (80, 1.2, 5)
    ),
    "Gompertz": Model(
        lambda xp, x, a, b, k: a * xp.exp(-b * xp.exp(-k * x)), _from(0, 15), (60, 4, 0.45)
    ),
    "Von Bertalanffy": Model(
        lambda xp, x, a, k, t: a * (1 - xp.exp(-k * (x - t))), _from(1, 14), (70, 0.25, -0.5)
    ),
    "Gaussian": Model(
        lambda xp, x, a, m, s: a * xp.exp(-(((x - m) / s) ** 2) / 2), _from(-2, 8), (25, 2.5, 1.2)
    ),
    "Lorentzian": Model(
        lambda xp, x, a, m, w: a / (1 + ((x - m) / w) ** 2), _from(-2, 8), (12, 2.5, 0.8)
    ),
    "Damped cosine": Model(
        lambda xp, x, a, k, w: a * xp.exp(-k * x) * xp.cos(w * x), _from(0, 8), (4, 0.4, 2)
    ),
    "Arrhenius": Model(lambda xp, x, a, e: a * xp.exp(-e / x), _from(1, 5), (400, 6)),
    "Ricker": Model(lambda xp, x, a, b: a * x * xp.exp(-b * x), _from(0.5, 30), (6, 0.12)),
    "Curie–Weiss": Model(lambda xp, x, c, t: c / (x - t), _from(5, 100), (40, -8)),
    "Resonance": Model(
        lambda xp, x, a, w, g: a / xp.sqrt((w**2 - x**2) ** 2 + (g * x) ** 2),
        _from(0.2, 5),
        (10, 2, 0.5),
    ),
}
