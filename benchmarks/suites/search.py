"""Global search: hopping beside SciPy's three methods, `unseen`, restarted fits, and a
preconditioner."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from tqdm import tqdm

import jqn
from benchmarks.problems.landscapes import CLUSTERS, FUNCTIONS, Landscape, cluster
from benchmarks.report import Run, Table

WALKERS, MINIMISATIONS, TOLERANCE = 8, 100_000, 1e-3
# A peer's search is stopped after this many times jqn's mean time, but within these seconds.
PATIENCE, SECONDS = 50, (1, 8)
PEERS = "basinhopping", "dual_annealing", "differential_evolution"


def measure(run: Run) -> Iterator[Table]:
    run.require_one_device()
    problems = FUNCTIONS | {f"{atoms} atoms": cluster(atoms) for atoms in CLUSTERS}
    names, seeds = (["Levy"], 1) if run.quick else (list(problems), 5)
    rows = [[name, *_race(problems[name], seeds, run.dtype)] for name in tqdm(names, "search")]
    rows.append(
        ["Geometric mean", *[None] * 5, float(np.exp(np.mean(np.log([v[-1] for v in rows]))))]
    )
    columns = ["Problem", "jqn found", "jqn, s", *PEERS, "Times as fast"]
    yield Table(f"Seconds for each find of the global minimum, over {seeds} seeds", columns, rows)
    counts = (50,) if run.quick else (50, 200, 1000, 5000)
    rows = [[count, *unseen_and_new(count, run.dtype)] for count in counts]
    yield Table(
        "The chance of a new minimum", ["Starts", "unseen", "Of 4,000 further starts"], rows
    )
    count = 8 if run.quick else 1000
    rows = [
        [name, *(recovered_sines(count, k, bounded, run.dtype) for k in (None, 64))]
        for name, bounded in (("none", False), ("on the frequency", True))
    ]
    yield Table(
        f"The share of {count} sines recovered", ["Bounds", "One start", "64 restarts"], rows
    )
    sizes = (100,) if run.quick else (1000, 10_000, 100_000)
    rows = [[size, int(on_a_grid(size, run.dtype).nfev)] for size in sizes]
    yield Table("Preconditioned L-BFGS", ["Points of the grid", "Evaluations"], rows)


def _race(problem: Landscape, seeds: int, dtype: Any) -> list[Any]:
    fun, width = jax.jit(problem.fun), problem.half_width

    def ours(seed: int, hops: int = MINIMISATIONS // WALKERS - 1) -> bool:
        starts = np.random.default_rng(seed).uniform(-width, width, (WALKERS, problem.size))
        bounds = jqn.Bounds(-width, width) if problem.is_bounded else None
        target = problem.least + TOLERANCE
        found = jqn.multistart(
            fun, starts.astype(dtype), key=seed, bounds=bounds, hops=hops, target=target
        )
        return bool(found.lowest.fun <= target)

    ours(0, hops=1)
    seconds, finds = _timed(ours, seeds)
    limit, compiled = (
        np.clip(PATIENCE * seconds / seeds, *SECONDS),
        jax.jit(jax.value_and_grad(fun)),
    )
    jax.block_until_ready([f(np.ones(problem.size)) for f in (fun, compiled)])
    by_scipy = functools.partial(_by_scipy, problem, (fun, compiled), limit)
    peers = [_timed(functools.partial(by_scipy, name), seeds) for name in PEERS]
    # With no find, the time so far is a lower bound.
    each, *theirs = (total / max(count, 1) for total, count in [(seconds, finds), *peers])
    cells = [f"{'over ' * (not count)}{v:.3g}" for v, (_, count) in zip(theirs, peers, strict=True)]
    return [finds, each, *cells, min(theirs) / each]


def _timed(search: Callable[[int], bool], seeds: int) -> tuple[float, int]:
    began = time.perf_counter()
    finds = sum(map(search, range(seeds)))
    return time.perf_counter() - began, finds


class _OverError(Exception):
    """Ends a peer's search from inside its objective."""


def _by_scipy(problem: Landscape, compiled: Any, limit: float, name: str, seed: int) -> bool:
    """At its defaults, and begun again until it finds the minimum or its time is up."""
    rng, width, lowest = np.random.default_rng(seed), problem.half_width, np.inf
    # A cluster needs more room than its starts.
    box = [(-width, width) if problem.is_bounded else (-1.5 * width, 1.5 * width)] * problem.size
    deadline = time.perf_counter() + limit

    def seen(value: Any) -> float:
        nonlocal lowest
        lowest = min(lowest, float(value))
        if lowest <= problem.least + TOLERANCE or time.perf_counter() > deadline:
            raise _OverError
        return float(value)

    def value(x: np.ndarray) -> float:
        return seen(compiled[0](x))

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        found, grad = compiled[1](x)
        return seen(found), np.asarray(grad, float)

    def descend(_: Any, x0: np.ndarray, **__: Any) -> Any:
        bounds = box if problem.is_bounded or name == "dual_annealing" else None
        return scipy.optimize.minimize(both, x0, jac=True, method="L-BFGS-B", bounds=bounds)

    with contextlib.suppress(_OverError):
        while True:
            if name == "basinhopping":
                start = rng.uniform(-width, width, problem.size)
                scipy.optimize.basinhopping(
                    value, start, 10**9, minimizer_kwargs={"method": descend}, rng=rng
                )
            elif name == "dual_annealing":
                scipy.optimize.dual_annealing(
                    value, box, minimizer_kwargs={"method": descend}, rng=rng
                )
            else:
                scipy.optimize.differential_evolution(value, box, rng=rng)
    return lowest <= problem.least + TOLERANCE


def unseen_and_new(count: int, dtype: Any) -> tuple[float, float]:
    """`unseen` after `count` starts, and the share of further ones that end in another well."""
    starts = np.random.default_rng(count).normal(0, 1.5, (count + 4000, 3)).astype(dtype)

    def wells(x: Array) -> Array:
        return jnp.sum(x**2 / 10 - jnp.cos(2 * np.pi * x))

    found, further = (
        jqn.multistart(wells, starts[:count]),
        jqn.minimize_batch(wells, starts[count:]),
    )
    known, ends = (np.round(np.asarray(runs.x)).tolist() for runs in (found.minima, further))
    return found.unseen, float(np.mean([x not in known for x in ends]))


def recovered_sines(count: int, restarts: int | None, bounded: bool, dtype: Any) -> float:
    """Each has from 1 to 8 periods, any phase, and noise of a third of its height."""
    rng = np.random.default_rng(0)
    t, frequency = np.sort(rng.uniform(0, 10, 100)), rng.uniform(0.6, 5, (count, 1))
    y = np.sin(frequency * t + rng.uniform(0, 7, (count, 1))) + rng.normal(0, 1 / 3, (count, 100))

    def sine(t: Array, height: Array, frequency: Array, phase: Array) -> Array:
        return height * jnp.sin(frequency * t + phase)

    bounds = {"frequency": (0.1, 10)} if bounded else None
    fits = jqn.curve_fit(sine, t, y.astype(dtype), bounds=bounds, batched=True, restarts=restarts)
    return float(np.mean(fits.success & (np.abs(np.abs(fits.x[:, 1]) - frequency[:, 0]) < 0.1)))


def on_a_grid(size: int, dtype: Any) -> jqn.Result:
    """The energy of `−u″ + u³ = 100·sin 5t`, preconditioned by the inverse of its linear part."""
    h = 1 / (size + 1)
    load = (100 * np.sin(5 * h * np.arange(1, size + 1))).astype(dtype)

    def energy(u: Array) -> Array:
        return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / (2 * h) + h * jnp.sum(u**4 / 4 - load * u)

    def inverse_laplacian(v: Array) -> Array:
        twice = jnp.cumsum(jnp.cumsum(v))
        return h * (
            h * twice[-1] * jnp.arange(1, size + 1, dtype=v.dtype) - jnp.pad(twice[:-1], (1, 0))
        )

    return jqn.minimize(energy, np.zeros(size, dtype), method="lbfgs", hess_inv0=inverse_laplacian)
