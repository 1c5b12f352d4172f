"""The geometry of a box: the active set, and the projected path of a step."""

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

    def active_set(self, x: Array, grad: Array) -> Array:
        """Which unknowns are fixed, or pressed against a bound by the gradient."""
        return self.blocks(x, -grad)

    def breakpoints(self, x: Array, direction: Array) -> Array:
        """The step at which each unknown meets its bound; the largest float if it never does."""
        bound = self._ahead(direction)
        meets = jnp.isfinite(bound) & (direction != 0)
        steps = divide(jnp.where(meets, bound, 0) - x, direction)
        return jnp.where(meets, steps, jnp.finfo(x.dtype).max)

    def follow(self, x: Array, direction: Array, step: Array) -> Array:
        """`x + step·direction`, with each unknown stopped exactly on the bound that it meets."""
        arrived = step >= self.breakpoints(x, direction)
        return self.project(jnp.where(arrived, self._ahead(direction), x + step * direction))

    def _ahead(self, direction: Array) -> Array:
        return jnp.where(direction > 0, self.upper, self.lower)


def projected_gradient(box: Box | None, x: Array, grad: Array) -> Array:
    """`grad`, with 0 in the active set."""
    return grad if box is None else jnp.where(box.active_set(x, grad), 0, grad)
