"""Columns and tables of pandas, and of libraries like it, as arrays with the same meaning."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn.common.programs import types_of
from jqn.common.unstable import Jaxpr, JaxprEqn, Literal, array_method_of

# What a variable of a traced program depends on. The largest of its inputs' decides.
CONSTANTS, PANDAS, UNKNOWNS = range(3)
_BY_COLUMN = "mean", "std", "var", "sum", "min", "max", "prod", "cumsum", "cumprod", "any", "all"


class AmbiguousMethodError(TypeError):
    """A function calls a method that means one thing in pandas, and another on an array."""


@jax.tree_util.register_pytree_node_class
class Columns:
    """What `fun` sees of a data frame: its columns as arrays, by name or side by side."""

    def __init__(self, columns: dict[Any, Any]) -> None:
        self._columns = columns

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            return Columns({key: self._columns[key] for key in name})
        return self._columns[name]

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_columns", ()):
            return self._columns[name]
        raise AttributeError(f"A data frame in args has no column {name!r}.")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def __matmul__(self, other: Any) -> jax.Array:
        return self.values @ other

    @property
    def values(self) -> jax.Array:
        return jnp.stack(list(self._columns.values()), axis=-1)

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return list(self._columns.values()), tuple(self._columns)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], columns: Any) -> "Columns":
        return cls(dict(zip(names, columns, strict=True)))


def is_table(value: Any) -> bool:
    """Whether `value` is a column or a table of pandas, or of a library like it."""
    return hasattr(type(value), "to_numpy")


def is_pandas(value: Any) -> bool:
    """The same, but for xarray, whose methods have NumPy's meaning."""
    return is_table(value) and not hasattr(value, "dims")


def as_numbers(table: Any) -> np.ndarray:
    """As one array. Booleans beside numbers, and nullable columns, become floats."""
    array = np.asarray(table)
    kinds = (getattr(kind, "kind", "O") for kind in np.ravel(getattr(table, "dtypes", [None])))
    if array.dtype == object and all(kind in "biuf" for kind in kinds):
        return table.to_numpy(dtype=float, na_value=np.nan)
    return array


def labels_of(table: Any, axes: Any) -> list[Any] | None:
    """The pandas index of each of these axes, if `table` has labels."""
    if is_table(table) and hasattr(table, "dims"):
        indexes = {table.dims[axis]: table.get_index(table.dims[axis]) for axis in axes}
        return [v if v.nlevels > 1 else v.rename(name) for name, v in indexes.items()]
    return [table.axes[axis] for axis in axes] if hasattr(table, "iloc") else None


def refuse_ambiguous_methods(jaxpr: Jaxpr, sources: list[int]) -> None:
    """`sources` says what the first inputs depend on. The others are constants."""
    known = dict(zip(jaxpr.invars, sources, strict=False))
    for equation in jaxpr.eqns:
        inputs = [
            CONSTANTS if type(v) is Literal else known.get(v, CONSTANTS) for v in equation.invars
        ]
        source = max(inputs, default=CONSTANTS)
        known.update(dict.fromkeys(equation.outvars, source))
        if source == PANDAS and equation.outvars:
            _require_one_meaning(equation)
        if equation.primitive.name == "jit" and PANDAS in inputs:
            refuse_ambiguous_methods(equation.params["jaxpr"].jaxpr, inputs)


def _require_one_meaning(equation: JaxprEqn) -> None:
    method = array_method_of(equation)
    # The second input of a deviation is `ddof`.
    has_no_ddof = any(type(v) is Literal and not np.any(v.val) for v in equation.invars[1:2])
    if method in ("std", "var") and has_no_ddof:
        raise AmbiguousMethodError(
            f".{method}() of pandas data divides by n − 1, but jqn passes an array, for which it "
            f"divides by n. Write .{method}(ddof=1), or jnp.{method}(...) for the second meaning."
        )
    before, after = (types_of(atoms)[0].ndim for atoms in (equation.invars, equation.outvars))
    rank_without_axis = 1 if method in ("cumsum", "cumprod") else 0
    if method in _BY_COLUMN and before == 2 and after == rank_without_axis:
        raise AmbiguousMethodError(
            f".{method}() of a data frame works on each column, but jqn passes an array, for which "
            f"it takes all entries. Write .{method}(axis=0), or jnp.{method}(...) for the second "
            "meaning."
        )
