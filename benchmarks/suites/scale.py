"""Time and memory of `minimize_batch` up to a million starts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from tqdm import tqdm

import jqn
from benchmarks.measuring.timing import race, working_megabytes
from benchmarks.problems.functions import rosenbrock
from benchmarks.report import Run, Table


def measure(run: Run) -> list[Table]:
    mesh = Mesh(np.array(run.devices), "starts") if len(run.devices) > 1 else None
    solve = jax.jit(lambda starts: jqn.minimize_batch(rosenbrock, starts, mesh=mesh))
    rows = []
    for count in tqdm((10**2, 10**3) if run.quick else (10**4, 10**5, 10**6), desc="scale"):
        starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (count, 2)), run.dtype)
        compiled = solve.lower(starts).compile()
        taken = race({"jqn": functools.partial(compiled, starts)}, run.quick)["jqn"]
        result = compiled(starts)
        kept = sum(leaf.nbytes for leaf in jax.tree.leaves((starts, result))) / 1e6
        solved = f"{float(jnp.mean(result.success)):.2%}"
        rows.append([count, solved, taken, 1e6 * taken / count, kept, working_megabytes(compiled)])
    columns = [
        "Starts",
        "Converged",
        "Seconds",
        "µs a start",
        "Inputs and results, MB",
        "Working MB",
    ]
    return [
        Table("Rosenbrock in 2 unknowns, default settings, under jit", columns, rows),
        _lanes(run),
    ]


def _lanes(run: Run) -> Table:
    """Each run under way has vectors as long as the table."""
    table = jnp.asarray(np.random.default_rng(0).normal(size=(5000, 4)), run.dtype)

    def loss(w: Array, table: Array) -> Array:
        return jnp.sum(jnp.logaddexp(0, table @ w))

    rows = []
    for lanes in (2, 8) if run.quick else (2, 4, 8, 16):
        solve = jax.jit(lambda x0s, table, k=lanes: jqn.minimize_batch(loss, x0s, table, lanes=k).x)
        compiled = solve.lower(jnp.zeros((10**4, 4), run.dtype), table).compile()
        rows.append([lanes, working_megabytes(compiled)])
    return Table("10,000 regressions on one table of 5,000 rows", ["lanes", "Working MB"], rows)
