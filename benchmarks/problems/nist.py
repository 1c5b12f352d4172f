"""NIST's nonlinear regression sets (StRD), read from a folder of their `.dat` files."""

import dataclasses
import re
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import arctan, cos, exp, pi, polyval, sin

Model = Callable[[Array, Array], Array]


def _saturation(b: Array, x: Array) -> Array:
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: Array, x: Array) -> Array:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b: Array, x: Array) -> Array:
    peaks = [b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5)]
    return b[0] * exp(-b[1] * x) + peaks[0] + peaks[1]


def _lanczos(b: Array, x: Array) -> Array:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _rational(b: Array, x: Array) -> Array:
    split = len(b) // 2 + 1
    return polyval(b[:split][::-1], x) / (1 + x * polyval(b[split:][::-1], x))


def _enso(b: Array, x: Array) -> Array:
    def cycle(period: Array | int, k: int) -> Array:
        return b[k] * cos(2 * pi * x / period) + b[k + 1] * sin(2 * pi * x / period)

    return b[0] + cycle(12, 1) + cycle(b[3], 4) + cycle(b[6], 7)


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    """One data set, with its two starts and its certified parameters."""

    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray

    def loss(self, b: Array) -> Array:
        x, y = (jnp.asarray(data, b.dtype) for data in (self.x, self.y))
        return jnp.sum((MODELS[self.name](b, x) - y) ** 2)

    def is_solved(self, b: np.ndarray, digits: int = 4) -> bool:
        return bool(np.all(np.abs(b - self.certified) <= 10.0**-digits * np.abs(self.certified)))


def load(folder: Path, name: str) -> Regression:
    lines = (folder / f"{name}.dat").read_text().splitlines()
    header, body = lines[:60], lines[60:]
    table = np.loadtxt([line.split("=")[1] for line in header if re.match(r"\s*b\d+ *=", line)])
    data = np.loadtxt(body)
    y = np.log(data[:, 0]) if name == "Nelson" else data[:, 0]
    return Regression(name, data[:, 1:].squeeze(), y, table[:, :2].T, table[:, 2])
