"""Least squares with many unknowns, beside SciPy's `least_squares` with a compiled Jacobian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from numpy.random import Generator

import jqn
from benchmarks.measuring.timing import race
from benchmarks.report import Run, Table


def measure(run: Run) -> list[Table]:
    run.require_one_device()
    cases = [(_regression, 60), (_regression, 150), (_regression, 500), (_peaks, 60), (_peaks, 150)]
    rows = [_row(make, n, run) for make, n in ([(_regression, 6)] if run.quick else cases)]
    columns = ["Model", "Unknowns", "jqn, ms", "SciPy, ms", "Times as fast", "Cost over SciPy's"]
    return [Table("Eight points for each unknown, each solver at its defaults", columns, rows)]


def _regression(n: int, rng: Generator, dtype: str) -> tuple[Callable[[Array], Array], np.ndarray]:
    """A saturating response, whose Jacobian is cheap beside its factorisation."""
    design = (rng.normal(size=(8 * n, n)) / n**0.5).astype(dtype)
    return lambda p: jnp.tanh(design @ p), rng.normal(size=n)


def _peaks(n: int, rng: Generator, dtype: str) -> tuple[Callable[[Array], Array], np.ndarray]:
    """Lorentzian peaks, whose Jacobian takes most of the time."""
    count = n // 3
    t = np.linspace(-1, count, 8 * n, dtype=dtype)

    def spectrum(p: Array) -> Array:
        heights, centres, widths = p.reshape(3, count)
        return (1 / (1 + ((t[:, None] - centres) / widths) ** 2)) @ heights

    return spectrum, np.r_[rng.uniform(1, 2, count), np.arange(count), np.full(count, 0.25)]


def _row(make: Callable[..., Any], n: int, run: Run) -> list[Any]:
    rng = np.random.default_rng(0)
    model, truth = make(n, rng, run.dtype)
    residuals = jax.jit(lambda p, y: model(p) - y)
    y = np.asarray(residuals(truth, 0.02 * rng.normal(size=8 * n)), run.dtype)
    x0 = (truth + 0.05 * rng.normal(size=n)).astype(run.dtype)
    jacobian = jax.jit(jax.jacfwd(residuals))
    calls = {
        "jqn": lambda: jqn.minimize(jqn.SumOfSquares(residuals), x0, y, method="lm").fun,
        "SciPy": lambda: scipy.optimize.least_squares(residuals, x0, jacobian, args=(y,)).cost,
    }
    ours, theirs = race(calls, run.quick).values()
    excess = float(calls["jqn"]() / calls["SciPy"]())
    return [make.__name__.strip("_"), n, 1e3 * ours, 1e3 * theirs, theirs / ours, excess]
