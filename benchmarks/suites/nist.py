"""NIST's 54 regressions. A run is solved when every parameter has four correct digits."""

import numpy as np
from tqdm import tqdm

from benchmarks.measuring import scores
from benchmarks.problems import nist as nist_data
from benchmarks.report import Run, Table
from benchmarks.solvers import oracle


def measure(run: Run) -> list[Table]:
    run.require_one_device()
    solvers = [*oracle.solver_names(run.quick), oracle.SCIPY_DEFAULT]
    costs, moved = {}, {}
    for data in tqdm(nist_data.load_all(run.data, ["Misra1a"] if run.quick else None), desc="nist"):
        name = data.name
        problem = oracle.Problem(data.loss)
        for k, x0 in enumerate(data.starts.astype(run.dtype), 1):
            costs[f"{name} {k}"] = {solver: _cost(solver, problem, data, x0) for solver in solvers}
            for seed in scores.MOVED_SEEDS:
                moved[f"{name} {k} {seed}"] = {
                    solver: _cost(solver, problem, data, oracle.moved(x0, seed))
                    for solver in (oracle.OURS, oracle.SCIPY)
                }
    return scores.tables("NIST", costs, moved)


def _cost(
    solver: str, problem: oracle.Problem, data: nist_data.Regression, x0: np.ndarray
) -> int | None:
    x, values = oracle.solve(solver, problem, x0, budget=5000)
    return len(values) if data.is_solved(x) else None
