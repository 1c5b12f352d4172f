"""The arguments of `curve_fit`, as SciPy's users write them, turned into a sum of squares."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jqn.common.settings import is_traced
from jqn.inputs.bounds import Bounds
from jqn.inputs.mistakes import explained
from jqn.inputs.skeleton import is_array

# SciPy's options for finite differences and scaling, which autodiff and LM make needless.
_NEEDLESS = ("check_finite", "diag", "diff_step", "epsfcn", "factor", "jac", "x_scale")


class Data(NamedTuple):
    """The arguments of `residuals`, after the parameters."""

    x: Any
    y: Any
    sigma: Any  # for each point, or None
    covariance: Any  # among the points, or None


@dataclasses.dataclass(frozen=True)
class Residuals:
    """Gives the weighted residuals of a model, and as aux `y − model`."""

    omit: bool

    def __call__(
        self, model: Callable[..., Any], p: Array, x: Any, y: Array, sigma: Any, covariance: Any
    ) -> tuple[Array, Array]:
        missing = jnp.isnan(y) if self.omit else None
        gaps = (y if missing is None else jnp.where(missing, 0, y)) - _predict(model, x, p, y.shape)
        weighted = gaps if missing is None else jnp.where(missing, 0, gaps)
        if sigma is not None:
            weighted /= sigma if missing is None else jnp.where(missing, 1, sigma)
        if covariance is not None:
            if missing is not None:
                unit = jnp.eye(y.size, dtype=covariance.dtype)
                covariance = jnp.where(missing[:, None] | missing[None, :], unit, covariance)
            weighted = solve_triangular(jnp.linalg.cholesky(covariance), weighted, lower=True)
        if missing is None:
            return weighted, gaps
        # With no point left any start would be a minimum, so let it fail.
        return jnp.where(jnp.all(missing), jnp.nan, weighted), jnp.where(missing, jnp.nan, gaps)


def _predict(model: Callable[..., Any], x: Any, p: Array, shape: tuple[int, ...]) -> Array:
    predicted = jnp.asarray(explained(model, x, *jnp.unstack(p), name="model"))
    if predicted.shape not in (shape, ()):
        raise ValueError(
            f"model returns shape {predicted.shape}, but a data set in ydata has shape {shape}. "
            "Make them agree; for one data set in each row of ydata, pass batched=True."
        )
    return predicted


def read_start(
    model: Any, p0: Any, bounds: Bounds | None, y: Any, batched: bool
) -> tuple[Any, tuple[str, ...]]:
    """The start, with a row for each data set if `batched`, and the names of the parameters."""
    if not callable(model):
        raise TypeError(f"model must be a function model(xdata, *params), not {model!r}.")
    names, required, is_open = _parameters_of(model)
    if p0 is None:
        if not names or is_open:
            raise ValueError(
                "The model's signature does not tell how many parameters it has. Pass p0."
            )
        p0 = _inside(bounds, len(names))
    start = _numbers("p0", p0)
    # The precision of p0 if it has one, or else of the data.
    firm = [v.dtype for v in (p0, y) if is_array(v) and jnp.issubdtype(v.dtype, jnp.inexact)]
    single = firm and jnp.finfo(firm[0]).bits <= 32
    if start.dtype.kind != "c":
        start = start.astype(np.float32 if single else jnp.result_type(float))
    start = start.reshape(1) if start.ndim == 0 else start
    if start.shape[:-1] not in ((), y.shape[:1] if batched else ()):
        raise ValueError(
            f"p0 has shape {start.shape}. Pass one number for each parameter, or with "
            "batched=True a row of them for each row of ydata."
        )
    count = start.shape[-1]
    if not required <= count <= (count if is_open else len(names)):
        raise TypeError(f"p0 has {count} entries, but the model's parameters are {names}.")
    names = (*names[:count], *(f"p{k}" for k in range(len(names), count)))
    return (_xp(start).broadcast_to(start, (len(y), count)) if batched else start), names


def _parameters_of(model: Callable[..., Any]) -> tuple[tuple[str, ...], int, bool]:
    """The names after the first, how many of them have no default, and whether more may follow."""
    try:
        parameters = list(inspect.signature(model).parameters.values())
    except ValueError:  # A built-in function has no signature.
        return (), 0, True
    named = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    is_open = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    return tuple(p.name for p in named), sum(p.default is p.empty for p in named), is_open


def _inside(bounds: Bounds | None, count: int) -> Any:
    """SciPy's start: 1, or the middle of a range, or 1 inside a lone bound."""
    if bounds is None:
        return [1.0] * count
    if not all(side.shape in ((), (count,)) for side in bounds):
        raise ValueError(f"Each side of bounds must be a number, or hold {count} of them.")
    xp = _xp(*bounds)
    low, high = (xp.where(xp.isfinite(side), side, xp.nan) * xp.ones(count) for side in bounds)
    lone = xp.where(xp.isnan(low), high - 1, low + 1)
    start = xp.where(xp.isnan(low + high), lone, (low + high) / 2)
    return list(xp.where(xp.isnan(start), 1.0, start))


def read_sides(bounds: Any) -> Bounds | None:
    """`(lower, upper)`, or either kind of `Bounds`. None if it limits nothing."""
    if hasattr(bounds, "lb"):
        bounds = np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    if bounds is None:
        return None
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be (lower, upper), as in SciPy's curve_fit, not {bounds!r}.")

    def closed(side: Any, far: float) -> Any:
        side = [far if v is None else v for v in side] if isinstance(side, list | tuple) else side
        return _numbers("bounds", far if side is None else side)

    sides = Bounds(closed(bounds[0], -np.inf), closed(bounds[1], np.inf))
    free = (
        not is_traced(*sides) and np.all(sides.lower == -np.inf) and np.all(sides.upper == np.inf)
    )
    return None if free else sides


def read_ydata(ydata: Any, batched: bool) -> Any:
    y = _numbers("ydata", ydata)
    if y.ndim < 1 + batched or 0 in y.shape[batched:]:
        rows = "a row of points for each data set" if batched else "at least one point"
        raise ValueError(f"ydata has shape {y.shape}, but needs {rows}.")
    return y


def read_data(xdata: Any, y: Any, sigma: Any, nan_policy: Any, batched: bool, dtype: Any) -> Data:
    """The data in the `dtype` of the work. A point to omit has a NaN in y, and nowhere else."""
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'Unknown nan_policy {nan_policy!r}. Choose None, "raise" or "omit".')
    real = jnp.finfo(dtype).dtype
    x, y = _read_xdata(xdata, real), _as_float(y, real)
    sigma, covariance = _read_sigma(sigma, y, batched, real)
    if nan_policy == "omit":
        x, y = _omit_where_x_is_missing(x, y)
    else:
        _require_finite("xdata", x)
        if not batched or nan_policy == "raise":
            _require_finite("ydata", y)
    if sigma is not None and not is_traced(sigma, y):
        usable = ((sigma > 0) & (sigma < np.inf)) | np.isnan(y)
        if not np.all(usable) and sigma.ndim <= y.ndim - batched:
            raise ValueError(
                "sigma must be positive and finite: it is each point's standard deviation."
            )
    return Data(x, y, sigma, covariance)


def _read_xdata(xdata: Any, dtype: Any) -> Any:
    """Numbers as one array, with a row for each predictor. The model reads anything else."""
    if isinstance(xdata, dict):
        return {name: _read_xdata(column, dtype) for name, column in xdata.items()}
    if hasattr(xdata, "columns"):
        return xdata
    try:
        return _as_float(_numbers("xdata", xdata), dtype)
    except TypeError:
        if type(xdata) in (list, tuple):  # predictors of different shapes
            return type(xdata)(_read_xdata(part, dtype) for part in xdata)
        return xdata


def _read_sigma(sigma: Any, y: Any, batched: bool, dtype: Any) -> tuple[Any, Any]:
    if sigma is None:
        return None, None
    sigma, one = _as_float(_numbers("sigma", sigma), dtype), y.shape[batched:]
    square = len(one) == 1 and sigma.shape == 2 * one
    definite = square and not is_traced(sigma) and _is_covariance(sigma)
    # With as many data sets as points, a square sigma is a covariance only if it can be one.
    if batched and not definite and sigma.shape in (y.shape, (len(y), *[1] * len(one))):
        return _xp(sigma).broadcast_to(sigma, y.shape), None
    if square:
        if not definite and not is_traced(sigma):
            raise ValueError("sigma is a matrix, so it must be symmetric and positive definite.")
        return None, sigma
    if sigma.shape not in ((), (1,), one):
        raise ValueError(
            f"sigma has shape {sigma.shape}, but a data set has shape {one}. Pass a number, one "
            "for each point, or their covariance matrix."
        )
    return _xp(sigma).broadcast_to(sigma, one), None


def _is_covariance(matrix: Any) -> bool:
    matrix = np.asarray(matrix, float)
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return bool(np.all(np.abs(matrix - matrix.T) <= 1e-4 * np.max(np.abs(matrix))))


def _omit_where_x_is_missing(x: Any, y: Any) -> tuple[Any, Any]:
    """A point that no data set uses takes another's x, so that the model is finite there."""
    x = {name: np.asarray(x[name]) for name in x.columns} if hasattr(x, "columns") else x
    length = y.shape[-1]
    columns = [v for v in jax.tree.leaves(x) if is_array(v) and v.shape[-1:] == (length,)]
    xp = _xp(y, *columns)
    for column in columns:
        y = xp.where(xp.isnan(column).reshape(-1, length).any(axis=0), xp.nan, y)
    unused = xp.isnan(y).reshape(-1, length).all(axis=0)

    def filled(v: Any) -> Any:
        if not any(v is column for column in columns):
            return v
        return xp.where(unused, xp.take(v, xp.argmin(unused)[None], axis=-1), v)

    return jax.tree.map(filled, x), y


def _require_finite(name: str, data: Any) -> None:
    for leaf in filter(is_array, jax.tree.leaves(data)):
        if not is_traced(leaf) and not np.all(np.isfinite(leaf)):
            raise ValueError(
                f'{name} holds NaN or infinity. Remove them, or skip NaNs by nan_policy="omit".'
            )


def read_fit_options(method: Any, options: dict[str, Any]) -> dict[str, Any]:
    """SciPy's names for methods and options, as jqn's."""
    if taken := sorted({"args", "args_axes", "has_aux", "value_and_grad"} & set(options)):
        raise TypeError(f"curve_fit takes no {taken[0]}. Use jqn.minimize with a jqn.SumOfSquares.")
    options = {name: value for name, value in options.items() if name not in _NEEDLESS}
    if options.pop("verbose", 0):
        options.setdefault("progress", True)
    limit = options.pop("max_nfev", options.get("maxfev"))
    options["maxfev"] = None if isinstance(limit, int) and limit == 0 else limit
    return {**options, "method": "lm" if method in (None, "trf", "dogbox") else method}


def _xp(*arrays: Any) -> Any:
    """NumPy where it can be used: data then stay checkable under `jit`, and compile nothing."""
    return jnp if is_traced(*arrays) else np


def _numbers(name: str, value: Any) -> Any:
    try:
        array = _xp(*jax.tree.leaves(value)).asarray(value)
        if array.dtype == object and hasattr(value, "to_numpy"):  # pandas' nullable columns
            array = value.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers, in rows of equal length.") from error
    if not is_array(array):
        raise TypeError(f"{name} must be numbers, but holds {array.dtype}.")
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), np.nan, array)
    return array


def _as_float(array: Any, dtype: Any) -> Any:
    wanted = np.result_type(dtype, np.complex64) if array.dtype.kind == "c" else dtype
    return array if array.dtype == wanted else array.astype(wanted)
