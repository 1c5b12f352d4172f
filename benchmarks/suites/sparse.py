"""`l1=`, beside scikit-learn and jaxopt's accelerated proximal gradient."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import jqn
from benchmarks.measuring.calibration import GAIN_GOAL, TOLERANCES
from benchmarks.measuring.timing import race
from benchmarks.problems.sparse import Regression, problems
from benchmarks.report import Run, Table


def measure(run: Run) -> list[Table]:
    run.require_one_device()
    rows = [
        _row(problem, run) for problem in tqdm(problems()[: 1 if run.quick else None], "sparse")
    ]
    columns = ["Problem, unknowns", "Nonzero", "Differences in support", "Excess in f"]
    columns += ["jqn at its defaults, ms", "jqn, ms", "scikit-learn, ms", "jaxopt, ms"]
    return [Table("L1 penalties, by L-BFGS", columns, rows)]


def _row(exact: Regression, run: Run) -> list[Any]:
    """Each solver gets the loosest tolerance that brings f within the goal of its minimum."""
    import jaxopt  # Here, since it warns on import that it is no longer maintained.

    reference = exact.by_scikit_learn(1e-10)
    least = exact.value(reference)
    problem = exact._replace(X=exact.X.astype(run.dtype), y=exact.y.astype(run.dtype))
    X, y = jax.device_put((problem.X, problem.y))

    def loss(w: Any, X: Any, y: Any) -> Any:
        return problem._replace(X=X, y=y).loss(w)

    @jax.jit
    def ours(X: Any, y: Any, tol: Any = None) -> Any:
        options: Any = {"l1": problem.weight, "method": "lbfgs", "gtol": tol}
        return jqn.minimize(loss, problem.start, (X, y), **options).x

    @jax.jit
    def proximal(X: Any, y: Any, tol: Any) -> Any:
        solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, maxiter=10**4, tol=tol)
        return solver.run(problem.start, problem.weight, X, y).params

    def loosest(solve: Callable[[float], Any]) -> Callable[[], Any]:
        goal = least * (1 + GAIN_GOAL[run.dtype])
        tol = next((tol for tol in TOLERANCES if exact.value(solve(tol)) <= goal), TOLERANCES[-1])
        return functools.partial(solve, tol)

    calls: dict[str, Any] = {
        "defaults": functools.partial(ours, X, y),
        "jqn": loosest(functools.partial(ours, X, y)),
        "scikit-learn": loosest(problem.by_scikit_learn),
        "jaxopt": loosest(functools.partial(proximal, X, y)),
    }
    found = np.asarray(ours(X, y), float)
    differences = np.sum((found != 0) != (reference != 0))
    excess = f"{exact.value(found) / least - 1:.0e}"
    times = (1e3 * taken for taken in race(calls, run.quick).values())
    return [exact.name, int(np.sum(reference != 0)), int(differences), excess, *times]
