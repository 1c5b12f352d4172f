"""One iteration of a dense method on thousands of unknowns, beside one copy of its H."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jqn
from benchmarks.measuring.timing import race
from benchmarks.report import Run, Table

# Two runs of these lengths differ by iterations alone.
FEW, MANY = 5, 25


def measure(run: Run) -> list[Table]:
    sizes = (200,) if run.quick else (2000, 5000)
    rows = [_row(method, n, run) for n in sizes for method in ("bfgs", "ssbroyden")]
    columns = ["Method", "Unknowns", "An iteration, ms", "A copy of H, ms", "Times as long"]
    return [Table("With an objective that costs next to nothing", columns, rows)]


def _row(method: str, n: int, run: Run) -> list[Any]:
    weights, x0 = np.geomspace(1, 1e4, n, dtype=run.dtype), jnp.zeros(n, run.dtype)

    @jax.jit
    def solve(x0: Array, maxiter: int) -> Array:
        return jqn.minimize(
            lambda x: weights @ jnp.cosh(x - 1), x0, method=method, maxiter=maxiter
        ).x

    source, target = np.ones((2, n, n), run.dtype)
    calls: dict[str, Any] = {str(k): functools.partial(solve, x0, k) for k in (FEW, MANY)}
    few, many, copy = race({**calls, "copy": lambda: np.copyto(target, source)}, run.quick).values()
    iteration = (many - few) / (MANY - FEW)
    return [method, n, 1e3 * iteration, 1e3 * copy, iteration / copy]
