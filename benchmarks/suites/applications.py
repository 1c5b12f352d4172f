"""Batches of real fits: jqn beside its peers, at equal accuracy."""

import functools
from collections.abc import Callable, Mapping, Sequence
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
    gains_left,
    pacemaker,
)
from benchmarks.measuring.timing import empty_caches, race, seconds
from benchmarks.problems import more_applications
from benchmarks.problems.applications import MAKERS, Application
from benchmarks.report import Run, Table, with_means
from benchmarks.solvers.peers import PEER_MAXITER, optax_lbfgs, optimistix_bfgs
from jqn.common.lapack import factorises

OURS, DEFAULTS, ONE_CORE = "jqn", "jqn at its defaults", "the same on one core"
PLAIN = "the same with a plain objective"
ROUNDS = 20
PEERS = {"optimistix BFGS": optimistix_bfgs, "optax L-BFGS": optax_lbfgs}


def measure(run: Run) -> list[Table]:
    return measure_each((*MAKERS, *more_applications.MAKERS), run)


def measure_each(makers: Sequence[Callable[..., Application]], run: Run) -> list[Table]:
    run.require_one_device()
    rows = [
        _rows(make(np.random.default_rng(0)).cast(run.dtype, 64 if run.quick else None), run)
        for make in tqdm(makers[:1] if run.quick else makers, desc="applications")
    ]
    times, rates, gains, waits = map(list, zip(*rows, strict=True))
    names = ["Application", OURS, DEFAULTS, ONE_CORE, PLAIN, *PEERS]
    return [
        Table("Milliseconds for the batch", names, times, "bars"),
        Table(
            "Share solved, and the tolerance used",
            [*names, "True successes", "False successes"],
            rates,
        ),
        Table(
            "Times as fast as the faster peer",
            ["Application", "Peer", *names[1:5], "Evaluations' share of that core's time"],
            with_means(gains),
        ),
        Table(
            "The first call, with jqn at its defaults",
            ["Application", "jqn, s", "Peer, s", "Break-even batch size"],
            waits,
        ),
    ]


def _rows(app: Application, run: Run) -> list[list[Any]]:
    """The application's row of each table."""

    # The peers are traced once. So is a jitted objective, but a plain one on every call.
    jitted = jax.jit(app.fun)

    def solve(tol: Any = None, workers: int | None = None, fun: Any = jitted) -> jqn.Result:
        inputs = fun, app.starts, (app.data,)
        return jqn.minimize_batch(*inputs, args_axes=0, gtol=tol, workers=workers)

    peers = {name: over_rows(peer, app.fun, app) for name, peer in PEERS.items()}
    fixed = {
        DEFAULTS: lambda: solve().x,
        ONE_CORE: lambda: solve(workers=1).x,
        PLAIN: lambda: solve(fun=app.fun).x,
    }
    settings, taken = compare({OURS: lambda tol: solve(tol).x, **peers}, fixed, app, run)
    pace, result = pacemaker({name: settings[name] for name in peers}, taken), solve()
    solved = gains_left(app.fun, app.data)(result.x) <= GAIN_GOAL[run.dtype]
    verdicts = [int(np.sum(result.success & truth)) for truth in (solved, ~solved)]
    alone = race({"ours": fixed[ONE_CORE], **_evaluations(app)}, run.quick)
    share = float(np.mean(result.nfev)) / ROUNDS / alone.pop("ours") * min(alone.values())

    first = []
    for call in (fixed[DEFAULTS], lambda: peers[pace](settings[pace].tol)):
        empty_caches()
        first.append(seconds(call))
    # Each first call is a fixed wait, and a time for each run.
    lead = taken[pace] - taken[DEFAULTS]
    even = max(first[0] - first[1] + lead, 0) / lead * len(app.starts) if lead > 0 else None
    label, names = f"{app.name} ×{len(app.starts)}", [OURS, *fixed, *peers]
    return [
        [label, *(1e3 * taken[name] for name in names)],
        [label, *(str(settings[name]) for name in names), *verdicts],
        [label, pace, *(taken[pace] / taken[name] for name in names[:4]), share],
        [label, *first, even],
    ]


def _evaluations(app: Application) -> dict[str, Callable[[], Array]]:
    """Ways to take `ROUNDS` values and gradients for each run, with no solver."""

    def repeat(x: Array, row: Any) -> Array:
        def step(x: Array, _: None) -> tuple[Array, Array]:
            value, grad = jax.value_and_grad(app.fun)(x, row)
            return x - 1e-12 * grad, value

        return jax.lax.scan(step, x, length=ROUNDS)[1]

    ways: dict[str, Callable[..., Array]] = {}
    if _is_on_a_cpu(app):
        ways["in turn"] = lambda *rows: jax.lax.map(lambda row: repeat(*row), rows)
    if not may_hang(app.fun, app):
        ways["side by side"] = jax.vmap(repeat)
    return {k: functools.partial(jax.jit(way), app.starts, app.data) for k, way in ways.items()}


def may_hang(fun: Any, app: Application) -> bool:
    """On a CPU, batched factorisations can wait on each other for ever."""
    program = jax.make_jaxpr(jax.vmap(fun))(app.starts, app.data).jaxpr
    return factorises(program) and _is_on_a_cpu(app)


def _is_on_a_cpu(app: Application) -> bool:
    return app.starts.device.platform == "cpu"  # type: ignore[attr-defined]


def over_rows(peer: Callable[..., Array], fun: Any, app: Application) -> Callable[[float], Array]:
    """A peer under `jit` and `vmap`, as a function of its tolerance; or in turn, if need be."""

    def one(x0: Array, row: Any, tol: Array) -> Array:
        return peer(lambda x: fun(x, row), x0, tol, PEER_MAXITER)

    def in_turn(starts: Array, data: Any, tol: Array) -> Array:
        return jax.lax.map(lambda row: one(row[0], row[1], tol), (starts, data))

    solve = in_turn if may_hang(fun, app) else jax.vmap(one, (0, 0, None))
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
