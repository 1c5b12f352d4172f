"""Unconstrained CUTEst problems. One is solved once an evaluation reaches its target value."""

import csv
from typing import Any

import numpy as np
from tqdm import tqdm

from benchmarks.measuring import scores
from benchmarks.report import Run, Table, Unavailable
from benchmarks.solvers import oracle

BUDGET = 2000


def catalogue(run: Run) -> Any:
    """`sif2jax`, which takes a minute to import and switches on float64 for the process."""
    if run.dtype != "float64":
        raise Unavailable("sif2jax works in float64 alone. Use --dtype float64.")
    import sif2jax

    return sif2jax


def as_problem(entry: Any) -> tuple[oracle.Problem, np.ndarray]:
    return oracle.Problem(lambda x: entry.objective(x, entry.args)), np.asarray(entry.y0, float)


def measure(run: Run) -> list[Table]:
    run.require_one_device()
    if not run.targets.exists():
        raise Unavailable(
            f"{run.targets} is missing. With --targets, name a CSV file that has the columns "
            "problem and target_value."
        )
    rows = list(csv.DictReader(run.targets.read_text().splitlines()))[: 4 if run.quick else None]
    entries = {entry.name: entry for entry in catalogue(run).unconstrained_minimisation_problems}
    costs, moved = {}, {}
    for row in tqdm(rows, desc="cutest"):
        name, target = row["problem"], float(row["target_value"])
        problem, x0 = as_problem(entries[name])
        costs[name] = {s: _cost(s, problem, x0, target) for s in oracle.solver_names(run.quick)}
        for seed in scores.MOVED_SEEDS:
            moved[f"{name} {seed}"] = {
                solver: _cost(solver, problem, oracle.moved(x0, seed), target)
                for solver in (oracle.OURS, oracle.SCIPY)
            }
    return scores.tables("CUTEst", costs, moved)


def _cost(solver: str, problem: oracle.Problem, x0: np.ndarray, target: float) -> int | None:
    _, values = oracle.solve(solver, problem, x0, target=target, budget=BUDGET)
    return oracle.evaluations_to(target, values)
