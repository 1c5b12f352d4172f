"""`args` as people have them: tables, columns and lists, shared or with a row for each run."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn.common.numerics import PyTree
from jqn.common.settings import is_traced
from jqn.inputs.static import is_array, is_data
from jqn.inputs.tables import CONSTANTS, PANDAS, Columns, as_numbers, is_pandas, is_table, labels_of
from jqn.inputs.unknowns import is_typed_out


def read_args(args: PyTree) -> tuple[Any, ...]:
    """As in SciPy, anything but a plain tuple is one argument."""
    return args if type(args) is tuple else (args,)


def readings(args: PyTree) -> Iterator[PyTree]:
    """The forms in which `fun` may expect `args`, the likeliest first.

    Only `fun` can tell whether a list stands for a vector or a frame for a matrix, or whether it
    calls pandas' own methods.
    """
    foreign = any(map(is_table, jax.tree.leaves(args)))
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
        if axis is not None and any(is_table(v) and _is_numeric(v) for v in jax.tree.leaves(part)):
            raise TypeError("args_axes cannot map a pandas object that fun reads as one.")
        for shape in map(jnp.shape, filter(is_data, jax.tree.leaves(part))):
            if axis is not None and not (-len(shape) <= axis < len(shape) and shape[axis] == count):
                raise ValueError(
                    f"args_axes maps axis {axis} of an argument of shape {shape}, but there are "
                    f"{count} starts. Give it one entry for each start, or None to share it."
                )
            axes.append(None if axis is None else int(axis))
    return axes


def sources_of(args: PyTree, read: PyTree) -> list[int]:
    """For each array in `read`, which is a reading of `args`, whether it was pandas data."""
    structure: Any
    given, structure = jax.tree.flatten(args, is_leaf=_is_vector)
    return [
        PANDAS if is_pandas(before) else CONSTANTS
        for before, after in zip(given, structure.flatten_up_to(read), strict=True)
        for _ in filter(is_data, jax.tree.leaves(after))
    ]


def labels_of_runs(args: Any, args_axes: Any) -> list[Any] | None:
    """The index of the first table in `args` that has a row for each run."""
    for axis, part in () if args_axes is None else pair_axes(args_axes, args, read_args(args)):
        for table in filter(is_table, jax.tree.leaves(part)) if axis is not None else ():
            return labels_of(table, [axis])
    return None


def _is_numeric(leaf: Any) -> bool:
    return is_array(as_numbers(leaf))


def _is_vector(node: Any) -> bool:
    return type(node) is list and is_typed_out(node)


def _by_name(leaf: Any) -> Any:
    if is_table(leaf) and hasattr(leaf, "columns"):
        return Columns({name: _as_array(leaf[name]) for name in leaf.columns})
    return _as_array(leaf)


def _as_array(node: Any) -> Any:
    if _is_vector(node):
        return jnp.asarray(node) if is_traced(*jax.tree.leaves(node)) else np.asarray(node)
    return as_numbers(node) if is_table(node) and _is_numeric(node) else node
