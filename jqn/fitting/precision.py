"""The precision of a fit, which is that of its data."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jqn.inputs.digits import spoilage
from jqn.inputs.static import is_array
from jqn.inputs.tables import as_numbers, is_table
from jqn.inputs.unknowns import is_typed_out
from jqn.results.precision import can_switch_to_float64, in_float64

T = TypeVar("T")


def in_precision_of(p0: Any, data: Any, xdata: Any, work: Callable[[], T]) -> T:
    """`work()` in float64 unless `p0` or `data` are narrow arrays, even if JAX's flag is off."""
    if not can_switch_to_float64():
        return work()
    arrays = _arrays_in(data)
    floats = [v for v in arrays if jnp.issubdtype(v.dtype, jnp.inexact)]
    # Labels and counts beside floats say nothing of the precision.
    are_wide = [jnp.finfo(v.dtype).bits > 32 for v in floats if not _is_weak(v)]
    are_wide = are_wide or [v.dtype.itemsize > 2 for v in arrays if v.dtype != bool] or [True]
    is_wide = any(are_wide) and _first_float_bits(p0) in (None, 64)
    xdata = jax.tree.map(
        lambda v: np.asarray(v) if is_typed_out(v) else v, xdata, is_leaf=is_typed_out
    )
    if not (is_wide or any(map(spoilage, arrays + _arrays_in(xdata)))):
        return work()
    try:
        return in_float64(work)
    except TypeError as error:
        if "float32" in str(error):
            error.add_note("This fit works in float64. For float32, pass p0 as a float32 array.")
        raise


def dtype_of_work(p0: Any, y: Any) -> Any:
    """The precision of `p0` if it has one, or else of the data."""
    bits = _first_float_bits(p0)
    if bits is None and is_array(y) and jnp.issubdtype(y.dtype, jnp.inexact):
        bits = jnp.finfo(y.dtype).bits
    return np.dtype(np.float32) if bits and bits <= 32 else jax.dtypes.canonicalize_dtype(float)


def _first_float_bits(p0: Any) -> int | None:
    arrays = filter(is_array, p0.values() if isinstance(p0, Mapping) else [p0])
    floats = (v for v in arrays if jnp.issubdtype(v.dtype, jnp.inexact) and not _is_weak(v))
    return next((jnp.finfo(v.dtype).bits for v in floats), None)


def _is_weak(array: Any) -> bool:
    return getattr(array, "weak_type", False)


def _arrays_in(data: Any) -> list[Any]:
    arrays: list[Any] = []
    for leaf in jax.tree.leaves(data):
        is_frame = is_table(leaf) and hasattr(leaf, "columns")
        parts = [leaf[name] for name in leaf.columns] if is_frame else [leaf]
        arrays += [as_numbers(v) if is_table(v) else v for v in parts]
    return [v for v in arrays if is_array(v) and jnp.issubdtype(v.dtype, jnp.number)]
