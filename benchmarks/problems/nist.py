"""NIST's nonlinear regression sets (StRD), from a folder of their files or from NIST."""

import dataclasses
import http.client
import os
import re
import urllib.request
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import arctan, cos, exp, pi, polyval, sin

from benchmarks.report import Unavailable

SOURCE = "https://www.itl.nist.gov/div898/strd/nls/data/LINKS/DATA"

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
    errors: np.ndarray  # the certified standard errors

    def loss(self, b: Array) -> Array:
        x, y = (jnp.asarray(data, b.dtype) for data in (self.x, self.y))
        return jnp.sum((MODELS[self.name](b, x) - y) ** 2)

    def with_moved_starts(self, share: float) -> np.ndarray:
        """The two starts, and three copies of them with each entry moved by up to `share`."""
        moves = np.random.default_rng(0).uniform(1 - share, 1 + share, (3, *self.starts.shape))
        return np.vstack([self.starts, *(moves * self.starts)])

    def is_solved(self, b: np.ndarray, digits: int = 4) -> bool:
        return bool(np.all(np.abs(b - self.certified) <= 10.0**-digits * np.abs(self.certified)))


def load(folder: Path, name: str) -> Regression:
    return _parse(name, (folder / f"{name}.dat").read_text())


def load_all(
    folder: Path, names: list[str] | None = None, source: str = SOURCE
) -> list[Regression]:
    """From `folder`. A file that it lacks is fetched from `source`, once, into the user's cache."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jqn" / "nist"
    found = []
    for name in names or MODELS:
        holder = next((v for v in (folder, cache) if (v / f"{name}.dat").exists()), None)
        found.append(_fetch(name, source, cache) if holder is None else load(holder, name))
    return found


def _fetch(name: str, source: str, cache: Path) -> Regression:
    address = f"{source}/{name}.dat"
    try:
        with urllib.request.urlopen(address, timeout=30) as reply:
            text = reply.read().decode("ascii").replace("\r\n", "\n")
        # Parsed first, so that an error page never reaches the cache.
        data = _parse(name, text)
        cache.mkdir(parents=True, exist_ok=True)
        partial = cache / f"{name}.{os.getpid()}"
        partial.write_text(text)
        partial.replace(cache / f"{name}.dat")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise Unavailable(
            f"{name}.dat could not be fetched from {address} ({error}). Download NIST's StRD "
            "nonlinear regression files, and name their folder with --data."
        ) from error
    return data


def _parse(name: str, text: str) -> Regression:
    lines = text.splitlines()
    parameters = [line.split("=")[1] for line in lines[:60] if re.match(r"\s*b\d+ *=", line)]
    if not parameters or len(lines) <= 60:
        raise ValueError("it is not a StRD file")
    table, data = np.loadtxt(parameters), np.loadtxt(lines[60:])
    y = np.log(data[:, 0]) if name == "Nelson" else data[:, 0]
    return Regression(name, data[:, 1:].squeeze(), y, table[:, :2].T, table[:, 2], table[:, 3])
