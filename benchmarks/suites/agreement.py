"""Do fits reach SciPy's answers: from the default start, and in any units?"""

import functools
import operator
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats

import jqn
from benchmarks.problems.textbook import MODELS, Model
from benchmarks.report import Run, Table

# Their data determine every parameter, even at the largest noise.
IN_ANY_UNITS = "Michaelis–Menten", "Charging", "Gaussian", "Logistic", "Growth"


def measure(run: Run) -> Iterator[Table]:
    run.require_one_device()
    count, names = (4, list(MODELS)[:1]) if run.quick else (50, list(MODELS))
    rows: list[Any] = [
        [name, *_from_default_start(MODELS[name], count, run.dtype)] for name in names
    ]
    rows.append(["all", *np.sum([row[1:] for row in rows], axis=0).tolist()])
    yield Table(
        f"Best fits from the default start, of {count} each", ["Model", "jqn", "SciPy"], rows
    )
    rows = [
        [name, *in_any_units(MODELS[name], 4 if run.quick else 400, run.dtype)]
        for name in IN_ANY_UNITS[: 1 if run.quick else None]
    ]
    columns = ["Model", "Agree to 2% of an error", "Say why not", "Differ"]
    yield Table("Values, errors and 95% intervals beside SciPy's, in any units", columns, rows)


def _by_scipy(curve: Any, x: np.ndarray, y: np.ndarray, p0: Any, **options: Any) -> Any:
    """The parameters, their covariance and the sum of squares; NaN if it fails."""
    try:
        with warnings.catch_warnings(action="ignore"):
            params, cov = scipy.optimize.curve_fit(curve, x, y, p0, **options)
            return params, cov, np.sum((curve(x, *params) - y) ** 2)
    except RuntimeError:
        return np.nan, np.nan, np.nan


def _from_default_start(model: Model, count: int, dtype: Any) -> tuple[int, int]:
    truths, data = model.draw(np.random.default_rng(0), count)
    curve, ones = functools.partial(model.curve, np), np.ones(len(model.truth))
    least = np.array(
        [_by_scipy(curve, model.x, y, p)[2] for y, p in zip(data, truths, strict=True)]
    )
    theirs = np.array([_by_scipy(curve, model.x, y, ones)[2] for y in data])
    ours = jqn.curve_fit(
        functools.partial(model.curve, jnp),
        model.x,
        data.astype(dtype),
        ones.astype(dtype),
        batched=True,
    )
    reached = ours.success & (ours.chisqr < 1.001 * least), theirs < 1.001 * least
    return int(np.sum(reached[0])), int(np.sum(reached[1]))


def in_any_units(model: Model, count: int, dtype: Any) -> tuple[int, int, int]:
    """Each of x, y and the parameters has a unit from 10⁻⁹ to 10⁹, and the noise is from 10⁻⁶ to
    10⁻¹ of the signal. SciPy fits the same numbers in their natural units, in float64."""
    rng, n = np.random.default_rng(0), len(model.truth)
    truths = model.draw(rng, count)[0]
    units = 10 ** rng.uniform(-9, 9, (count, n + 2))
    y = model.curve(np, model.x, *truths.T[..., None])
    y += (
        10 ** rng.uniform(-6, -1, (count, 1))
        * y.std(axis=1, keepdims=True)
        * rng.normal(size=y.shape)
    )
    x, y, units = (v.astype(dtype) for v in (model.x * units[:, :1], y * units[:, 1:2], units))

    def scaled(xdata: Any, *params: Any) -> Any:
        x, (of_x, of_y, *own) = xdata
        return of_y * model.curve(jnp, x / of_x, *(p / u for p, u in zip(params, own, strict=True)))

    p0 = (1.2 * truths * units[:, 2:]).astype(dtype)
    with warnings.catch_warnings(action="ignore"):
        fits = jqn.curve_fit(
            scaled, (x, units), y, p0, batched=True, x_batched=True, intervals=0.95
        )
    ends = np.moveaxis(np.array([*(fits.intervals or {}).values()]), 0, -1)
    ours = np.array([fits.x, fits.stderr, *ends], float) / units[:, 2:]
    natural = zip(
        x / units[:, :1].astype(float), y / units[:, 1:2].astype(float), truths, strict=True
    )
    theirs = np.stack([_with_intervals(model, *row) for row in natural], axis=1)
    agree = np.all(np.abs(ours - theirs) <= 0.02 * theirs[1], axis=(0, 2))
    on_host = jax.device_get(fits)
    tables = [str(jax.tree.map(operator.itemgetter(k), on_host)) for k in range(count)]
    says_why = ~np.asarray(fits.success) | np.array(["float64" in table for table in tables])
    return int(np.sum(agree)), int(np.sum(~agree & says_why)), int(np.sum(~agree & ~says_why))


def _with_intervals(model: Model, x: np.ndarray, y: np.ndarray, p0: np.ndarray) -> np.ndarray:
    """Rows of values, errors, lower ends and upper ends. An end is a root of the F-test."""
    curve, tight = functools.partial(model.curve, np), {"ftol": 1e-14, "xtol": 1e-14}
    params, cov, least = _by_scipy(curve, x, y, p0, **tight)
    errors, dof = np.sqrt(np.diag(cov)), len(y) - len(p0)
    t = scipy.stats.t.ppf(0.975, dof)

    def excess(distance: float, k: int) -> float:
        start = params + distance * cov[k] / errors[k]

        def held(x: np.ndarray, *others: float) -> Any:
            return curve(x, *others[:k], start[k], *others[k:])

        return _by_scipy(held, x, y, np.delete(start, k), **tight)[2] / least - 1 - t**2 / dof

    distances = [
        [
            scipy.optimize.brentq(excess, sign * t / 2, sign * 2 * t, (k,), 1e-3)
            for k in range(len(p0))
        ]
        for sign in (-1, 1)
    ]
    return np.array([params, errors, *(params + errors * np.array(distances))])
