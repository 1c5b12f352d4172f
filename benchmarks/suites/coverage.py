"""How often the 95% intervals of `curve_fit` hold the truth, on simulated data."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax import Array
from tqdm import tqdm

import jqn
from benchmarks.report import Run, Table

TIMES = np.linspace(0, 4, 50)
LOSSES = "soft_l1", "huber", "cauchy", "arctan"


class Case(NamedTuple):
    """A decay of height 200, with normal noise or as counts."""

    name: str
    options: dict[str, Any]
    noise: float = 10
    outliers: float = 0  # the fraction of points with ten times the noise
    unit: float = 1  # of the rate
    is_regular: bool = True  # False where the cost has many minima close to the best


CASES = [
    Case("a fixed parameter", {"fixed": {"level": 5}}),
    Case("points of zero weight", {"sigma": np.where(np.arange(50) % 5 == 2, np.inf, 1)}),
    Case("a rate of 1e-19", {}, unit=1e-19),
    Case("counts", {"likelihood": "poisson"}),
    *(
        Case(f"{loss}, 10% outliers", {"loss": loss, "f_scale": 20}, outliers=0.1)
        for loss in LOSSES
    ),
    *(
        Case(f"{loss}, noise of 10·f_scale", {"loss": loss}, is_regular=loss in LOSSES[:2])
        for loss in LOSSES
    ),
]


def decay(t: Array, height: Array, rate: Array, level: Array) -> Array:
    return height * jnp.exp(-rate * t) + level


def fraction_held(case: Case, dtype: str, count: int) -> float:
    """Over the free parameters of `count` fits. One that fails holds nothing."""
    rng, units = np.random.default_rng(0), np.array([1, case.unit, 1])
    clean = np.tile(200 * np.exp(-1.3 * TIMES) + 5, (count, 1))
    noise = case.noise * np.where(rng.random(clean.shape) < case.outliers, 10, 1)
    counts = "likelihood" in case.options
    data = rng.poisson(clean) if counts else rng.normal(clean, noise)
    p0 = (np.array([180, 1.1, 8]) * units).astype(dtype)
    fit = jqn.curve_fit(decay, TIMES / case.unit, data, p0, batched=True, **case.options)
    quantile = 1.96 if counts else scipy.stats.t.ppf(0.975, fit.dof)[:, None]
    errors = np.asarray(fit.stderr, float)
    held = np.abs(np.asarray(fit.x, float) - np.array([200, 1.3, 5]) * units) <= quantile * errors
    free = 3 - len(case.options.get("fixed", ()))
    return float(np.mean((held & np.asarray(fit.success)[:, None])[:, :free]))


def measure(run: Run) -> list[Table]:
    cases, count = (CASES[:1], 200) if run.quick else (CASES, 4000)
    rows = [[c.name, f"{fraction_held(c, run.dtype, count):.1%}"] for c in tqdm(cases, "coverage")]
    return [Table("95% intervals that hold the truth", ["Case", "Held"], rows)]
