"""CUTEst's small constrained problems, beside SciPy's SLSQP. Both run at their defaults."""

import csv
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree
from tqdm import tqdm

import jqn
from benchmarks.measuring.timing import empty_caches
from benchmarks.report import Run, Table
from benchmarks.suites import cutest

TARGETS = Path(__file__).parents[1] / "problems" / "constrained_targets.csv"
FEASIBLE = 1e-6
# This objective is a Python loop over 235 points, and inside a solver it takes many minutes to
# compile. So jqn calls its compiled gradient on the host, as SLSQP does.
UNROLLED = "HS105"


class Outcome(NamedTuple):
    solved: bool
    falsely_feasible: bool
    evaluations: int


def measure(run: Run) -> list[Table]:
    run.require_one_device()
    rows = list(csv.DictReader(TARGETS.read_text().splitlines()))[: 2 if run.quick else None]
    entries = {type(e).__name__: e for e in cutest.catalogue(run).constrained_minimisation_problems}
    outcomes = np.array(
        [
            _outcomes(entries[r["problem"]], float(r["target_value"]))
            for r in tqdm(rows, "constrained")
        ]
    )
    table = []
    for name, found in (("published", outcomes[:, :1]), ("moved", outcomes[:, 1:])):
        solved, false, evaluations = np.moveaxis(found.reshape(-1, 2, 3), -1, 0)
        both = evaluations[solved.all(axis=1)]
        for k, solver in enumerate(("jqn", "SLSQP")):
            ratios = (
                np.exp(np.mean(np.log(both[:, k] / both[:, 1]))),
                both[:, k].sum() / both[:, 1].sum(),
            )
            table.append(
                [name, solver, f"{solved[:, k].sum()} of {len(solved)}", false[:, k].sum(), *ratios]
            )
    columns = ["Starts", "Solver", "Solved", "Infeasible successes"]
    columns += ["Evaluations against SLSQP, geometric mean", "The same, in total"]
    return [Table("Constrained CUTEst", columns, table)]


def _outcomes(entry: Any, target: float) -> list[list[Outcome]]:
    """Of jqn and of SLSQP, from the published start and from two that are moved by up to 30%."""
    empty_caches()
    x0 = np.asarray(entry.y0, float)
    lower, upper = (
        np.asarray(v, float) for v in entry.bounds or np.full((2, x0.size), [[-np.inf], [np.inf]])
    )

    def fun(x: Array) -> Array:
        return entry.objective(x, entry.args)

    def parts(x: Array) -> list[Array]:
        return [ravel_pytree(part)[0] * 1.0 for part in entry.constraint(x)]

    equalities, inequalities = (part.size for part in jax.eval_shape(parts, x0))
    sides = (
        np.zeros(equalities + inequalities),
        np.r_[np.zeros(equalities), np.full(inequalities, np.inf)],
    )
    values = jax.jit(lambda x: jnp.concatenate(parts(x)))
    jacobian, value_and_grad = jax.jit(jax.jacfwd(values)), jax.jit(jax.value_and_grad(fun))
    theirs = scipy.optimize.NonlinearConstraint(
        lambda x: np.array(values(x)), *sides, jac=lambda x: np.array(jacobian(x))
    )

    def judge(found: Any) -> Outcome:
        x, c = np.asarray(found.x), np.asarray(values(found.x))
        feasible = np.max(np.r_[sides[0] - c, c - sides[1], lower - x, x - upper]) <= FEASIBLE
        success = bool(found.success)
        return Outcome(
            success and feasible and found.fun <= target, success and not feasible, int(found.nfev)
        )

    def on_host(x: Any) -> tuple[np.ndarray, ...]:
        return tuple(map(np.array, value_and_grad(np.asarray(x))))

    def by_callback(x: Array) -> tuple[Array, Array]:
        return jax.pure_callback(on_host, (x[0], x), x)

    def both(start: np.ndarray) -> list[Outcome]:
        bounds, unrolled = scipy.optimize.Bounds(lower, upper), type(entry).__name__ == UNROLLED
        ours = jqn.minimize(
            by_callback if unrolled else fun,
            start,
            value_and_grad=unrolled,
            bounds=bounds,
            constraints=jqn.Constraint(values, *sides),
        )
        with warnings.catch_warnings(action="ignore"):
            peer = scipy.optimize.minimize(
                on_host,
                start,
                jac=True,
                method="SLSQP",
                bounds=bounds,
                constraints=theirs,
            )
        return [judge(ours), judge(peer)]

    rngs = map(np.random.default_rng, (11, 12))
    moved = [x0 * rng.uniform(0.7, 1.3, x0.size) + 0.1 * rng.normal(size=x0.size) for rng in rngs]
    return [both(start) for start in (x0, *moved)]
