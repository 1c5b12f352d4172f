"""Thousands of starts on test functions: jqn beside its peers, at equal accuracy."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from tqdm import tqdm

import jqn
from benchmarks.measuring.calibration import Setting, calibrate, pacemaker
from benchmarks.measuring.timing import race
from benchmarks.problems.functions import Workload, speed_workloads
from benchmarks.report import Run, Table, with_means
from benchmarks.solvers.peers import JAX_PEERS, PEER_MAXITER, scipy_solve

GRADIENT_GOAL = {"float64": 1e-5, "float32": 1e-2}
# As multiples of the goal, loosest first.
LADDER = (1000, 100, 10, 3, 1, 0.3, 0.1, 1e-2, 1e-3, 1e-4, 1e-5)
# SciPy's loop is linear in the starts, so it runs this many and its time is scaled.
SCIPY_STARTS = 32
SCIPY = "SciPy BFGS loop"

Solve = Callable[[Array, float], Any]


def measure(run: Run) -> list[Table]:
    workloads = speed_workloads()
    if run.quick:
        workloads = [workloads[0]._replace(starts=workloads[0].starts[:128])]
    times, rates, gains = [], [], []
    for workload in tqdm(workloads, desc="speed"):
        starts = jnp.asarray(workload.starts, run.dtype)
        solvers = _solvers(workload, run)
        chosen = {
            name: _calibrate(solve, workload, starts, GRADIENT_GOAL[run.dtype])
            for name, solve in solvers.items()
        }
        calls = {
            name: functools.partial(solvers[name], starts, chosen[name][0]) for name in solvers
        }
        gradients, share = _gradients_alone(workload, starts, chosen["jqn batch"][0])
        taken = race({**calls, "gradients": gradients}, run.quick)
        if SCIPY in taken:
            taken[SCIPY] *= len(starts) / SCIPY_STARTS

        ours = [name for name in solvers if name.startswith("jqn")]
        pace = pacemaker({name: chosen[name] for name in solvers if name not in ours}, taken)
        label = f"{workload.name} ×{len(starts)}"
        times.append([label, *(1e3 * taken[name] for name in solvers)])
        rates.append([label, *map(str, chosen.values())])
        overhead = taken["jqn batch"] / (share * taken["gradients"])
        gains.append([label, pace, *(taken[pace] / taken[name] for name in ours), overhead])
    return [
        Table("Milliseconds for the batch", ["Workload", *solvers], times, "bars"),
        Table("Share solved, and the tolerance used", ["Workload", *solvers], rates),
        Table(
            "Times as fast as the fastest peer",
            ["Workload", "Fastest peer", *ours, "jqn batch / gradients alone"],
            with_means(gains),
        ),
    ]


def _solvers(workload: Workload, run: Run) -> dict[str, Solve]:
    fun = jax.jit(workload.fun)

    def over_starts(solve: Callable[[Array, Any], Array]) -> Solve:
        return jax.jit(jax.vmap(solve, in_axes=(0, None)))

    def batch(mesh: Mesh | None) -> Solve:
        return lambda x0s, tol: jqn.minimize_batch(fun, x0s, gtol=tol, mesh=mesh).x

    peers = {
        name: over_starts(functools.partial(peer, fun, maxiter=PEER_MAXITER))
        for name, peer in JAX_PEERS.items()
    }
    if len(run.devices) > 1:
        # The slow peers take most of the time, and one device shows them far behind.
        del peers["jax.scipy BFGS"]
        mesh = Mesh(np.array(run.devices), "starts")
        return {"jqn batch": batch(None), f"jqn mesh of {mesh.size}": batch(mesh), **peers}
    ours = over_starts(lambda x0, tol: jqn.minimize(fun, x0, gtol=tol).x)
    solvers = {"jqn vmap": ours, "jqn batch": batch(None), **peers}
    compiled = jax.jit(jax.value_and_grad(fun))
    solvers[SCIPY] = lambda x0s, tol: np.array(
        [scipy_solve(compiled, x0, gtol=tol) for x0 in np.asarray(x0s[:SCIPY_STARTS])]
    )
    return solvers


def _calibrate(solve: Solve, workload: Workload, starts: Array, goal: float) -> Setting:
    gradients = jax.jit(jax.vmap(jax.grad(workload.fun)))

    def rate_at(tol: float) -> float:
        return float(np.mean(np.max(np.abs(gradients(solve(starts, tol))), axis=1) <= goal))

    return calibrate(rate_at, (goal * factor for factor in LADDER), goal / 5)


def _gradients_alone(
    workload: Workload, starts: Array, tol: float
) -> tuple[Callable[[], Any], float]:
    """A call that only evaluates, fully vectorised, and jqn's evaluations as a multiple of its."""
    rounds, lanes = 100, starts[:256]

    def evaluate(x: Array, _: None) -> tuple[Array, Array]:
        values, grads = jax.vmap(jax.value_and_grad(workload.fun))(x)
        return x - 1e-12 * grads, values

    loop = jax.jit(lambda x: jax.lax.scan(evaluate, x, length=rounds))
    used = int(jqn.minimize_batch(workload.fun, starts, gtol=tol).nfev.sum())
    return lambda: loop(lanes), used / (rounds * len(lanes))
