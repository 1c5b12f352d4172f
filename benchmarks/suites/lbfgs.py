"""L-BFGS up to a million unknowns, beside optax's. Both keep ten steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

import jqn
from benchmarks.measuring.timing import race, working_megabytes
from benchmarks.report import Run, Table
from benchmarks.solvers.peers import optax_lbfgs

# The loss to reach is optax's after this many iterations.
ITERATIONS = 60


def denoising(x: Array, signal: Array) -> Array:
    return jnp.sum((x - signal) ** 2) / 2 + 3 * jnp.sum(jnp.sqrt(1e-3 + jnp.diff(x) ** 2))


def valleys(x: Array, signal: Array) -> Array:
    """Independent Rosenbrock valleys, each with its own minimum."""
    u, v = jnp.split(x, 2)
    return jnp.sum(100 * (v - u**2) ** 2 + (1 + signal[: len(u)] / 4 - u) ** 2)


def measure(run: Run) -> list[Table]:
    sizes = (10**3,) if run.quick else (10**5, 3 * 10**5, 10**6)
    cases = [(fun, n) for fun in (denoising, valleys) for n in sizes]
    rows = [_case(fun, n, run) for fun, n in tqdm(cases[:1] if run.quick else cases, desc="lbfgs")]
    columns = [
        "Problem",
        "Unknowns",
        "jqn iterations",
        "jqn, s",
        "optax, s",
        "Times as fast",
        "jqn, MB",
        "optax, MB",
    ]
    return [Table(f"Reaching the loss of optax after {ITERATIONS} iterations", columns, rows)]


def _case(fun: Any, n: int, run: Run) -> list[Any]:
    noise = np.random.default_rng(0).normal(size=n)
    signal = jnp.asarray(np.sign(np.sin(np.arange(n) / 50)) + noise / 2, run.dtype)
    x0 = jnp.zeros(n, run.dtype)
    theirs = jax.jit(lambda x, data: optax_lbfgs(lambda x: fun(x, data), x, 0, ITERATIONS))
    peer = theirs.lower(x0, signal).compile()
    goal = float(fun(peer(x0, signal), signal))

    trial = jqn.minimize(fun, x0, signal, method="lbfgs", callback=lambda it: it.fun <= goal)
    ours = jax.jit(lambda x, data: jqn.minimize(fun, x, data, method="lbfgs", maxiter=trial.nit).x)
    mine = ours.lower(x0, signal).compile()
    taken = race({"jqn": lambda: mine(x0, signal), "peer": lambda: peer(x0, signal)}, run.quick)
    gain = taken["peer"] / taken["jqn"] if trial.fun <= goal else None
    return [
        fun.__name__,
        n,
        int(trial.nit),
        taken["jqn"],
        taken["peer"],
        gain,
        working_megabytes(mine),
        working_megabytes(peer),
    ]
