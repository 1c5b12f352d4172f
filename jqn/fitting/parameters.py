"""A model's parameters, by place or by name: their starts, bounds and fixed values."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jqn.common.settings import is_traced
from jqn.fitting.arrays import as_float, namespace, read_numbers
from jqn.inputs.bounds import Bounds, refuse_two_readings
from jqn.inputs.static import is_array


class Parameters(NamedTuple):
    """Each array has a last axis for the parameters. In a batch, `start` has a row for each data
    set, and the bounds have rows if they differ."""

    names: tuple[str, ...]
    start: Any
    bounds: Bounds | None  # equal for a fixed parameter
    fixed: dict[int, Any]  # by place, those known to be fixed: a value, or a row of them


def read_parameters(
    model: Any, p0: Any, bounds: Any, fixed: Any, batch: tuple[int, ...], dtype: Any
) -> Parameters:
    """`batch` is the shape of the batch axes, which become one."""
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f'fixed must be a dict, such as {{"level": 0.5}}, not {fixed!r}.')
    if not isinstance(p0, Mapping | None):
        p0 = read_numbers("p0", p0)
        p0 = p0.reshape(1) if p0.ndim == 0 else p0
    names = _names_of(model, None if isinstance(p0, Mapping | None) else p0.shape[-1])
    table = _Table(names, batch)
    sides = _read_bounds(bounds, table)
    if isinstance(p0, Mapping | None):
        start = table.read("p0", p0 or {}, _default_start(sides, len(names)))
    else:
        start = table.read("p0", p0, None)
    if fixed:
        sides = _with_fixed(sides, fixed, table)
    start = as_float(start, dtype)
    if batch:
        start = table.as_rows(namespace(start).broadcast_to(start, (*batch, len(names))))
    if sides is None:
        return Parameters(names, start, None, {})
    if start.dtype.kind == "c":
        raise TypeError(
            "bounds and fixed need real parameters. Fit a complex one as its two parts."
        )
    lower, upper = (table.as_rows(v) for v in namespace(*sides).broadcast_arrays(*sides))
    # A fixed value is data, and keeps its digits.
    exact = as_float(lower, jax.dtypes.canonicalize_dtype(float))
    with np.errstate(over="ignore"):
        lower, upper = lower.astype(dtype), upper.astype(dtype)
    places = {names.index(name) for name in fixed or ()}
    if not is_traced(lower, upper):
        places |= {k for k in range(len(names)) if np.all(lower[..., k] == upper[..., k])}
    return Parameters(names, start, Bounds(lower, upper), {k: exact[..., k] for k in places})


def read_named_bounds(
    names: tuple[str, ...], shapes: Any, bounds: Any, fixed: Any
) -> Bounds | None:
    """Over the flattened parameters, which may be arrays of these `shapes`."""
    for argument, given in (("bounds", bounds), ("fixed", fixed)):
        if not isinstance(given, Mapping | None):
            raise TypeError(f"{argument} must be a dict by the names in p0, not {given!r}.")
        for name in given or ():
            require_known(argument, name, names)
    if not bounds and not fixed:
        return None
    pieces = []
    for name, shape in zip(names, shapes, strict=True):
        # The entries of an array are read as the values of a batch would be.
        table = _Table((name,), shape)
        sides = _read_bounds({name: bounds[name]} if name in (bounds or ()) else None, table)
        if name in (fixed or ()):
            sides = _with_fixed(sides, {name: fixed[name]}, table)
        pieces.append(
            [namespace(v).broadcast_to(v, (*shape, 1)).ravel() for v in sides or (-np.inf, np.inf)]
        )
    return Bounds(*(namespace(*side).concatenate(side) for side in zip(*pieces, strict=True)))


def require_known(argument: str, name: str, names: tuple[str, ...]) -> None:
    if name not in names:
        known = ", ".join(map(repr, names))
        raise ValueError(f"{argument} names {name!r}, but the model's parameters are {known}.")


def _names_of(model: Any, count: int | None) -> tuple[str, ...]:
    """The names of `count` parameters, or of all that the signature has."""
    if not callable(model):
        raise TypeError(f"model must be a function model(xdata, *params), not {model!r}.")
    names, required, is_open = _signature_of(model)
    if count is None:
        if not names or is_open:
            raise ValueError(
                "The model's signature does not tell how many parameters it has. Pass p0 as a list."
            )
        return names
    if not required <= count <= (count if is_open else len(names)):
        raise TypeError(f"p0 has {count} entries, but the model's parameters are {names}.")
    more = (f"p{k}" + "_" * (f"p{k}" in names) for k in range(len(names), count))
    return (*names[:count], *more)


def _signature_of(model: Callable[..., Any]) -> tuple[tuple[str, ...], int, bool]:
    """The names after the first, how many of them have no default, and whether more may follow."""
    try:
        parameters = list(inspect.signature(model).parameters.values())
    except ValueError:  # A built-in function has no signature.
        return (), 0, True
    named = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    is_open = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    return tuple(p.name for p in named), sum(p.default is p.empty for p in named), is_open


class _Table(NamedTuple):
    """Reads a value for each parameter, which may differ between the data sets."""

    names: tuple[str, ...]
    batch: tuple[int, ...]

    def read(self, argument: str, given: Any, defaults: Any) -> Any:
        """From an array, or from a dict. What that leaves out, or gives as None, is the default."""
        if isinstance(given, Mapping):
            for name in given:
                require_known(argument, name, self.names)
            xp = namespace(defaults)
            defaults = xp.broadcast_to(defaults, (*xp.shape(defaults)[:-1], len(self.names)))
            columns = [
                defaults[..., k] if given.get(name) is None else self._entry(argument, given, name)
                for k, name in enumerate(self.names)
            ]
            xp = namespace(*columns)
            return xp.stack(xp.broadcast_arrays(*columns), axis=-1)
        if isinstance(given, list | tuple):
            given = [defaults if v is None else v for v in given]
        array = read_numbers(argument, defaults if given is None else given)
        if array.shape[-1:] not in ((), (1,), (len(self.names),)) or not self._fits(
            array.shape[:-1]
        ):
            raise ValueError(
                f"{argument} has shape {array.shape}. Pass one number for each of {self.names}; "
                "with batched, that may follow the batch axes of ydata."
            )
        return namespace(array).broadcast_to(array, (*array.shape[:-1], len(self.names)))

    def as_rows(self, array: Any) -> Any:
        """With one batch axis, or none if all data sets share `array`."""
        if array.ndim == 1:
            return array
        whole = namespace(array).broadcast_to(array, (*self.batch, len(self.names)))
        return whole.reshape(math.prod(self.batch), len(self.names))

    def _entry(self, argument: str, given: Mapping[str, Any], name: str) -> Any:
        array = read_numbers(f"{argument}[{name!r}]", given[name])
        if not self._fits(array.shape):
            raise ValueError(
                f"{argument}[{name!r}] has shape {array.shape}. Pass a number, or with batched, an "
                f"array shaped like the batch axes of ydata: {self.batch}."
            )
        return array

    def _fits(self, shape: tuple[int, ...]) -> bool:
        pairs = zip(shape[::-1], self.batch[::-1], strict=False)
        return len(shape) <= len(self.batch) and all(ours in (1, theirs) for ours, theirs in pairs)


def _read_bounds(bounds: Any, table: _Table) -> Bounds | None:
    """From `(lower, upper)`, either kind of `Bounds`, or a dict of pairs. None if all are open."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        bounds = bounds.lb, bounds.ub
    elif isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            if not _is_pair(pair):
                raise ValueError(f"bounds[{name!r}] must be (lower, upper), not {pair!r}.")
        bounds = [{name: pair[side] for name, pair in bounds.items()} for side in (0, 1)]
    elif len(table.names) == 2:
        by_name = "a dict with a (lower, upper) for each name"
        refuse_two_readings(bounds, "scipy.optimize.Bounds(lower, upper)", by_name, as_pairs=False)
    if not _is_pair(bounds):
        raise ValueError(
            f"bounds must be (lower, upper), as in SciPy's curve_fit, or a dict with such a pair "
            f"for each name, not {bounds!r}."
        )
    lower, upper = table.read("bounds", bounds[0], -np.inf), table.read("bounds", bounds[1], np.inf)
    if is_traced(lower, upper):
        return Bounds(lower, upper)
    room = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if name := _first_where(~room, table.names):
        raise ValueError(
            f"bounds leave no room for {name!r}. Make lower <= upper; None leaves a side open."
        )
    return None if np.all((lower == -np.inf) & (upper == np.inf)) else Bounds(lower, upper)


def _is_pair(value: Any) -> bool:
    return (
        value.shape[:1] == (2,)
        if is_array(value)
        else hasattr(value, "__len__") and len(value) == 2
    )


def _with_fixed(sides: Bounds | None, fixed: Mapping[str, Any], table: _Table) -> Bounds:
    lower, upper = sides or (-np.inf, np.inf)
    closed = Bounds(table.read("fixed", fixed, lower), table.read("fixed", fixed, upper))
    if none := [name for name, value in fixed.items() if value is None]:
        raise ValueError(f"fixed[{none[0]!r}] is None. Give the value at which to hold it.")
    if not is_traced(*closed):
        inside = (lower <= closed.lower) & (closed.upper <= upper)
        if name := _first_where(~inside, table.names):
            raise ValueError(f"fixed[{name!r}] is NaN or outside its bounds. Change one of them.")
    return closed


def _first_where(wrong: np.ndarray, names: tuple[str, ...]) -> str | None:
    return names[np.nonzero(wrong)[-1][0]] if wrong.any() else None


def _default_start(sides: Bounds | None, count: int) -> Any:
    """SciPy's start: 1, or the middle of a range, or 1 inside a lone bound."""
    if sides is None:
        return np.ones(count)
    xp = namespace(*sides)
    low, high = (xp.where(xp.isfinite(side), side, xp.nan) for side in sides)
    lone = xp.where(xp.isnan(low), high - 1, low + 1)
    start = xp.where(xp.isnan(low + high), lone, (low + high) / 2)
    return xp.where(xp.isnan(start), 1.0, start)
