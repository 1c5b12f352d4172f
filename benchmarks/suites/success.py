"""Is `success` true? Everyday fits and NIST's regressions, judged in float64."""

import collections
import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import jqn
from benchmarks.measuring.minima import polisher
from benchmarks.problems import everyday, further, harder, midsize, nist
from benchmarks.problems.everyday import Family
from benchmarks.report import Run, Table
from benchmarks.solvers.peers import scipy_result, scipy_solve

# Of log-likelihood: a third of a standard error.
GAP = 0.05
DATA_SETS = 40
COLUMNS = ["True successes", "False successes", "Admitted failures", "Evaluations"]
GROUPS = (
    ("Everyday fits", everyday.FAMILIES),
    ("Harder fits", harder.FAMILIES),
    ("Further fits", further.FAMILIES),
    ("Fits of 13 to 64 unknowns", midsize.FAMILIES),
)


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    config: Any = jax.config
    before = config.jax_enable_x64
    if not before:
        # While a trace lives, JAX reuses its 32-bit copies of the NumPy arrays that it closed over.
        jax.clear_caches()
    config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        config.update("jax_enable_x64", before)


def measure(run: Run) -> list[Table]:
    run.require_one_device()
    tables = []
    for title, families in [("Everyday fits", everyday.FAMILIES[:2])] if run.quick else GROUPS:
        tables += _group(title, families, run)
    return tables if run.quick or run.dtype == "float64" else [*tables, _nist_in_float32(run)]


def _group(title: str, families: Any, run: Run) -> list[Table]:
    scores, rows = collections.defaultdict(list), []
    for make in tqdm(families, desc="success"):
        found = _score(make(np.random.default_rng(1), 4 if run.quick else DATA_SETS), run.dtype)
        rows.append([make.__name__, *(f"{s[0]:.0f} / {s[1]:.0f}" for s in found.values())])
        for name, score in found.items():
            scores[name].append(score)
    summary = [
        [
            name,
            *(f"{v / np.sum(np.array(s)[:, :3]):.1%}" for v in np.sum(s, axis=0)[:3]),
            np.exp(np.mean(np.log(s, where=np.array(s) > 0, out=np.zeros_like(s))[:, 3])),
        ]
        for name, s in scores.items()
    ]
    return [
        Table(title, ["Solver", *COLUMNS], summary),
        Table(f"{title}: true / false successes", ["Family", *scores], rows),
    ]


def _tally(success: Any, good: Any, nfev: Any) -> list[float]:
    success, good = np.asarray(success), np.asarray(good)
    return [np.sum(success & good), np.sum(success & ~good), np.sum(~success), np.mean(nfev)]


def _score(family: Family, dtype: str) -> dict[str, list[float]]:
    data = tuple(array.astype(dtype) for array in family.data)
    starts = np.tile(np.array(family.start, dtype), (len(data[0]), 1))
    lower = None if family.lower is None else np.array(family.lower, float)
    upper = np.inf if family.upper is None else np.array(family.upper, float)
    ends: dict[str, Any] = {}
    for method in ("bfgs", "lbfgs"):
        bounds = None if lower is None else jqn.Bounds(lower, upper)
        runs = jqn.minimize_batch(
            family.loss, starts, data, args_axes=0, method=method, bounds=bounds
        )
        ends[f"jqn {method}"] = runs.x, runs.success, runs.nfev
    compiled = jax.jit(jax.value_and_grad(family.loss))
    # SciPy's BFGS takes no bounds, so a bounded family has its L-BFGS-B in both rows.
    unbounded = (np.full(starts.shape[1], -np.inf), np.inf)
    for name, free in (("SciPy BFGS", None), ("SciPy L-BFGS-B", unbounded)):
        sides = free if lower is None else (lower, upper)
        fits = [scipy_result(compiled, starts[0], sides, row) for row in zip(*data, strict=True)]
        ends[name] = tuple(np.array([fit[key] for fit in fits]) for key in ("x", "success", "nfev"))

    with _in_float64():
        wide, polish = (
            tuple(array.astype(float) for array in data),
            polisher(family.loss, family.unit),
        )
        truth = np.array(family.truth, float)
        least = np.array([polish(truth, row, lower, upper) for row in zip(*wide, strict=True)])
        value_at = jax.jit(jax.vmap(family.loss))
        return {
            name: _tally(
                success, value_at(np.asarray(x, float), *wide) <= least + GAP * family.unit, nfev
            )
            for name, (x, success, nfev) in ends.items()
        }


def _nist_in_float32(run: Run) -> Table:
    """A success is false if SciPy, in float64, lowers f by over 1% and 100 times its error."""
    success, good, nfev = [], [], []
    for data in tqdm(nist.load_all(run.data), desc="float32"):
        runs = jqn.minimize_batch(data.loss, data.with_moved_starts(0.05).astype(np.float32))
        success += runs.success.tolist()
        nfev += runs.nfev.tolist()
        with _in_float64():
            compiled = jax.jit(jax.value_and_grad(data.loss))
            for x, narrow in zip(np.asarray(runs.x, float), runs.fun.tolist(), strict=True):
                value = float(compiled(x)[0])
                fall = value - float(compiled(scipy_solve(compiled, x, gtol=1e-14))[0])
                good.append(not fall > max(0.01 * value, 100 * abs(value - narrow)))
    title = f"NIST in float32, {len(good)} runs"
    return Table(title, ["Solver", *COLUMNS], [["jqn bfgs", *_tally(success, good, nfev)]])
