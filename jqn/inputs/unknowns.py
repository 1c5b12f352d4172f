"""Between the unknowns as a user writes them and the flat vector that the solver moves."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import PyTree
from jqn.inputs.static import is_array

_NUMBERS = (int, float, complex, np.number, np.bool_)


def is_typed_out(value: Any) -> bool:
    """Whether `value` is a list or tuple of plain numbers, which stands for one array."""
    if type(value) not in (list, tuple) or not value:
        return False
    # Under jit the numbers of a list arrive as scalar tracers.
    return all(
        isinstance(v, _NUMBERS)
        or (type(value) is list and is_array(v) and v.ndim == 0)
        or is_typed_out(v)
        for v in value
    )


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of the unknowns. Leaves that are not numbers, such as the activation
    function of a network, are no unknowns and pass through as they are.

    In the flat vector, a complex leaf is its real parts and then its imaginary parts.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    others: tuple[Any, ...]  # for each leaf of `treedef`: None if it is an array, else the leaf
    frozen: Any = None  # a `Frozen`, if the leaves leave out fixed entries of the user's

    @property
    def is_complex(self) -> list[bool]:
        return [dtype.kind == "c" for dtype in self.dtypes]

    @property
    def sizes(self) -> list[int]:
        """How many entries of the flat vector each leaf takes."""
        return [math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.is_complex, strict=True)]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def dtype(self) -> Any:
        """The dtype of the work: the widest leaf's, but half precision is too coarse for H."""
        wide = any(jnp.finfo(dtype).bits > 32 for dtype in self.dtypes)
        return np.dtype("float64" if wide else "float32")

    @property
    def leaf_types(self) -> list[jax.ShapeDtypeStruct]:
        return list(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    @property
    def flat_type(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.size,), self.dtype)

    def join(self, arrays: list[Any]) -> Array:
        """One vector from one array for each leaf."""
        parts = []
        for array, is_complex in zip(arrays, self.is_complex, strict=True):
            parts += [jnp.real(array), jnp.imag(array)] if is_complex else [array]
        return jnp.concatenate([jnp.asarray(part).astype(self.dtype).ravel() for part in parts])

    def split(self, flat: Array) -> list[Array]:
        """The inverse of `join`, over the last axis."""
        ends = np.cumsum(self.sizes)[:-1]
        pieces = jnp.split(flat, ends, axis=-1) if len(ends) else [flat]
        return [
            (lax.complex(*jnp.split(piece, 2, axis=-1)) if dtype.kind == "c" else piece)
            .reshape(flat.shape[:-1] + shape)
            .astype(dtype)
            for piece, shape, dtype in zip(pieces, self.shapes, self.dtypes, strict=True)
        ]

    @property
    def whole(self) -> "Layout":
        """With the fixed entries."""
        return self if self.frozen is None else self.frozen.whole

    def free_parts(self, leaves: list[Any]) -> list[Any]:
        """The user's leaves without their fixed entries."""
        return leaves if self.frozen is None else self.frozen.free_parts(leaves)

    def merged(self, parts: list[Any], base: list[Any] | None = None) -> list[Any]:
        """The inverse of that. The fixed entries are those of `base`, or 0."""
        return parts if self.frozen is None else self.frozen.merged(parts, base)

    def build(self, arrays: list[Any]) -> PyTree:
        """The user's pytree around one array for each leaf."""
        rest = iter(arrays)
        return self.treedef.unflatten([next(rest) if v is None else v for v in self.others])

    def unravel(self, flat: Array) -> PyTree:
        return self.build(self.split(flat))

    def leaves_of(self, tree: PyTree, name: str) -> list[Any]:
        """The arrays of a pytree that must match the unknowns, such as a gradient."""
        arrays = [v for v in jax.tree.leaves(tree) if is_array(v) or isinstance(v, _NUMBERS)]
        shapes = tuple(map(jnp.shape, arrays))
        if len(self.shapes) == 1 and shapes != self.shapes and is_typed_out(tree):
            return self.leaves_of(jnp.asarray(tree), name)
        if shapes != self.shapes:
            raise ValueError(
                f"{name} has leaves of shapes {shapes}, but must match the unknowns: {self.shapes}."
            )
        return arrays

    def takes_as_function(self, option: Any) -> bool:
        """For an option that may also be a tree like x, which is callable if x is a network."""
        if not callable(option):
            return False
        return self.treedef.num_nodes == 1 or jax.tree.structure(option) != self.treedef

    def rounded(self, flat: Array) -> Array:
        """`flat` with only the digits that its leaves can hold."""
        formats = list(map(jnp.finfo, self.dtypes))
        if all(kind.dtype == self.dtype for kind in formats):
            return flat
        pieces = jnp.split(flat, np.cumsum(self.sizes)[:-1])
        # The compiler may drop a plain round trip through a narrower type.
        return jnp.concatenate(
            [lax.reduce_precision(v, f.nexp, f.nmant) for v, f in zip(pieces, formats, strict=True)]
        )


def read_unknowns(x0: PyTree, name: str, batched: bool = False) -> tuple[Layout, list[Any]]:
    """Check `x0` and return its layout and arrays. If `batched`, a leading axis is set aside."""
    if is_typed_out(x0):
        try:
            x0 = jnp.asarray(x0)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} has rows of unequal length. Pass a list of arrays."
            ) from error
    return read_pytree(x0, name, batched)


def read_pytree(x0: PyTree, name: str, batched: bool = False) -> tuple[Layout, list[Any]]:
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


def _as_floats(leaves: list[Any], name: str) -> list[Any]:
    """Each leaf in its dtype as an unknown. One on the host stays there, to compile nothing."""
    kinds = list(map(jax.typeof, leaves))
    floats = [kind for kind in kinds if jnp.issubdtype(kind.dtype, jnp.inexact)]
    counters = [kind for kind in kinds if kind not in floats and not kind.weak_type]
    if counters and any(kind.ndim or not kind.weak_type for kind in floats):
        raise TypeError(
            f"{name} has an integer leaf ({counters[0].dtype}, shape {counters[0].shape}) among "
            "float arrays. Cast it to a float if it is an unknown; if not, move it to args."
        )
    # Python numbers take the precision of the arrays beside them.
    firm = [jnp.finfo(kind.dtype).dtype for kind in floats if not kind.weak_type]
    default = max(firm or [jax.dtypes.canonicalize_dtype(float)], key=lambda dtype: dtype.itemsize)

    def cast(leaf: Any, kind: Any) -> Any:
        dtype = kind.dtype
        if kind.weak_type or kind not in floats:
            wide = default.itemsize > 4
            dtype = ("complex128" if wide else "complex64") if dtype.kind == "c" else default
        if isinstance(leaf, jax.Array):
            return leaf.astype(dtype) if kind.weak_type or dtype != kind.dtype else leaf
        return np.asarray(leaf, dtype)

    return list(map(cast, leaves, kinds))
