"""One solve after another inside `jit`, as in a control loop: jqn beside optimistix."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

import jqn
from benchmarks.problems import applications, unseen
from benchmarks.problems.applications import Application
from benchmarks.report import Run, Table, with_means
from benchmarks.solvers.peers import PEER_MAXITER, optimistix_bfgs
from benchmarks.suites.applications import compare

SOLVES = 200


def measure(run: Run) -> list[Table]:
    run.require_one_device()
    makers = (*unseen.MAKERS, *applications.MAKERS)[: 1 if run.quick else None]
    rows = [
        _row(make(np.random.default_rng(0)).cast(run.dtype, 8 if run.quick else SOLVES), run)
        for make in tqdm(makers, desc="lone")
    ]
    columns = ["Application", "jqn, µs", "optimistix, µs", "Times as fast", "At its defaults"]
    return [Table("One solve after another, to a tolerance", columns, with_means(rows))]


def _row(app: Application, run: Run) -> list[Any]:
    def in_turn(solve: Callable[[Any, Array, Any], Array]) -> Callable[[Any], Array]:
        def loop(starts: Array, data: Any, tol: Any) -> Array:
            return jax.lax.map(
                lambda v: solve(lambda x: app.fun(x, v[1]), v[0], tol), (starts, data)
            )

        return functools.partial(jax.jit(loop), app.starts, app.data)

    ours = in_turn(lambda fun, x0, tol: jqn.minimize(fun, x0, gtol=tol).x)
    theirs = in_turn(functools.partial(optimistix_bfgs, maxiter=PEER_MAXITER))
    _, taken = compare({"ours": ours, "theirs": theirs}, {"defaults": lambda: ours(None)}, app, run)
    mine, peer, defaults = (1e6 * v / len(app.starts) for v in taken.values())
    return [app.name, mine, peer, peer / mine, peer / defaults]
