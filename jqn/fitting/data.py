"""The data of a fit, checked, with one batch axis at most and a mark on each omitted point."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jqn.common.lapack import one_at_a_time
from jqn.common.settings import is_traced
from jqn.fitting.arrays import Masked, as_float, as_predictor, namespace, read_masked, refuse_dates
from jqn.inputs.digits import require_digits
from jqn.inputs.static import is_array
from jqn.inputs.tables import as_numbers


class Data(NamedTuple):
    """One data set, or a batch of them. All but `x` and `y` may be None."""

    x: Any
    y: Any
    sigma: Any  # for each point
    covariance: Any  # among the points, or its `Whitening`
    omitted: Any  # for each point


class Whitening(NamedTuple):
    """The inverse of a covariance's Cholesky factor, which makes the errors independent."""

    matrix: Any


class DataOptions(NamedTuple):
    """How to read the data."""

    batch: tuple[int, ...]  # the leading axes of y
    x_batched: bool
    nan_policy: str | None
    check_finite: bool
    dtype: Any
    fills_x: bool = True  # whether a missing x may take the value of another


def read_ydata(ydata: Any, batch_axes: int) -> Masked:
    refuse_dates("ydata", ydata if hasattr(ydata, "dtype") else ())
    y = read_masked("ydata", ydata)
    shape = y.values.shape
    if (batch_axes and len(shape) <= batch_axes) or 0 in shape[batch_axes:]:
        rows = "a row of points for each data set" if batch_axes else "at least one point"
        raise ValueError(f"ydata has shape {shape}, but needs {rows}.")
    return y


def read_xdata(xdata: Any, how: DataOptions) -> Any:
    """Numbers as one `Masked` array, with a row for each predictor; a dict or a tuple of such; or
    anything else, which the model must read."""
    if isinstance(xdata, dict):
        return {name: read_xdata(column, how) for name, column in xdata.items()}
    if hasattr(xdata, "columns"):
        if how.nan_policy == "omit":
            return {name: _read_column(xdata[name], how) for name in xdata.columns}
        for name in xdata.columns:
            _read_column(xdata[name], how)  # to refuse one that rounding would spoil
        return xdata
    if how.x_batched and type(xdata) is tuple:
        return tuple(read_xdata(predictor, how) for predictor in xdata)
    try:
        values, mask = read_masked("xdata", xdata)
    except TypeError:
        refuse_dates("xdata", xdata if hasattr(xdata, "__len__") else ())
        if type(xdata) in (list, tuple):  # predictors of different shapes
            return type(xdata)(read_xdata(part, how) for part in xdata)
        return jax.tree.map(lambda v: read_masked("xdata", v) if is_array(v) else v, xdata)
    if how.x_batched and values.shape[: len(how.batch)] != how.batch:
        raise ValueError(
            f"With x_batched=True, xdata must begin with the batch axes of ydata, {how.batch}, but "
            f"has shape {values.shape}."
        )
    if mask is not None:
        values = namespace(values).where(mask, np.nan, values)
    return Masked(as_predictor(values, how.dtype), mask)


def _read_column(column: Any, how: DataOptions) -> Any:
    return read_xdata(column, how) if is_array(as_numbers(column)) else np.asarray(column)


def values_of(x: Any) -> Any:
    return jax.tree.map(lambda v: v.values if _is_masked(v) else v, x, is_leaf=_is_masked)


def may_lack_values(x: Any, how: DataOptions) -> bool:
    """Whether some predictor is missing, or is traced and may be."""
    predictors = filter(_is_masked, jax.tree.leaves(x, is_leaf=_is_masked))
    marks = [mark for mark in (_missing(v, how) for v in predictors) if mark is not None]
    return any(is_traced(mark) or mark.any() for mark in marks)


def _is_masked(node: Any) -> bool:
    return isinstance(node, Masked)


def read_data(x: Any, ydata: Masked, sigma: Any, how: DataOptions) -> tuple[Data, Data]:
    """The data, and the batch axis of each part: 0, or None if all data sets share it."""
    if how.nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'Unknown nan_policy {how.nan_policy!r}. Choose None, "raise" or "omit".')
    require_digits("ydata", ydata.values, how.dtype)
    y, axes = as_float(ydata.values, how.dtype), len(how.batch)
    sigma, covariance = _read_sigma(sigma, y.shape, how)
    missing = [_missing(Masked(y, ydata.mask), how), sigma and _missing(sigma, how)]
    for predictor in filter(_is_masked, jax.tree.leaves(x, is_leaf=_is_masked)):
        missing.append(_points_without(predictor, y.shape, how))
    # A point is absent if it is masked or NaN, and omitted if it is absent or has no weight.
    absent = _union(missing, y.shape)
    deviations = sigma and sigma.values
    weightless = None
    if sigma and not is_traced(deviations) and np.any(deviations == np.inf):
        weightless = deviations == np.inf
    omitted = _union([absent, weightless], y.shape)
    filled = jax.tree.map(
        lambda v: _filled(v, y.shape, how) if _is_masked(v) else v, x, is_leaf=_is_masked
    )
    if how.check_finite and how.nan_policy != "omit":
        _require_finite("xdata", filled if not how.x_batched or how.nan_policy else (), None)
        _require_finite("ydata", y if not axes or how.nan_policy else (), omitted)
    # Only a shared sigma is checked. A bad entry in a row's own sigma fails just that row's fit.
    if sigma and deviations.ndim == y.ndim - axes and not is_traced(deviations, y, omitted):
        unused = np.isnan(y) if omitted is None else omitted
        if not np.all((deviations > 0) | unused):
            raise ValueError("sigma must be positive: it is each point's standard deviation.")
    elif sigma:
        deviations = namespace(deviations).where(deviations > 0, deviations, np.nan)
    if absent is not None:
        y = namespace(y, absent).where(absent, np.nan, y)
    if covariance is not None and (omitted is None or not axes):
        covariance = whitening_of(covariance, omitted)
    has_rows = how.x_batched, True, sigma and deviations.ndim == y.ndim, False, True
    parts = filled if how.fills_x else values_of(x), y, deviations, covariance, omitted
    return (
        Data(
            *(
                _as_rows(v, how.batch) if rows else v
                for v, rows in zip(parts, has_rows, strict=True)
            )
        ),
        Data(*(0 if rows and axes else None for rows in has_rows)),
    )


def whitening_of(covariance: Any, omitted: Any) -> Whitening:
    """Omitted points are made independent of the others."""
    xp, identity = namespace(covariance, omitted), np.eye(len(covariance), dtype=covariance.dtype)
    if omitted is not None:
        covariance = xp.where(omitted[:, None] | omitted[None, :], identity, covariance)
    if xp is np:
        from scipy.linalg import lapack  # Here, since it is slow to import.

        inverse, _ = lapack.dtrtri(np.linalg.cholesky(covariance.astype(float)), lower=True)
        return Whitening(inverse.astype(covariance.dtype))

    def invert(covariance: Any) -> Any:
        return jax.scipy.linalg.solve_triangular(
            xp.linalg.cholesky(covariance), identity, lower=True
        )

    return Whitening(one_at_a_time(invert)(covariance))


def _missing(array: Masked, how: DataOptions) -> Any:
    """Its entries that are masked, or NaN if those are to be omitted. None if there can be none."""
    if how.nan_policy != "omit":
        return array.mask
    nans = namespace(array.values).isnan(array.values)
    return nans if array.mask is None else nans | array.mask


def _points_without(predictor: Masked, shape: tuple[int, ...], how: DataOptions) -> Any:
    """The points of y, which has this `shape`, for which `predictor` is missing."""
    missing, axes = _missing(predictor, how), len(how.batch)
    if missing is None:
        return None
    batch, one = how.batch * how.x_batched, shape[axes:]
    for points in (one, one[-1:]):
        if missing.shape[len(batch) :][-len(points) :] == points:
            found = missing.reshape(*batch, -1, *points).any(axis=len(batch))
            return found.reshape(*batch, *[1] * (len(one) - len(points)), *points)
    if predictor.mask is not None and predictor.mask.any():
        raise ValueError(
            f"xdata has a mask, but its shape {missing.shape} does not show the points "
            "that they belong to. Mask those points in ydata instead."
        )
    return None


def _union(marks: list[Any], shape: tuple[int, ...]) -> Any:
    found = None
    for mark in marks:
        if mark is not None:
            found = mark if found is None else found | mark
    return None if found is None else namespace(found).broadcast_to(found, shape)


def _filled(predictor: Masked, shape: tuple[int, ...], how: DataOptions) -> Any:
    """A missing entry takes the value of another, so that derivatives are finite there."""
    values, missing = predictor.values, _missing(predictor, how)
    if missing is None or values.shape[-1:] != shape[-1:]:
        return values
    xp = namespace(values, missing)
    present = xp.take_along_axis(values, xp.argmin(missing, axis=-1, keepdims=True), axis=-1)
    return xp.where(missing, present, values)


def _as_rows(part: Any, batch: tuple[int, ...]) -> Any:
    if len(batch) < 2:
        return part

    def merged(v: Any) -> Any:
        return v.reshape(math.prod(batch), *v.shape[len(batch) :]) if is_array(v) else v

    return jax.tree.map(merged, part)


def _read_sigma(sigma: Any, shape: tuple[int, ...], how: DataOptions) -> tuple[Any, Any]:
    """A `Masked` deviation for each point, with or without the batch axes; or a covariance."""
    if sigma is None:
        return None, None
    values, mask = read_masked("sigma", sigma)
    values, one = as_float(values, how.dtype), shape[len(how.batch) :]
    square = len(one) == 1 and values.shape == 2 * one
    definite = square and mask is None and not is_traced(values) and _is_covariance(values)
    broadcasts = values.ndim == len(shape) and all(
        ours in (1, theirs) for ours, theirs in zip(values.shape, shape, strict=True)
    )
    # With as many data sets as points, a square sigma is a covariance only if it can be one.
    if how.batch and broadcasts and square and is_traced(values) and one != (1,):
        raise ValueError(
            f"sigma is traced and has shape {values.shape}, so it may be a covariance matrix, or a "
            "deviation for each point of each data set. Close over a covariance matrix. For "
            "deviations, pass ydata[None] and sigma[None], and add 1 to batched."
        )
    if how.batch and broadcasts and not definite:
        target = shape
    elif square:
        if mask is not None and mask.any():
            raise ValueError("sigma is a covariance matrix with a mask. Mask ydata instead.")
        if not is_traced(values) and not _is_covariance(values):
            raise ValueError("sigma is a matrix, so it must be symmetric and positive definite.")
        return None, values
    elif values.shape in ((), (1,), one):
        target = one
    else:
        raise ValueError(
            f"sigma has shape {values.shape}, but a data set has shape {one}. Pass a number, one "
            "for each point, or their covariance matrix. In a batch, one number for each data set "
            f"has shape {(*how.batch, *[1] * len(one))}."
        )
    return Masked(namespace(values).broadcast_to(values, target), mask), None


def _is_covariance(matrix: Any) -> bool:
    matrix = np.asarray(matrix, float)
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return bool(np.all(np.abs(matrix - matrix.T) <= 1e-4 * np.max(np.abs(matrix))))


def _require_finite(name: str, data: Any, omitted: Any) -> None:
    for leaf in filter(is_array, jax.tree.leaves(data)):
        if is_traced(leaf, omitted):
            continue
        if not np.all(np.isfinite(leaf) if omitted is None else np.isfinite(leaf) | omitted):
            raise ValueError(
                f'{name} holds NaN or infinity. Remove them, or skip NaNs by nan_policy="omit".'
            )
