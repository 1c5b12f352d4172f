"""Data that JAX's 32-bit types cannot hold. Unless its flag is on, JAX narrows them silently."""

from typing import Any

import jax
import numpy as np

# Numbers are like time stamps if max|x| > FAR_FROM_ORIGIN·(max x − min x).
FAR_FROM_ORIGIN = 100
# Rounding spoils them once it moves one by this share of their range.
VISIBLE_SHARE = 1e-3

SWITCH_ON_FLOAT64 = 'switch on float64 by jax.config.update("jax_enable_x64", True)'


def require_digits(name: str, array: Any, dtype: Any = None) -> None:
    """Refuse an array that `dtype`, or by default JAX's type for it, would spoil."""
    if fault := spoilage(array, dtype):
        raise ValueError(
            f"{name} holds numbers that {fault}. Subtract a reference value or change their unit, "
            f"or {SWITCH_ON_FLOAT64} and pass no float32 start. To accept the loss, cast them "
            "with astype."
        )


def spoilage(array: Any, dtype: Any = None) -> str | None:
    """What narrowing would do to a NumPy array, if that is more than to round its last digits."""
    if not isinstance(array, np.ndarray | np.generic) or array.dtype.kind not in "iuf":
        return None
    dtype = np.dtype(dtype or jax.dtypes.canonicalize_dtype(array.dtype))
    if dtype == array.dtype or dtype.itemsize > 4 or not array.size:
        return None
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        fits = limits.min <= array.min() and array.max() <= limits.max
        return None if fits else f"{dtype} would wrap round"
    values = np.atleast_1d(np.asarray(array, float))
    largest = np.max(np.abs(values), where=np.isfinite(values), initial=0)
    if largest > np.finfo(dtype).max or 0 < largest < np.finfo(dtype).tiny:
        return f"are beyond the range of {dtype}"
    # A table has its series in columns, and a batch has them in rows.
    for axis in {0, values.ndim - 1}:
        blurred = _is_blurred(np.moveaxis(values, axis, -1), dtype)
        # One long series that is spoilt is enough. Among many short ones, a few may be nearly
        # constant by chance, so over half must be.
        are_long = values.shape[axis] >= blurred.size
        if np.mean(blurred) > (0 if are_long else 0.5):
            return f"{dtype} would round beyond use, as it does time stamps"
    return None


def is_far_from_origin(series: np.ndarray) -> np.ndarray:
    """For each series along the last axis, whether it is like time stamps."""
    low, high = np.fmin.reduce(series, axis=-1), np.fmax.reduce(series, axis=-1)
    with np.errstate(invalid="ignore"):
        return np.maximum(np.abs(low), np.abs(high)) / FAR_FROM_ORIGIN > high - low


def _is_blurred(series: np.ndarray, dtype: Any) -> np.ndarray:
    far = is_far_from_origin(series)
    if not np.any(far):
        return far
    with np.errstate(invalid="ignore"):
        span = np.fmax.reduce(series, axis=-1) - np.fmin.reduce(series, axis=-1)
        error = np.fmax.reduce(np.abs(series.astype(dtype) - series), axis=-1)
        # The steps between sorted numbers often matter, so neighbours must not merge.
        is_sorted = np.all(np.diff(series) >= 0, axis=-1)
    share = np.where(is_sorted, min(VISIBLE_SHARE, 0.5 / series.shape[-1]), VISIBLE_SHARE)
    # A constant may vary by float64's own rounding.
    varies = span > 64 * np.finfo(float).eps * np.fmax.reduce(np.abs(series), axis=-1)
    return far & varies & (error > share * span)
