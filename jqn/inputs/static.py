"""A pytree split into its data and the rest, which is compiled in."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from jqn.common.numerics import PyTree
from jqn.common.unstable import varies


@dataclasses.dataclass(frozen=True)
class StaticPart:
    """A pytree with its arrays and floats taken out."""

    treedef: Any
    fixed: tuple[Any, ...]  # for each leaf: None if it was taken out, else (its type, the leaf)

    @property
    def fixed_leaves(self) -> list[Any]:
        """The leaves that were not taken out."""
        return [leaf for _, leaf in filter(None, self.fixed)]

    def fill(self, arrays: list[Any]) -> PyTree:
        rest = iter(arrays)
        return self.treedef.unflatten([next(rest) if v is None else v[1] for v in self.fixed])


def is_array(leaf: Any) -> bool:
    """Whether `leaf` is a JAX array, or a NumPy array or scalar that can become one."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" or jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, jax.Array)


def is_data(leaf: Any) -> bool:
    """Whether `leaf` is an input of a compiled program. An `int` may be a shape or a count."""
    return is_array(leaf) or isinstance(leaf, float | complex)


def partition(tree: PyTree) -> tuple[StaticPart, list[Any]]:
    leaves, treedef = jax.tree.flatten(tree)
    fixed = tuple(None if is_data(leaf) else (type(leaf), leaf) for leaf in leaves)
    return StaticPart(treedef, fixed), [
        v for v, kept in zip(leaves, fixed, strict=True) if not kept
    ]


def shape_of(array: Any, skip: int = 0, *, joint: bool = False) -> Any:
    """The type of `array`, without its first `skip` axes.

    Inside `shard_map`, it tells how the array varies over devices only if they solve `joint`ly.
    """
    aval = jax.typeof(array)
    shape, spec = aval.shape[skip:], aval.sharding.spec[skip:]
    # With no mesh set, the solver's own arrays have none, and could not be mixed with this one.
    if (any(spec) and not jax.sharding.get_abstract_mesh().empty) or (joint and varies(aval)):
        return aval.update(shape=shape, sharding=aval.sharding.update(spec=PartitionSpec(*spec)))
    return jax.ShapeDtypeStruct(shape, aval.dtype, weak_type=aval.weak_type)
