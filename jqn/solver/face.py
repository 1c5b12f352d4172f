"""A face: the directions along which every active constraint stays active.

A check works in the face's coordinates z. Coordinate k belongs to unknown k, and counts in units of
its size. A constraint is *degenerate* if it is active with a multiplier of 0. It then has a
coordinate of its own, which may only grow.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import lengths_of, repeat, row_of
from jqn.common.numerics import divide, dot, epsilon


class Face(NamedTuple):
    """Where only bounds are active, the two matrices are diagonal, and are kept as vectors."""

    basis: Array  # row k is the change in x for a unit of coordinate k
    dual: Array  # row k gives coordinate k of a change in x
    free: Array  # which coordinates may move
    one_sided: Array | None  # which of those may only grow

    def move(self, z: Array) -> Array:
        z = jnp.where(self.free, z, 0)
        return self.basis * z if self.basis.ndim == 1 else dot(z, self.basis)

    def coordinates(self, move: Array) -> Array:
        return self._times(self.dual, move)

    def slopes(self, grad: Array) -> Array:
        """The gradient by the coordinates."""
        return self._times(self.basis, grad)

    def errors(self, grad_error: Array) -> Array:
        """Of those slopes."""
        return self._times(jnp.abs(self.basis), grad_error)

    def feasible(self, z: Array) -> Array:
        """The nearest coordinates that break no degenerate constraint."""
        return z if self.one_sided is None else jnp.where(self.one_sided, jnp.maximum(z, 0), z)

    def _times(self, matrix: Array, v: Array) -> Array:
        return jnp.where(self.free, matrix * v if matrix.ndim == 1 else dot(matrix, v), 0)


def face_of_bounds(sizes: Array, free: Any, inward: Array | None) -> Face:
    """`inward` is ±1 for an unknown on a degenerate bound, and 0 for the others."""
    if inward is None:
        return Face(sizes, 1 / sizes, free, None)
    sizes = jnp.where(inward < 0, -sizes, sizes)
    return Face(sizes, 1 / sizes, free, inward != 0)


class Reduction(NamedTuple):
    """A face of general constraints, each of which has taken over the coordinate of one unknown."""

    face: Face
    owners: Array  # for each coordinate: the number of its constraint, or m plus its own
    weights: Array  # row k gives coordinate k from the changes in the m constraints


def reduce_variables(jacobian: Array, sizes: Array, held: Array, inward: Array) -> Reduction:
    """Variable reduction (Nocedal and Wright, 2006, section 15.3), with complete pivoting.

    `held` and `inward` have an entry for each constraint, and then for each bound. `inward` is the
    sign of a move away from the side, or 0. A row that depends on others takes no coordinate.
    """
    (m, n), places = jacobian.shape, lax.iota(np.int32, sizes.size)
    identity, signs = (
        jnp.eye(n, dtype=sizes.dtype),
        jnp.where(inward < 0, -1, 1).astype(sizes.dtype),
    )
    sizes *= signs[m:]
    scaled = jacobian * sizes[None]
    units = divide(signs[:m], lengths_of(jnp.where(held[None, m:], 0, scaled)))
    rows = jnp.concatenate([units[:, None] * scaled, identity])
    # What is left of a dependent row is rounding error, or the distance from feasibility.
    least = max(1e3 * epsilon(sizes), 1e-9)

    def eliminate(_: Array, state: Any) -> Any:
        reduced, basis, owners, taken = state
        pivots = jnp.where((held | (inward != 0))[:, None] & ~taken[None], jnp.abs(reduced), 0)
        pivots = jnp.where(pivots > least, pivots, 0)
        of_held = jnp.where(held[:, None], pivots, 0)
        pivots = jnp.where(jnp.any(of_held > 0), of_held, pivots)
        i = lax.argmax(jnp.max(pivots, axis=1), 0, np.int32)
        k, row = lax.argmax(row_of(pivots, i), 0, np.int32), row_of(reduced, i)
        chosen = (places == k) & (row_of(pivots, i) > 0)
        factors = jnp.where(
            jnp.any(chosen), divide(row - chosen.astype(row.dtype), row_of(row, k)), 0
        )
        reduced -= jnp.outer(row_of(reduced.T, k), factors)
        basis -= jnp.outer(factors, row_of(basis, k))
        return reduced, basis, jnp.where(chosen, i, owners), taken | chosen

    _, basis, owners, taken = repeat(n, eliminate, (rows, jnp.diag(sizes), m + places, held[m:]))
    free = ~held[owners]
    weights = jnp.where(owners[:, None] == lax.iota(np.int32, m)[None], units[None], 0)
    return Reduction(Face(basis, rows[owners] / sizes[None], free, taken & free), owners, weights)
