"""Entries of `x0` that are fixed, and so are no unknowns at all."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree
from jqn.common.settings import is_traced
from jqn.inputs.bounds import read_like_x0
from jqn.inputs.unknowns import Layout
from jqn.solver.box import Box


@dataclasses.dataclass(frozen=True)
class Frozen:
    """A leaf with fixed entries stands among the unknowns as the vector of its other entries."""

    whole: Layout
    # For each leaf, the places of its free entries as bytes, which can be hashed. None means all.
    free: tuple[bytes | None, ...]

    @property
    def places(self) -> list[np.ndarray | None]:
        return [None if v is None else np.frombuffer(v, np.int32) for v in self.free]

    @property
    def layout(self) -> Layout:
        """Of the unknowns."""
        pairs = zip(self.whole.shapes, self.places, strict=True)
        shapes = tuple(shape if places is None else places.shape for shape, places in pairs)
        return dataclasses.replace(self.whole, shapes=shapes, frozen=self)

    @property
    def flat_places(self) -> np.ndarray:
        """Where each unknown stands in the flat vector of all entries."""
        found, first = [], 0
        for shape, places, is_complex in zip(
            self.whole.shapes, self.places, self.whole.is_complex, strict=True
        ):
            for _ in range(1 + is_complex):
                found.append(first + (np.arange(math.prod(shape)) if places is None else places))
                first += math.prod(shape)
        return np.concatenate(found)

    def free_parts(self, leaves: list[Any]) -> list[Any]:
        """The leaves may have further leading axes."""
        return [
            v if places is None else _flattened(v, shape)[..., places]
            for v, shape, places in zip(leaves, self.whole.shapes, self.places, strict=True)
        ]

    def merged(self, parts: list[Array], base: list[Any] | None) -> list[Array]:
        """Whole leaves, whose fixed entries are those of `base`, or 0."""

        def merge(part: Array, old: Any, shape: tuple[int, ...], places: Any) -> Array:
            if places is None:
                return part
            whole = (*part.shape[:-1], *shape)
            old = jnp.broadcast_to(jnp.asarray(old, part.dtype), whole)
            if not places.size:
                return old
            entries = _flattened(old, shape).at[..., places]
            return entries.set(part, indices_are_sorted=True, unique_indices=True).reshape(whole)

        return list(map(merge, parts, base or [0] * len(parts), self.whole.shapes, self.places))


def _flattened(leaf: Any, shape: tuple[int, ...]) -> Any:
    return leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))


def read_fixed(fixed: PyTree, layout: Layout) -> tuple[Layout, Array | None]:
    """The layout of the unknowns. A traced mask cannot change that, and comes back flattened."""
    if fixed is None:
        return layout, None
    for mask in jax.tree.leaves(fixed):
        if not isinstance(mask, bool) and getattr(mask, "dtype", None) != np.bool_:
            raise TypeError(
                f"fixed must hold booleans, in a tree like x0, but holds {mask!r}. Put the values "
                "in x0, and mark them with True."
            )
    masks = read_like_x0("fixed", fixed, layout, 0.0)
    if is_traced(*masks):
        pairs = zip(masks, layout.is_complex, strict=True)
        return layout, jnp.concatenate([jnp.tile(jnp.ravel(v) != 0, 1 + c) for v, c in pairs])
    free = (np.flatnonzero(v == 0).astype(np.int32).tobytes() if v.any() else None for v in masks)
    frozen = Frozen(layout, tuple(free))
    if not frozen.layout.size:
        raise ValueError("fixed marks every entry of x0, which leaves no unknown. Free some.")
    return frozen.layout, None


def holding(held: Array, layout: Layout, box: Box | None, x0: list[Array]) -> Box:
    """`box`, with equal bounds at the start for the unknowns that are `held`."""
    return Box(*(jnp.where(held, layout.join(x0), side) for side in box or (-jnp.inf, jnp.inf)))
