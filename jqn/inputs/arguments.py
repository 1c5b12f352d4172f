"""`args` as people have them: tables, columns and lists, shared or with a row for each run."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn.common.numerics import PyTree
from jqn.inputs.static import is_array, is_data
from jqn.inputs.unknowns import is_typed_out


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


def read_args(args: PyTree) -> tuple[Any, ...]:
    """As in SciPy, anything but a plain tuple is one argument."""
    return args if type(args) is tuple else (args,)


def readings(args: PyTree) -> Iterator[PyTree]:
    """The forms in which `fun` may expect `args`, the likeliest first.

    Only `fun` can tell whether a list stands for a vector or a frame for a matrix, or whether it
    calls pandas' own methods.
    """
    foreign = any(map(_is_foreign, jax.tree.leaves(args)))
    yield jax.tree.map(_by_name, args) if foreign else args
    if foreign or any(map(_is_vector, jax.tree.leaves(args, is_leaf=_is_vector))):
        yield jax.tree.map(_as_array, args, is_leaf=_is_vector)
    if foreign:
        yield args


def pair_axes(args_axes: Any, args: Any, read: tuple[Any, ...]) -> list[tuple[Any, Any]]:
    """Each entry of `args_axes`, with its part of `read`, which is a reading of `args`."""
    if type(args) is not tuple and not (type(args_axes) is tuple and len(args_axes) == 1):
        args_axes = (args_axes,)
    structure: Any
    prefix, structure = jax.tree.flatten(
        tuple(args_axes) if type(args_axes) is list else args_axes, is_leaf=lambda v: v is None
    )
    try:
        parts = structure.flatten_up_to(read)
    except ValueError as error:
        raise ValueError(
            f"args_axes must be one axis, or match args as in_axes does for vmap, but it is "
            f"{args_axes!r} for {len(read)} arguments."
        ) from error
    for axis in prefix:
        if axis is not None and not isinstance(axis, int | np.integer):
            raise TypeError(f"args_axes must hold integers and None, not {axis!r}.")
    return list(zip(prefix, parts, strict=True))


def read_axes(args_axes: Any, args: Any, read: tuple[Any, ...], count: int) -> list[int | None]:
    """The batch axis, or None, of each array in `read`."""
    axes: list[int | None] = []
    for axis, part in pair_axes(args_axes, args, read):
        if axis is not None and any(
            _is_foreign(v) and _is_numeric(v) for v in jax.tree.leaves(part)
        ):
            raise TypeError("args_axes cannot map a pandas object that fun reads as one.")
        for shape in map(jnp.shape, filter(is_data, jax.tree.leaves(part))):
            if axis is not None and not (-len(shape) <= axis < len(shape) and shape[axis] == count):
                raise ValueError(
                    f"args_axes maps axis {axis} of an argument of shape {shape}, but there are "
                    f"{count} starts. Give it one entry for each start, or None to share it."
                )
            axes.append(None if axis is None else int(axis))
    return axes


def _is_foreign(leaf: Any) -> bool:
    """Whether `leaf` is a column or a table of pandas, or of a library like it."""
    return hasattr(type(leaf), "to_numpy")


def _is_numeric(leaf: Any) -> bool:
    return is_array(np.asarray(leaf))


def _is_vector(node: Any) -> bool:
    return type(node) is list and is_typed_out(node)


def _by_name(leaf: Any) -> Any:
    if _is_foreign(leaf) and hasattr(leaf, "columns"):
        return Columns({name: _as_array(leaf[name]) for name in leaf.columns})
    return _as_array(leaf)


def _as_array(node: Any) -> Any:
    if _is_vector(node):
        return jnp.asarray(node)
    return np.asarray(node) if _is_foreign(node) and _is_numeric(node) else node
