"""One page of figures from a GPU, beside optimistix and optax, in under eight minutes.

On a CPU it is a rehearsal, with a hundredth of the runs.
"""

import concurrent.futures
import functools
import importlib.util
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jqn
from benchmarks.measuring.calibration import GAIN_GOAL, TOLERANCES, calibrate, gains_left
from benchmarks.measuring.timing import seconds
from benchmarks.problems import applications
from benchmarks.problems.applications import Application
from benchmarks.problems.curves import SPOT
from benchmarks.problems.functions import rosenbrock
from benchmarks.report import Run, Table
from benchmarks.solvers.peers import optax_lbfgs, optimistix_bfgs, optimistix_lm
from benchmarks.suites.lbfgs import ITERATIONS, denoising

# Under `vmap`, one stuck run would hold up a peer's whole batch for this many steps.
PEER_MAXITER = 300
# The first runs of a batch are judged. No table is begun after this many seconds.
JUDGED, LAST_START = 1000, 360
DEFAULTS = "jqn at its defaults"

# `solve(starts, data, tol)` gives the last points, and whether each is claimed as a success.
Solve = Callable[[Array, Any, Any], tuple[Array, Any]]


class Case(NamedTuple):
    """Batches of the first `counts` runs of an application."""

    app: Application
    counts: tuple[int, ...]
    solvers: dict[str, Solve]


def measure(run: Run) -> Iterator[Table]:
    run.require_one_device()
    began = time.perf_counter()
    with jax.default_matmul_precision("highest"):
        for title, make in pages(run).items():
            if time.perf_counter() - began > LAST_START:
                print(f"Skipping {title}: the time is up.", file=sys.stderr)
                continue
            yield _table(title, make(), run)
        if time.perf_counter() - began <= LAST_START:
            yield _large(run)


def pages(run: Run) -> dict[str, Callable[[], list[Case]]]:
    def counts(*full: int) -> tuple[int, ...]:
        share = 1 if run.devices[0].platform != "cpu" else 100
        return (16,) if run.quick else tuple(max(count // share, 100) for count in full)

    makers = applications.dose_response, applications.kalman, applications.tiny_network
    return {
        "Restarts": lambda: [_restarts(counts(10**3, 10**6))],
        "Gpufit's spot": lambda: [_spot(counts(10**4, 10**6))],
        "Applications": lambda: [
            _application(make, counts(10**3, 10**5)) for make in makers[: 1 if run.quick else 3]
        ],
    }


def _restarts(counts: tuple[int, ...]) -> Case:
    starts = np.random.default_rng(0).uniform(-2, 2, (counts[-1], 2))
    app = Application("Rosenbrock 2", lambda x, _: rosenbrock(x), starts, np.zeros(len(starts)))
    return Case(app, counts, _minimisers(app.fun))


def _application(make: Callable[..., Application], counts: tuple[int, ...]) -> Case:
    app = make(np.random.default_rng(0), counts[-1])
    return Case(app, counts, _minimisers(app.fun))


def _spot(counts: tuple[int, ...]) -> Case:
    model = functools.partial(SPOT.model, jnp)

    def residuals(p: Array, y: Array) -> Array:
        return (model(SPOT.t.astype(p.dtype), *p) - y) / SPOT.noise

    def ours(starts: Array, data: Array, tol: Any) -> tuple[Array, Array]:
        fit = jqn.curve_fit(model, SPOT.t, data, starts[0], batched=True, ftol=tol)
        return fit.x, fit.success

    starts, data = np.tile(np.array(SPOT.p0, float), (counts[-1], 1)), SPOT.simulate(counts[-1])[1]
    app = Application(SPOT.name, lambda p, y: jnp.sum(residuals(p, y) ** 2) / 2, starts, data)
    peers = {"optimistix LM": (optimistix_lm, residuals), "optax L-BFGS": (optax_lbfgs, app.fun)}
    return Case(app, counts, _beside(ours, peers))


def _minimisers(fun: Callable[..., Array]) -> dict[str, Solve]:
    def ours(starts: Array, data: Any, tol: Any) -> tuple[Array, Array]:
        runs = jqn.minimize_batch(fun, starts, (data,), args_axes=0, gtol=tol)
        return runs.x, runs.success

    return _beside(
        ours, {"optimistix BFGS": (optimistix_bfgs, fun), "optax L-BFGS": (optax_lbfgs, fun)}
    )


def _beside(ours: Solve, peers: dict[str, Any]) -> dict[str, Solve]:
    def mapped(peer: Any, fun: Any, starts: Array, data: Any, tol: Any) -> tuple[Array, Any]:
        def one(x0: Array, row: Any) -> Array:
            return peer(lambda x: fun(x, row), x0, tol, PEER_MAXITER)

        return jax.vmap(one)(starts, data), None

    installed = (name for name in peers if importlib.util.find_spec(name.split()[0]))
    return {
        DEFAULTS: lambda starts, data, _: ours(starts, data, None),
        "jqn": ours,
        **{name: functools.partial(mapped, *peers[name]) for name in installed},
    }


def _compile_all(calls: dict[Any, tuple[Any, Any]]) -> dict[Any, tuple[Any, float]]:
    """For each function and its inputs, the program and the seconds to trace and compile it."""

    def compile_one(lowered: Any, so_far: float) -> tuple[Any, float]:
        began = time.perf_counter()
        return lowered.compile(), so_far + time.perf_counter() - began

    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as threads:
        futures = {}
        for key, (fun, inputs) in calls.items():
            began = time.perf_counter()
            lowered = jax.jit(fun).lower(*inputs)
            futures[key] = threads.submit(compile_one, lowered, time.perf_counter() - began)
    return {key: future.result() for key, future in futures.items()}


def _best_time(call: Callable[[], Any]) -> float:
    """Of up to six calls within about two seconds. The call has been compiled before."""
    times = [seconds(call)]
    while len(times) < 6 and sum(times) < 2:
        times.append(seconds(call))
    return min(times)


def _table(title: str, cases: list[Case], run: Run) -> Table:
    batches = {
        (k, count): case.app.cast(run.dtype, count)[2:]
        for k, case in enumerate(cases)
        for count in case.counts
    }
    programs = _compile_all(
        {
            (k, count, name): (solve, (*inputs, 0.1))
            for (k, count), inputs in batches.items()
            for name, solve in cases[k].solvers.items()
        }
    )

    def rows_of(k: int) -> Iterator[list[Any]]:
        app, counts, solvers = cases[k]
        judged, goal = min(JUDGED, counts[0]), GAIN_GOAL[run.dtype]
        gains = gains_left(app.fun, app.cast(run.dtype, judged).data)

        def solved(name: str, count: int, tol: float) -> float:
            x, claimed = programs[k, count, name][0](*batches[k, count], tol)
            true = gains(x[:judged]) <= goal
            return float(np.mean(true if claimed is None else true & claimed[:judged]))

        tols = {
            name: calibrate(functools.partial(solved, name, counts[0]), TOLERANCES, goal).tol
            for name in solvers
            if name != DEFAULTS
        }
        for count in counts:
            for name in solvers:
                (program, wait), tol = programs[k, count, name], tols.get(name, 0.1)
                taken = _best_time(functools.partial(program, *batches[k, count], tol))
                share = f"{solved(name, count, tol):.1%}"
                yield [f"{app.name} ×{count:,}", name, wait, 1e3 * taken, count / taken, share]

    columns = ["Batch", "Solver", "Compiling, s", "Running, ms", "Runs a second", "True successes"]
    return Table(title, columns, [row for k in range(len(cases)) for row in rows_of(k)])


def large_solvers() -> dict[str, Callable[[Array, Array], Array]]:
    return {
        "jqn": lambda x0, y: jqn.minimize(denoising, x0, y, method="lbfgs", maxiter=ITERATIONS).x,
        "optax": lambda x0, y: optax_lbfgs(lambda x: denoising(x, y), x0, 0, ITERATIONS),
    }


def _large(run: Run) -> Table:
    n = 10**3 if run.quick else 10**5 if run.devices[0].platform == "cpu" else 10**7
    noise = np.random.default_rng(0).normal(size=n)
    inputs = (
        jnp.zeros(n, run.dtype),
        jnp.asarray(np.sign(np.sin(np.arange(n) / 50)) + noise / 2, run.dtype),
    )
    programs = _compile_all({name: (solve, inputs) for name, solve in large_solvers().items()})
    rows = []
    for name, (program, wait) in programs.items():
        taken = _best_time(functools.partial(program, *inputs))
        rows.append([name, wait, 1e3 * taken, f"{denoising(program(*inputs), inputs[1]) / n:.6g}"])
    columns = ["Solver", "Compiling, s", "Running, ms", "Loss for each unknown"]
    return Table(f"{ITERATIONS} iterations of L-BFGS on {n:,} unknowns", columns, rows)
