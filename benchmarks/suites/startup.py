"""The wait for a new objective's first answer, beside optimistix's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

import jqn
from benchmarks.measuring.timing import compile_seconds, empty_caches, seconds
from benchmarks.problems.functions import Workload, speed_workloads
from benchmarks.report import Run, Table, with_means
from benchmarks.solvers.peers import PEER_MAXITER, optimistix_bfgs


def measure(run: Run) -> list[Table]:
    workloads = speed_workloads()[: 1 if run.quick else None]
    found = [_times(workload, run) for workload in tqdm(workloads, desc="startup")]
    ways = ("plain", "under jit", "under vmap")
    ratios = [f"{way}: {part}" for way in ways for part in ("jqn", "optimistix", "ratio")]
    parts = [
        f"{name}: {part}"
        for name in ("jqn", "optimistix")
        for part in ("trace", "lower", "compile")
    ]
    return [
        Table(
            "Seconds to a first answer",
            ["Workload", *ratios],
            with_means([row for row, _ in found]),
        ),
        Table(
            "The parts of that, under jit",
            ["Workload", *parts],
            with_means([row for _, row in found]),
        ),
    ]


def _times(workload: Workload, run: Run) -> tuple[list[Any], list[Any]]:
    starts = jnp.asarray(workload.starts, run.dtype)
    x0 = starts[0]

    def ours(x0: Array) -> Array:
        return jqn.minimize(workload.fun, x0).x

    def theirs(x0: Array) -> Array:
        return optimistix_bfgs(workload.fun, x0, 1e-8, PEER_MAXITER)

    def plain(solve: Callable[[Array], Array]) -> list[float]:
        empty_caches()
        return [seconds(lambda: solve(x0))]

    row: list[Any] = [workload.name]
    parts = []
    for way in (
        plain,
        lambda f: compile_seconds(f, x0),
        lambda f: compile_seconds(jax.vmap(f), starts),
    ):
        turns = [[way(ours), way(theirs)] for _ in range(1 if run.quick else 2)]
        parts.append(np.min(turns, axis=0))
        mine, peer = parts[-1].sum(axis=1)
        row += [mine, peer, mine / peer]
    return row, [workload.name, *parts[1].ravel()]
