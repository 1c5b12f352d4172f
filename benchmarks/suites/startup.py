"""The wait for a new objective's first answer, and for each later one."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax import Array
from tqdm import tqdm

import jqn
from benchmarks.measuring.timing import compile_seconds, empty_caches, race, seconds
from benchmarks.problems.curves import CURVES
from benchmarks.problems.functions import Workload, rosenbrock, speed_workloads
from benchmarks.report import Run, Table, with_means
from benchmarks.solvers.peers import PEER_MAXITER, optimistix_bfgs
from benchmarks.suites.speed import GRADIENT_GOAL
from examples import pinn


def measure(run: Run) -> list[Table]:
    workloads = speed_workloads()[: 1 if run.quick else None]
    found = [_times(workload, run) for workload in tqdm(workloads, desc="startup")]
    ways = ("plain", "under jit", "under vmap", "plain, with gtol")
    ratios = [f"{way}: {part}" for way in ways for part in ("jqn", "optimistix", "ratio")]
    parts = [
        f"{name}: {part}"
        for name in ("jqn", "optimistix")
        for part in ("trace", "lower", "compile")
    ]
    network_ways = "jqn", "with its check", "under jit"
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
        Table(
            "Milliseconds for a repeated lone call, with a jitted objective",
            ["Call", "jqn", "Peer", "its time", "Times as long"],
            _repeated_calls(run),
        ),
        Table(
            "Seconds to a first answer of L-BFGS on a physics-informed network",
            ["Weights", *network_ways, "optax", *(f"{way}: ratio" for way in network_ways)],
            [_network(4 if run.quick else 43, run)],
        ),
    ]


def _network(width: int, run: Run) -> list[Any]:
    layers = jax.tree.map(lambda v: v.astype(run.dtype), pinn.random_layers(width))

    def ours(layers: pinn.Layers) -> pinn.Layers:
        return jqn.minimize(pinn.loss, layers, method="lbfgs", maxiter=1).x

    def plain() -> list[float]:
        """This run needs no check, which goes on compiling after its answer."""
        empty_caches()
        first = seconds(lambda: ours(layers))
        return [first, first + _seconds_until_idle()]

    def turn() -> list[float]:
        theirs = compile_seconds(lambda layers: pinn.train_with_optax(layers, 1000)[0], layers)
        return [*plain(), sum(compile_seconds(ours, layers)), sum(theirs)]

    *mine, theirs = np.min([turn() for _ in range(1 if run.quick else 2)], axis=0)
    count = sum(v.size for v in jax.tree.leaves(layers))
    return [count, *mine, theirs, *(taken / theirs for taken in mine)]


def _seconds_until_idle(pause: float = 0.1) -> float:
    """Wait until no thread of this process works."""
    began = time.perf_counter()
    while True:
        waited, used = time.perf_counter() - began, time.process_time()
        time.sleep(pause)
        if time.process_time() - used < pause / 10:
            return waited


def _repeated_calls(run: Run) -> list[list[Any]]:
    fun, x0, curve = jax.jit(rosenbrock), jnp.zeros(5, run.dtype), CURVES[0]
    model, t = jax.jit(functools.partial(curve.model, jnp)), curve.t.astype(run.dtype)
    in_numpy, (y,) = functools.partial(curve.model, np), curve.simulate(1)[1].astype(run.dtype)
    solver: Any = optimistix.BFGS(1e-8, 1e-8)
    with_args = jax.jit(lambda x, _: rosenbrock(x))
    pairs: dict[tuple[str, str], dict[str, Callable[[], Any]]] = {
        ("minimize", "optimistix"): {
            "ours": lambda: jqn.minimize(fun, x0).x,
            "theirs": lambda: optimistix.minimise(with_args, solver, x0, throw=False).value,
        },
        ("curve_fit", "SciPy"): {
            "ours": lambda: jqn.curve_fit(model, t, y, curve.p0).cov,
            "theirs": lambda: scipy.optimize.curve_fit(in_numpy, t, y, curve.p0),
        },
    }
    rows = []
    for (call, peer), calls in pairs.items():
        ours, theirs = (1e3 * taken for taken in race(calls, run.quick).values())
        rows.append([call, ours, peer, theirs, ours / theirs])
    return rows


def _times(workload: Workload, run: Run) -> tuple[list[Any], list[Any]]:
    starts = jnp.asarray(workload.starts, run.dtype)
    x0 = starts[0]

    def ours(x0: Array, gtol: float | None = None) -> Array:
        return jqn.minimize(workload.fun, x0, gtol=gtol).x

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
    gtol = GRADIENT_GOAL[run.dtype]
    (mine,) = min(plain(lambda x0: ours(x0, gtol)) for _ in range(1 if run.quick else 2))
    row += [mine, row[2], mine / row[2]]
    return row, [workload.name, *parts[1].ravel()]
