"""Between the unknowns as a user writes them and the flat vector that the solver moves."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._numerics import PyTree

_NUMBERS = (int, float, complex, np.number, np.bool_)


def is_array(leaf: Any) -> bool:
    """Whether `leaf` is a JAX array, or a NumPy array or scalar that can become one."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" or jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, jax.Array)


def is_typed_out(value: Any) -> bool:
    """Whether `value` is a list or tuple of plain numbers, which stands for one array."""
    if type(value) not in (list, tuple) or not value:
        return False
    # Under jit the numbers of a list arrive as scalar tracers.
    scalars = type(value) is list and all(is_array(v) and v.ndim == 0 for v in value)
    return scalars or all(isinstance(v, _NUMBERS) or is_typed_out(v) for v in value)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of the unknowns. Leaves that are not numbers, such as the activation
    function of a network, are no unknowns and pass through as they are."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    others: tuple[Any, ...]  # for each leaf of `treedef`: None if it is an array, else the leaf

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> Any:
        """The dtype of the work: the widest leaf's, but half precision is too coarse for H."""
        return max((jnp.dtype("float32"), *self.dtypes), key=lambda dtype: dtype.itemsize)

    def join(self, arrays: list[Any], batch: tuple[int, ...] = ()) -> Array:
        """One vector from one array for each leaf."""
        return jnp.concatenate(
            [
                jnp.asarray(array).astype(self.dtype).reshape(*batch, math.prod(shape))
                for array, shape in zip(arrays, self.shapes, strict=True)
            ],
            axis=-1,
        )

    def split(self, flat: Array) -> list[Array]:
        """The inverse of `join`, over the last axis."""
        sizes = [math.prod(shape) for shape in self.shapes]
        pieces = [flat] if len(sizes) == 1 else jnp.split(flat, np.cumsum(sizes)[:-1], axis=-1)
        return [
            piece.reshape(flat.shape[:-1] + shape).astype(dtype)
            for piece, shape, dtype in zip(pieces, self.shapes, self.dtypes, strict=True)
        ]

    def build(self, arrays: list[Any]) -> PyTree:
        """The user's pytree around one array for each leaf."""
        rest = iter(arrays)
        return self.treedef.unflatten([next(rest) if v is None else v for v in self.others])

    def unravel(self, flat: Array) -> PyTree:
        return self.build(self.split(flat))

    def ravel(self, tree: PyTree, name: str) -> Array:
        """Flatten a pytree that must match the unknowns, such as a gradient."""
        arrays = [v for v in jax.tree.leaves(tree) if is_array(v) or isinstance(v, _NUMBERS)]
        shapes = tuple(map(jnp.shape, arrays))
        if len(self.shapes) == 1 and shapes != self.shapes and is_typed_out(tree):
            return self.ravel(jnp.asarray(tree), name)
        if shapes != self.shapes:
            raise ValueError(
                f"{name} has leaves of shapes {shapes}, but must match the unknowns: {self.shapes}."
            )
        return self.join(arrays)

    def rounded(self, flat: Array) -> Array:
        """`flat` with only the digits that its leaves can hold."""
        if set(self.dtypes) == {self.dtype}:
            return flat
        # The compiler may drop a plain round trip through a narrower type.
        return self.join(
            [
                lax.reduce_precision(a.astype(self.dtype), jnp.finfo(t).nexp, jnp.finfo(t).nmant)
                for a, t in zip(self.split(flat), self.dtypes, strict=True)
            ]
        )


def read_unknowns(x0: PyTree, name: str, batched: bool = False) -> tuple[Layout, list[Array]]:
    """Check `x0` and return its layout and arrays. If `batched`, a leading axis is set aside."""
    if is_typed_out(x0):
        try:
            x0 = jnp.asarray(x0)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} has rows of unequal length. Pass a list of arrays."
            ) from error
    return read_pytree(x0, name, batched)


def read_pytree(x0: PyTree, name: str, batched: bool = False) -> tuple[Layout, list[Array]]:
    """`read_unknowns`, but a list of numbers stays a list."""
    leaves, treedef = jax.tree.flatten(x0)
    leaves = [np.asarray(v) if not is_array(v) and hasattr(v, "__array__") else v for v in leaves]
    numeric = [is_array(leaf) or isinstance(leaf, _NUMBERS) for leaf in leaves]
    arrays = _as_floats([v for v, keep in zip(leaves, numeric, strict=True) if keep], name)
    if batched:
        lengths = {array.shape[0] if array.ndim else None for array in arrays}
        if len(lengths) > 1 or None in lengths:
            raise ValueError(
                f"Every leaf of {name} needs the same leading axis, one row for each start, "
                f"but the shapes are {[array.shape for array in arrays]}."
            )
    layout = Layout(
        treedef,
        tuple(array.shape[batched:] for array in arrays),
        tuple(array.dtype for array in arrays),
        tuple(None if keep else v for v, keep in zip(leaves, numeric, strict=True)),
    )
    if layout.size == 0:
        raise ValueError(f"{name} is empty: it holds no numbers. Pass at least one unknown.")
    return layout, arrays


def _as_floats(leaves: list[Any], name: str) -> list[Array]:
    arrays = [jnp.asarray(leaf) for leaf in leaves]
    if any(jnp.issubdtype(array.dtype, jnp.complexfloating) for array in arrays):
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as real unknowns.")
    floats = [a for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    counters = [a for a in arrays if not jnp.issubdtype(a.dtype, jnp.floating) and not a.weak_type]
    if counters and any(array.ndim or not array.weak_type for array in floats):
        raise TypeError(
            f"{name} has an integer leaf ({counters[0].dtype}, shape {counters[0].shape}) among "
            "float arrays. Cast it to a float if it is an unknown; if not, move it to args."
        )
    # Python numbers take the dtype of the arrays beside them.
    firm = [array.dtype for array in floats if not array.weak_type]
    default = max(firm, key=lambda dtype: dtype.itemsize, default=jnp.result_type(float))
    return [
        array.astype(default)
        if array.weak_type or not jnp.issubdtype(array.dtype, jnp.floating)
        else array
        for array in arrays
    ]
