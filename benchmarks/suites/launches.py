"""What one evaluation of a batch asks of a GPU. These are counts from the compiler, not timings."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from tqdm import tqdm

import jqn
from benchmarks.measuring.hlo import MARK, compile_for_a100, counts_per_evaluation
from benchmarks.problems.functions import rosenbrock
from benchmarks.report import Run, Table
from benchmarks.solvers.oracle import METHODS
from benchmarks.solvers.peers import JAX_PEERS, PEER_MAXITER

STARTS = 4096, 10


def measure(run: Run) -> list[Table]:
    fun = jax.named_scope(MARK)(rosenbrock)
    solvers: dict[str, Callable[[Array], Any]] = {
        f"jqn {name}": lambda x0s, name=name: jqn.minimize_batch(fun, x0s, method=name).x  # type: ignore[misc]
        for name in (METHODS[:1] if run.quick else METHODS)
    }
    if not run.quick:
        squares = jqn.SumOfSquares(jax.named_scope(MARK)(_valleys))
        solvers["jqn lm"] = lambda x0s: jqn.minimize_batch(squares, x0s, method="lm").x
        solvers["jqn bfgs, gtol"] = lambda x0s: jqn.minimize_batch(fun, x0s, gtol=1e-3).x
        solvers["jqn bfgs, vmap"] = jax.vmap(lambda x0: jqn.minimize(fun, x0).x)
    for name, peer in JAX_PEERS.items():
        solvers[name] = jax.vmap(functools.partial(peer, fun, tol=1e-5, maxiter=PEER_MAXITER))
    rows = []
    for name, solve in tqdm(solvers.items(), desc="launches"):
        text = compile_for_a100(solve, STARTS, "float32")
        # A peer's leanest loop is its line search. jqn's belongs to its curvature check.
        usual = counts_per_evaluation(text, "jqn_descent" if name.startswith("jqn") else "")[0]
        rows.append([name, *usual, counts_per_evaluation(text)[-1].launches])
    title = "For each evaluation of 4,096 starts in 10 unknowns, compiled for an A100 in float32"
    return [Table(title, ["Solver", "Launches", "Branches", "Launches in the dearest loop"], rows)]


def _valleys(x: Array) -> Array:
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])
