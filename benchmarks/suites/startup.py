"""The wait for a new objective's first answer, and for each later one."""

import functools
import multiprocessing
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
from benchmarks.measuring.timing import compile_seconds, race, seconds
from benchmarks.problems import applications, unseen
from benchmarks.problems.curves import CURVES
from benchmarks.problems.functions import rosenbrock
from benchmarks.report import Run, Table, with_means
from benchmarks.solvers.peers import PEER_MAXITER, optimistix_bfgs
from benchmarks.suites.applications import may_hang
from examples import pinn

MAKERS = *unseen.MAKERS, *applications.MAKERS
WAYS = "plain", "under jit", "a batch"


def measure(run: Run) -> list[Table]:
    # Each new process has done its imports, and nothing else.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    rows = []
    for maker in tqdm(MAKERS[:1] if run.quick else MAKERS, desc="startup"):
        jobs = [(maker, way, ours, run.dtype) for way in WAYS for ours in (True, False)]
        with context.Pool(1, maxtasksperchild=1) as pool:
            times = np.reshape(pool.starmap(_first_answers, jobs, chunksize=1), (len(WAYS), 2, 2))
        pairs = *times[:, :, 0], times[0, :, 1]
        name = maker(np.random.default_rng(0)).name
        rows.append([name, *(v for mine, peer in pairs for v in (mine, peer, mine / peer))])
    parts = "jqn", "optimistix", "ratio"
    columns = [f"{way}: {part}" for way in (*WAYS, "after an edit") for part in parts]
    return [
        Table("Seconds to a first answer", ["Application", *columns], with_means(rows)),
        Table(
            "Milliseconds for a repeated lone call, with a jitted objective",
            ["Call", "jqn", "Peer", "its time", "Times as long"],
            _repeated_calls(run),
        ),
        Table(
            "Seconds to a first answer of L-BFGS on a physics-informed network",
            ["Weights", "jqn", "optax", "Times as long"],
            [_network(4 if run.quick else 43, run)],
        ),
    ]


def _first_answers(maker: Callable[..., Any], way: str, ours: bool, dtype: str) -> list[float]:
    """The seconds to a first answer; and for a plain call, to the first after an edit."""
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", dtype == "float64")
    app = maker(np.random.default_rng(0)).cast(dtype, 64)
    inputs = app.starts, app.data
    if way != "a batch":
        inputs = jax.tree.map(lambda rows: rows[0], inputs)

    peer_may_hang = way == "a batch" and not ours and may_hang(app.fun, app)

    def edited(x: Array, row: Any) -> Array:
        return app.fun(x, row) + 1e-9 * jnp.sum(x**2)

    def first_answer(fun: Callable[..., Array]) -> float:
        def solve(x0: Array, row: Any) -> Array:
            if ours:
                return jqn.minimize(fun, x0, (row,)).x
            return optimistix_bfgs(lambda x: fun(x, row), x0, 1e-8, PEER_MAXITER)

        def in_turn(*rows: Any) -> Array:
            return jax.lax.map(lambda row: solve(*row), rows)

        batch = in_turn if peer_may_hang else jax.vmap(solve)
        call: Any = {"plain": solve, "under jit": jax.jit(solve), "a batch": jax.jit(batch)}[way]
        return seconds(lambda: call(*inputs))

    return [first_answer(app.fun), first_answer(edited) if way == "plain" else np.nan]


def _network(width: int, run: Run) -> list[Any]:
    layers = jax.tree.map(lambda v: v.astype(run.dtype), pinn.random_layers(width))
    solvers = (
        lambda layers: jqn.minimize(pinn.loss, layers, method="lbfgs", maxiter=1).x,
        lambda layers: pinn.train_with_optax(layers, 1000)[0],
    )
    ours, theirs = (sum(compile_seconds(solve, layers)) for solve in solvers)
    return [sum(v.size for v in jax.tree.leaves(layers)), ours, theirs, ours / theirs]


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
