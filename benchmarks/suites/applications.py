"""Batches of real fits: jqn beside its peers, at equal accuracy."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

import jqn
from benchmarks.measuring.calibration import (
    GAIN_GOAL,
    TOLERANCES,
    Setting,
    calibrate,
    gain_judge,
    pacemaker,
)
from benchmarks.measuring.timing import race
from benchmarks.problems.applications import MAKERS, Application
from benchmarks.report import Run, Table, with_means
from benchmarks.solvers.peers import PEER_MAXITER, optax_lbfgs, optimistix_bfgs
from jqn.common.lapack import factorises

OURS, DEFAULTS, ONE_CORE = "jqn", "jqn at its defaults", "the same on one core"


def measure(run: Run) -> list[Table]:
    run.require_one_device()
    times, rates, gains = [], [], []
    for make in tqdm(MAKERS[:1] if run.quick else MAKERS, desc="applications"):
        app = make(np.random.default_rng(0)).cast(run.dtype, 64 if run.quick else None)

        def ours(tol: float | None, app: Application = app, workers: int | None = None) -> Array:
            inputs = app.fun, app.starts, (app.data,)
            return jqn.minimize_batch(*inputs, args_axes=0, gtol=tol, workers=workers).x

        peers = {"optimistix BFGS": optimistix_bfgs, "optax L-BFGS": optax_lbfgs}
        solvers = {
            OURS: ours,
            **{name: over_rows(peer, app.fun, app) for name, peer in peers.items()},
        }
        fixed = {DEFAULTS: lambda f=ours: f(None), ONE_CORE: lambda f=ours: f(None, workers=1)}
        settings, taken = compare(solvers, fixed, app, run)
        pace = pacemaker({name: settings[name] for name in peers}, taken)
        label, names = f"{app.name} ×{len(app.starts)}", [OURS, *fixed, *peers]
        times.append([label, *(1e3 * taken[name] for name in names)])
        rates.append([label, *(str(settings[name]) for name in names)])
        gains.append([label, pace, *(taken[pace] / taken[name] for name in names[:3])])
    return [
        Table("Milliseconds for the batch", ["Application", *names], times, "bars"),
        Table("Share solved, and the tolerance used", ["Application", *names], rates),
        Table(
            "Times as fast as the faster peer",
            ["Application", "Peer", *names[:3]],
            with_means(gains),
        ),
    ]


def over_rows(peer: Callable[..., Array], fun: Any, app: Application) -> Callable[[float], Array]:
    """A peer under `jit` and `vmap`, as a function of its tolerance.

    On a CPU, batched factorisations can wait on each other for ever, so those runs go in turn.
    """

    def one(x0: Array, row: Any, tol: Array) -> Array:
        return peer(lambda x: fun(x, row), x0, tol, PEER_MAXITER)

    def in_turn(starts: Array, data: Any, tol: Array) -> Array:
        return jax.lax.map(lambda row: one(row[0], row[1], tol), (starts, data))

    program = jax.make_jaxpr(jax.vmap(fun))(app.starts, app.data).jaxpr
    hangs = factorises(program) and app.starts.device.platform == "cpu"  # type: ignore[attr-defined]
    solve = in_turn if hangs else jax.vmap(one, (0, 0, None))
    return functools.partial(jax.jit(solve), app.starts, app.data)


def compare(
    solvers: Mapping[str, Callable[[float], Array]],
    fixed: Mapping[str, Callable[[], Array]],
    app: Application,
    run: Run,
) -> tuple[dict[str, Setting], dict[str, float]]:
    """The setting and the time of each solver, and of each call that takes no tolerance."""
    goal = GAIN_GOAL[run.dtype]
    judge = gain_judge(app.fun, app.data, goal)
    settings = {
        name: calibrate(lambda tol, solve=solve: judge(solve(tol)), TOLERANCES, goal)  # type: ignore[misc]
        for name, solve in solvers.items()
    }
    calls = {name: functools.partial(solve, settings[name].tol) for name, solve in solvers.items()}
    settings |= {name: Setting(0, judge(call())) for name, call in fixed.items()}
    return settings, race({**calls, **fixed}, run.quick)
