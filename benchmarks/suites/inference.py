"""Likelihood fits with intervals beside iminuit, and shared fits beside SciPy's sparse solver."""

from typing import Any

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array

import jqn
from benchmarks.measuring.timing import race
from benchmarks.report import Run, Table

# iminuit takes the fits in turn, so it runs this many, and its time is scaled up.
PEER_RUNS = 50


def measure(run: Run) -> list[Table]:
    run.require_one_device()
    shared = [(4, 30, True)] if run.quick else [(200, 200, True), (20_000, 60, False)]
    rows = [_likelihoods(4 if run.quick else 10_000, run), *(_shared(*v, run) for v in shared)]
    columns = ["Work", "jqn, s", "Peer", "its seconds", "Times as fast", "Largest difference"]
    return [Table("Inference; differences are in standard errors", columns, rows)]


def _weibull(p: dict[str, Array], times: Array) -> Array:
    logs = p["shape"] * jnp.log(times / p["scale"])
    return jnp.sum(jnp.exp(logs) - logs - jnp.log(p["shape"]))


def _likelihoods(count: int, run: Run) -> list[Any]:
    times = np.random.default_rng(0).weibull(2, (count, 30)).astype(run.dtype)
    p0 = {"shape": 1.5, "scale": 1.2}
    options: Any = {"bounds": dict.fromkeys(p0, (1e-3, None)), "args_axes": 0, "intervals": 0.95}

    def of_vector(x: Array, row: Array) -> Array:
        return _weibull(dict(zip(p0, x, strict=True)), row)

    value, grad = jax.jit(of_vector), jax.jit(jax.grad(of_vector))

    def by_minuit(row: np.ndarray) -> float:
        peer = iminuit.Minuit(
            lambda x: value(x, row),
            np.array([*p0.values()]),
            grad=lambda x: np.asarray(grad(x, row)),
        )
        peer.errordef, peer.limits = 0.5, (1e-3, None)
        peer.migrad().minos(cl=0.95)
        return peer.values[0] + peer.merrors[0].upper

    calls: dict[str, Any] = {
        "jqn": lambda: jqn.max_likelihood(_weibull, p0, times, **options),
        "iminuit": lambda: np.array([by_minuit(row) for row in times[:PEER_RUNS]]),
    }
    ours, theirs = race(calls, run.quick).values()
    theirs *= count / min(count, PEER_RUNS)
    fits = calls["jqn"]()
    gaps = (fits.intervals["shape"][1][:PEER_RUNS] - calls["iminuit"]()) / fits.stderr[
        :PEER_RUNS, 0
    ]
    return [
        f"{count:,} Weibull fits",
        ours,
        "iminuit",
        theirs,
        theirs / ours,
        float(np.abs(gaps).max()),
    ]


def _peak(t: Any, centre: Any, width: Any, height: Any, level: Any, xp: Any = jnp) -> Any:
    return height * xp.exp(-(((t - centre) / width) ** 2) / 2) + level


def _shared(count: int, points: int, with_peer: bool, run: Run) -> list[Any]:
    rng, t = np.random.default_rng(0), np.linspace(-5, 5, points)
    y = _peak(t, 0.3, 1.1, rng.uniform(1, 5, (count, 1)), rng.uniform(0, 1, (count, 1)), np)
    y = (y + 0.1 * rng.normal(size=y.shape)).astype(run.dtype)
    model = jax.jit(lambda t, centre, width, height, level: _peak(t, centre, width, height, level))

    def by_scipy() -> np.ndarray:
        def residuals(p: np.ndarray) -> np.ndarray:
            return (_peak(t, p[0], p[1], p[2::2, None], p[3::2, None], np) - y).ravel()

        own = scipy.sparse.kron(scipy.sparse.eye(count), np.ones((points, 2)))
        pattern = scipy.sparse.hstack([np.ones((y.size, 2)), own])
        return scipy.optimize.least_squares(
            residuals, [0, 1, *[2, 0] * count], jac_sparsity=pattern
        ).x

    calls: dict[str, Any] = {
        "jqn": lambda: jqn.curve_fit(
            model, t, y, [0, 1, 2, 0], batched=True, shared=["centre", "width"]
        )
    }
    name = f"{count:,} spectra of {points} points"
    if not with_peer:
        return [name, race(calls, run.quick)["jqn"], None, None, None, None]
    ours, theirs = race(calls | {"SciPy": by_scipy}, run.quick).values()
    fit = calls["jqn"]()
    gap = np.abs((fit.x[0] - by_scipy()[:4]) / fit.stderr[0]).max()
    return [name, ours, "SciPy", theirs, theirs / ours, float(gap)]
