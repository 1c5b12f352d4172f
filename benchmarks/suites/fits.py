"""`curve_fit`: NIST's certified digits, the speed of a batch, and how often its intervals hold."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats
from jax import Array
from tqdm import tqdm

import jqn
from benchmarks.measuring.calibration import pacemaker
from benchmarks.measuring.timing import race, seconds
from benchmarks.problems import nist
from benchmarks.problems.applications import Application
from benchmarks.problems.curves import CURVES, SPOT, Curve
from benchmarks.report import Run, Table, with_means
from benchmarks.solvers.peers import optax_lbfgs, optimistix_bfgs, optimistix_lm
from benchmarks.suites.applications import compare, over_rows

SCIPY_FITS = 100
LEAST_SQUARES = {
    "optimistix LM": "LevenbergMarquardt",
    "optimistix Gauss–Newton": "GaussNewton",
}


def measure(run: Run) -> Iterator[Table]:
    run.require_one_device()
    rows = [_batch(curve, run) for curve in tqdm(CURVES[:1] if run.quick else CURVES, desc="fits")]
    columns = [
        "Model",
        "jqn, fits/s",
        "on one core",
        "Fastest peer",
        "its fits/s",
        "SciPy loop, fits/s",
    ]
    columns += [
        "Times as fast as the peer",
        "The same on one core",
        "The same with a plain model",
        "The same with ftol",
        "jqn solved",
        "95% intervals that hold",
    ]
    yield Table(
        "Batches of fits, jqn at its defaults and with error bars", columns, with_means(rows)
    )
    if run.quick:
        return
    with jax.enable_x64(False):
        spot = _batch(SPOT, dataclasses.replace(run, dtype="float32"))
    yield Table("Gpufit's problem, in float32", columns, [spot])
    yield _counts(run)
    yield _certified(run)


def _batch(curve: Curve, run: Run) -> list[Any]:
    count = 64 if run.quick else 2000
    truth, data = curve.simulate(count)
    t, model = curve.t.astype(run.dtype), functools.partial(curve.model, jnp)

    def residuals(p: Array, y: Array) -> Array:
        return model(t, *p) - y

    def loss(p: Array, y: Array) -> Array:
        return jnp.sum((residuals(p, y) / curve.noise) ** 2) / 2

    # The peers are traced once. So is a jitted model, but a plain one on every call.
    jitted = jax.jit(model)

    def ours(model: Any = jitted, **options: Any) -> Any:
        fit = jqn.curve_fit(model, t, app.data, curve.p0, batched=True, **options)
        return jax.block_until_ready(fit)

    def by_scipy() -> list[Any]:
        in_numpy = functools.partial(curve.model, np)
        return [scipy.optimize.curve_fit(in_numpy, curve.t, y, curve.p0) for y in data[:SCIPY_FITS]]

    app = Application(curve.name, loss, np.tile(np.array(curve.p0, float), (count, 1)), data).cast(
        run.dtype
    )
    peers = {
        "optimistix BFGS": over_rows(optimistix_bfgs, loss, app),
        "optax L-BFGS": over_rows(optax_lbfgs, loss, app),
    }
    for name, kind in LEAST_SQUARES.items():
        peers[name] = over_rows(functools.partial(optimistix_lm, kind=kind), residuals, app)
    fixed = {
        "jqn": lambda: ours().x,
        "one": lambda: ours(workers=1).x,
        "plain": lambda: ours(model).x,
    }
    settings, taken = compare({"ftol": lambda tol: ours(ftol=tol).x, **peers}, fixed, app, run)
    pace, fit = pacemaker({name: settings[name] for name in peers}, taken), ours()
    quantile = scipy.stats.t.ppf(0.975, data.shape[1] - len(curve.p0))
    held = np.mean(np.abs(fit.x - truth) <= quantile * fit.stderr)
    return [
        curve.name,
        count / taken["jqn"],
        count / taken["one"],
        pace,
        count / taken[pace],
        min(count, SCIPY_FITS) / min(seconds(by_scipy) for _ in range(3)),
        taken[pace] / taken["jqn"],
        taken[pace] / taken["one"],
        taken[pace] / taken["plain"],
        taken[pace] / taken["ftol"],
        f"{settings['jqn'].rate:.1%}",
        f"{held:.1%}",
    ]


def _counts(run: Run) -> Table:
    """The same counts by least squares and by Poisson's likelihood, both with error bars."""
    rows = []
    for curve, gain in ((CURVES[0], 20), (CURVES[1], 20), (SPOT, 0.2)):
        model = functools.partial(curve.model, jnp)
        truth = curve.simulate(2000)[0]

        def means(t: Any, *p: Array, model: Any = model, gain: float = gain) -> Array:
            return gain * model(t, *p) + 1

        counts = np.random.default_rng(0).poisson(means(curve.t, *truth.T[..., None]))
        fit = functools.partial(
            jqn.curve_fit, means, curve.t, counts.astype(run.dtype), curve.p0, batched=True
        )
        calls = {name: functools.partial(fit, likelihood=name) for name in ("normal", "poisson")}
        normal, poisson = (1e3 * taken for taken in race(calls, run.quick).values())
        solved = f"{np.mean(calls['poisson']().success):.1%}"
        rows.append([curve.name, normal, poisson, poisson / normal, solved])
    columns = ["Model", "Least squares", "Poisson", "Times as long", "Solved"]
    return Table("Milliseconds for 2,000 fits of counts", columns, rows)


def _certified(run: Run) -> Table:
    totals: dict[str, np.ndarray] = {}
    for data in tqdm(nist.load_all(run.data), desc="certified"):
        starts = data.with_moved_starts(0.05).astype(run.dtype)
        for name, fit in _fitters(data, run.dtype).items():
            x, errors = map(np.array, zip(*map(fit, starts), strict=True))
            solved = np.array([data.is_solved(row) for row in x])
            digits = np.all(np.abs(errors[:2] - data.errors) <= 1e-3 * data.errors, axis=1)
            totals[name] = totals.get(name, 0) + np.array(
                [sum(solved[:2]), sum(solved[2:]), sum(digits)]
            )
    columns = [
        "Solver",
        "Four digits, of 54",
        "From moved starts, of 162",
        "Three digits of the errors, of 54",
    ]
    return Table(
        "NIST at default settings", columns, [[name, *row] for name, row in totals.items()]
    )


def _fitters(data: nist.Regression, dtype: str) -> dict[str, Callable[[np.ndarray], Any]]:
    """Each gives the parameters and their standard errors from a start."""
    x, y, nothing = data.x.astype(dtype), data.y.astype(dtype), np.full_like(data.errors, np.nan)
    model = jax.jit(lambda x, *b: nist.MODELS[data.name](jnp.stack(b).astype(dtype), x))

    def ours(p0: np.ndarray) -> Any:
        fit = jqn.curve_fit(model, x, y, p0)
        return fit.x, fit.stderr

    def in_a_batch(p0: np.ndarray) -> Any:
        fit = jqn.curve_fit(model, x, y[None], p0, batched=True)
        return fit.x[0], fit.stderr[0]

    def by_scipy(p0: np.ndarray) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                found, cov = scipy.optimize.curve_fit(
                    lambda _, *b: np.asarray(model(x, *b)), x, y, p0
                )
                return found, np.sqrt(np.diag(cov))
        except RuntimeError:
            return nothing, nothing

    # optimistix has no default tolerance, and no error bars.
    tol = 1e-12 if dtype == "float64" else 1e-6
    theirs = jax.jit(lambda p0: optimistix_lm(lambda b: model(x, *b) - y, p0, tol, 5000))
    # SciPy's finite differences are too short for a float32 model to notice.
    in_float64 = {"SciPy": by_scipy} if dtype == "float64" else {}
    peers = {**in_float64, "optimistix LM": lambda p0: (theirs(p0), nothing)}
    return {"jqn": ours, "jqn in a batch": in_a_batch, **peers}
