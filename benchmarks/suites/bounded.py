"""Bounds: CUTEst's bounded problems, and a batch of bounded fits, beside SciPy's L-BFGS-B."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

import jqn
from benchmarks.measuring import scores
from benchmarks.measuring.timing import race
from benchmarks.problems.functions import peak
from benchmarks.report import Run, Table
from benchmarks.solvers import oracle
from benchmarks.solvers.peers import scipy_solve
from benchmarks.suites import cutest
from benchmarks.suites.speed import GRADIENT_GOAL

SOLVERS = (oracle.OURS, "jqn lbfgs", oracle.SCIPY)


def measure(run: Run) -> list[Table]:
    fits = _fits(run)
    if run.quick or run.dtype != "float64" or len(run.devices) > 1:
        return [fits]
    entries = cutest.catalogue(run).bounded_minimisation_problems
    small = [entry for entry in entries if entry.num_variables() <= 100]
    return [
        fits,
        *scores.tables("Bounded CUTEst", {e.name: _costs(e) for e in tqdm(small, desc="bounded")}),
    ]


def _costs(entry: Any) -> dict[str, int | None]:
    """Scored like the unconstrained set, against the lowest value that any solver here finds."""
    problem, x0 = cutest.as_problem(entry)
    bounds = tuple(np.asarray(side, float) for side in entry.bounds)
    x0 = np.clip(x0, *bounds)
    seen = {s: oracle.solve(s, problem, x0, bounds, budget=cutest.BUDGET)[1] for s in SOLVERS}
    best = min(np.min(values[np.isfinite(values)]) for values in seen.values())
    target = best + 1e-6 * max(abs(best), min(1, seen[oracle.SCIPY][0] - best))
    return {solver: oracle.evaluations_to(target, values) for solver, values in seen.items()}


def _fits(run: Run) -> Table:
    """Peaks on a level of 0 or more, one data set each. About half end on a bound."""
    count, rng, goal = 20 if run.quick else 1000, np.random.default_rng(0), GRADIENT_GOAL[run.dtype]
    truth = rng.uniform([1, -1, 0.5, -0.2], [3, 1, 1.5, 0.2], (count, 4))
    data = np.asarray(
        jax.vmap(peak)(jnp.asarray(truth)) + 0.05 * rng.normal(size=(count, 64)), run.dtype
    )
    lower, upper = np.array([0, -2, 0.1, 0]), np.array([5, 2, 3, 1])
    starts = np.tile(np.array([1, 0, 1, 0.5], run.dtype), (count, 1))

    def loss(p: Array, y: Array) -> Array:
        return jnp.sum((peak(p) - y) ** 2)

    box, compiled = jqn.Bounds(lower, upper), jax.jit(jax.value_and_grad(loss))
    batch = jax.jit(
        lambda x0s, ys: jqn.minimize_batch(loss, x0s, ys, args_axes=0, bounds=box, gtol=goal).x
    )
    calls = {
        "jqn batch": lambda: batch(starts, data),
        "SciPy L-BFGS-B loop": lambda: np.array(
            [
                scipy_solve(compiled, x0, (lower, upper), (y,), gtol=goal, ftol=0)
                for x0, y in zip(starts, data, strict=True)
            ]
        ),
    }
    taken, rows = race(calls, run.quick), []
    for name, call in calls.items():
        x = np.asarray(call())
        projected = np.clip(x - jax.vmap(jax.grad(loss))(x, data), lower, upper) - x
        solved = f"{np.mean(np.max(np.abs(projected), axis=1) <= goal):.1%}"
        rows.append([name, solved, 1e3 * taken[name], taken["SciPy L-BFGS-B loop"] / taken[name]])
    return Table(
        f"{count} bounded fits", ["Solver", "Solved", "Milliseconds", "Times as fast"], rows
    )
