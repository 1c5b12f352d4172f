"""The geometry of a box: which unknowns it holds, and the path of a step that it bends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import divide


class Box(NamedTuple):
    """Bounds on the flattened unknowns."""

    lower: Array
    upper: Array

    def is_valid(self) -> Array:
        return jnp.all(
            (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        )

    def project(self, x: Array) -> Array:
        # jnp.clip would share the derivative between x and a bound that it equals.
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def blocks(self, x: Array, direction: Array) -> Array:
        """Which unknowns are fixed, or lie on a bound that `direction` would cross."""
        below, above = x <= self.lower, x >= self.upper
        return (below & (direction < 0)) | (above & (direction > 0)) | (below & above)

    def distances(self, x: Array, direction: Array) -> Array:
        """The step at which each unknown meets its bound; the largest float if it never does."""
        bound = self._ahead(direction)
        meets = jnp.isfinite(bound) & (direction != 0)
        steps = divide(jnp.where(meets, bound, 0) - x, direction)
        return jnp.where(meets, steps, jnp.finfo(x.dtype).max)

    def follow(self, x: Array, direction: Array, step: Array) -> Array:
        """`x + step·direction`, with each unknown stopped exactly on the bound that it meets."""
        arrived = step >= self.distances(x, direction)
        return self.project(jnp.where(arrived, self._ahead(direction), x + step * direction))

    def _ahead(self, direction: Array) -> Array:
        return jnp.where(direction > 0, self.upper, self.lower)


def free_part(box: Box | None, x: Array, grad: Array) -> Array:
    """The projected gradient: `grad`, with 0 for each unknown that a bound holds."""
    return grad if box is None else jnp.where(box.blocks(x, -grad), 0, grad)
