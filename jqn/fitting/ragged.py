"""Data sets of unequal length, padded so that one compiled program fits them all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jqn.common.programs import equations, types_of
from jqn.common.unstable import Literal
from jqn.fitting.arrays import Masked, namespace, read_masked, refuse_dates
from jqn.inputs.static import is_array
from jqn.objective.fingerprint import fingerprint

# These keep the length of an axis, but let one of its entries affect another.
_MIXING = (
    *("cum", "rev", "sort", "fft", "conv_", "reduce_window", "pad", "concatenate"),
    *("gather", "scatter", "dynamic_", "scan", "while", "iota", "reshape", "triangular"),
    *("pure_callback", "io_callback", "ffi", "call_hi"),
)


class Padded(NamedTuple):
    xdata: Any
    ydata: Masked  # the padding is masked
    sigma: Any
    lengths: np.ndarray


def pad_rows(xdata: Any, ydata: Any, sigma: Any) -> Padded | None:
    """Lists of rows as arrays, in which each row repeats its last point; None for plain arrays."""
    if not isinstance(ydata, list | tuple) or not all(hasattr(row, "__len__") for row in ydata):
        return None
    lengths = np.array([len(row) for row in ydata], int)
    rows_of_arrays = not isinstance(xdata, list | tuple) or (
        type(xdata) is list and not any(isinstance(v, dict) or hasattr(v, "columns") for v in xdata)
    )
    predictors = type(xdata) is tuple and all(np.ndim(v[0]) for v in xdata if hasattr(v, "__len__"))
    if len(set(lengths)) <= 1 and (rows_of_arrays or predictors or not len(lengths)):
        return None
    values, mask = _pad("ydata", ydata, lengths)
    padding = np.arange(lengths.max()) >= lengths[:, None]
    if values.ndim != 2:
        raise ValueError("Rows of ydata that differ in length must be vectors. Flatten each.")
    if isinstance(sigma, list | tuple) and all(hasattr(row, "__len__") for row in sigma):
        sigma = _pad("sigma", sigma, lengths)
    y = Masked(values, padding if mask is None else padding | mask)
    return Padded(_pad_predictors(xdata, lengths), y, sigma, lengths)


def _pad_predictors(xdata: Any, lengths: np.ndarray) -> Any:
    if isinstance(xdata, dict):
        return {name: _pad_predictors(rows, lengths) for name, rows in xdata.items()}
    if type(xdata) is tuple and all(type(rows) is list for rows in xdata):
        if all(len(rows) == len(lengths) and hasattr(rows[0], "__len__") for rows in xdata):
            return tuple(_pad_predictors(rows, lengths) for rows in xdata)
    elif len(xdata) and (isinstance(xdata[0], dict) or hasattr(xdata[0], "columns")):
        return {name: _pad("xdata", [row[name] for row in xdata], lengths) for name in xdata[0]}
    return _pad("xdata", xdata, lengths)


def _pad(name: str, given: Any, lengths: np.ndarray) -> Masked:
    refuse_dates(name, given[:1])
    rows = [read_masked(name, row) for row in given]
    if [row.values.shape[-1:] for row in rows] != [(length,) for length in lengths]:
        raise ValueError(
            f"{name} must be a list with a row for each of the {len(lengths)} data sets, as long "
            "as that row of ydata."
        )

    def stacked(arrays: list[Any]) -> Any:
        xp, places = namespace(*arrays), np.arange(lengths.max())
        return xp.stack(
            [
                xp.take(v, np.minimum(places, v.shape[-1] - 1), axis=-1)
                if v.size
                else xp.ones((*v.shape[:-1], len(places)), v.dtype)
                for v in arrays
            ]
        )

    masks = [np.zeros(v.shape, bool) if mask is None else mask for v, mask in rows]
    has_masks = any(row.mask is not None for row in rows)
    return Masked(stacked([row.values for row in rows]), stacked(masks) if has_masks else None)


def is_pointwise(model: Callable[..., Any], x: Any, batch_axes: int, start: Any) -> bool:
    """Whether the model's value at a point surely depends on no other point, so that padding is
    harmless. `x` begins with `batch_axes`.

    The model is traced for two lengths. It must do the same in both, and each operation must pass
    the axis of the points on untouched.
    """

    def operations(length: int) -> list[Any]:
        def row(v: Any) -> Any:
            return (
                jax.ShapeDtypeStruct((*v.shape[batch_axes:-1], length), v.dtype)
                if is_array(v)
                else v
            )

        values = [jax.ShapeDtypeStruct((), start.dtype)] * start.shape[-1]
        closed = jax.make_jaxpr(model)(jax.tree.map(row, x), *values)
        steps = list(equations(closed.jaxpr))
        literals = (v.val for step in steps for v in step.invars if isinstance(v, Literal))
        if any(length in np.shape(constant) for constant in (*closed.consts, *literals)):
            raise ValueError("A constant depends on the number of points.")
        return steps

    # Primes, and so hardly the length of any other axis.
    lengths = 1009, 1013
    try:
        traces = [operations(length) for length in lengths]
    except Exception:  # The fit itself will report any fault of the model.
        return False

    def outline(steps: list[Any]) -> list[Any]:
        numbers = (v.val for step in steps for v in step.invars if isinstance(v, Literal))
        # JAX 0.7 wraps a number in a class of its own, which compares by identity.
        return [*(step.primitive for step in steps), *map(fingerprint, map(np.asarray, numbers))]

    def passes_on(step: Any) -> bool:
        if not any(lengths[0] in v.shape for v in types_of(step.invars)):
            return step.primitive.name != "iota"
        kept = all(v.shape.count(lengths[0]) == 1 for v in types_of(step.outvars))
        return kept and not step.primitive.name.startswith(_MIXING)

    return outline(traces[0]) == outline(traces[1]) and all(map(passes_on, traces[0]))
