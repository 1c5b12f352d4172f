"""Arrays as users have them: lists, columns, masked arrays and time stamps."""

import datetime
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqn.common.settings import is_traced
from jqn.inputs.digits import is_far_from_origin, require_digits
from jqn.inputs.static import is_array
from jqn.inputs.tables import as_numbers, is_table


class Masked(NamedTuple):
    """Numbers, and where they are hidden; `mask` is None if nothing could hide them."""

    values: Any
    mask: Any = None


def namespace(*arrays: Any) -> Any:
    """NumPy where it can be used: data then stay checkable under `jit`, and compile nothing."""
    return jnp if is_traced(*arrays) else np


def device_of(*values: Any) -> Any:
    """The one device that holds these arrays, if they are committed to it or it is no CPU."""
    arrays = (v for v in values if isinstance(v, jax.Array) and not is_traced(v))
    devices = {d for v in arrays for d in v.devices() if v.committed or d.platform != "cpu"}
    return devices.pop() if len(devices) == 1 else None


def read_masked(name: str, value: Any) -> Masked:
    """`value` as one array. A mask counts at any depth of a list."""
    if isinstance(value, Masked):
        return value
    if type(value) in (list, tuple) and any(map(_has_mask, jax.tree.leaves(value))):
        parts = [read_masked(name, part) for part in value]
        masks = [np.zeros(p.values.shape, bool) if p.mask is None else p.mask for p in parts]
        return Masked(read_numbers(name, [p.values for p in parts]), np.stack(masks))
    if not _has_mask(value):
        return Masked(read_numbers(name, value))
    # astropy's masked arrays keep their values in `unmasked`.
    values = read_numbers(name, getattr(value, "unmasked", np.ma.getdata(value)))
    return Masked(values, np.broadcast_to(value.mask, values.shape))


def _has_mask(value: Any) -> bool:
    return isinstance(value, np.ndarray) and hasattr(value, "mask")


def read_numbers(name: str, value: Any) -> Any:
    if name in ("xdata", "ydata") and device_of(value) is not None:
        return value
    leaves = jax.tree.leaves(value)
    if any(_has_mask(leaf) and np.any(leaf.mask) for leaf in leaves):
        raise ValueError(f"{name} has a mask, which only data can have. Fill the masked entries.")
    try:
        array = as_numbers(value) if is_table(value) else namespace(*leaves).asarray(value)
    except (TypeError, ValueError) as error:
        remedy = "For a value for each data set, use a dict by name."
        if name in ("xdata", "ydata", "sigma"):
            remedy = "Lists of rows of unequal length need batched=True and x_batched=True."
        raise TypeError(f"{name} must be numbers, in rows of equal length. {remedy}") from error
    if not is_array(array):
        raise TypeError(f"{name} must be numbers, but holds {array.dtype}.")
    return array


def refuse_dates(name: str, value: Any) -> None:
    """Only the user knows the origin and the unit in which the model counts time."""
    kinds = datetime.date, datetime.timedelta
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, kinds) or getattr(getattr(leaf, "dtype", 0), "kind", "") in ("M", "m"):
            raise TypeError(
                f"{name} holds dates or durations, which have no unit that the model knows. "
                'Convert them to numbers, as in (t - t[0]) / np.timedelta64(1, "D") for days.'
            )


def as_float(array: Any, dtype: Any) -> Any:
    wanted = np.result_type(dtype, np.complex64) if array.dtype.kind == "c" else dtype
    return array if array.dtype == wanted else array.astype(wanted)


def as_predictor(array: Any, dtype: Any) -> Any:
    """`array` in the `dtype` of the work, unless it would lose digits that tell points apart."""
    if dtype == np.float64 or array.dtype.kind == "c" or array.dtype == dtype or not array.size:
        return as_float(array, dtype)
    has_float64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    if has_float64 and (
        is_traced(array) or np.any(is_far_from_origin(np.atleast_1d(np.asarray(array, float))))
    ):
        return array.astype(float)
    require_digits("xdata", array, dtype)
    return as_float(array, dtype)
