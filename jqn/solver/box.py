"""The geometry of a box: the active set, the projected path of a step, and orthants.

An L1 penalty is linear within one orthant. So each step sees a smooth problem in a box, and an
unknown that meets 0 stops exactly there (Andrew and Gao, 2007).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import divide, epsilon


class Box(NamedTuple):
    """Bounds on the flattened unknowns."""

    lower: Array
    upper: Array

    def is_valid(self) -> Array:
        return jnp.all(
            (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        )

    @property
    def fixed(self) -> Array:
        return self.lower == self.upper

    def touches(self, x: Array) -> Array:
        """Which unknowns lie on a bound, and are not fixed."""
        return ((x <= self.lower) | (x >= self.upper)) & ~self.fixed

    def project(self, x: Array) -> Array:
        # jnp.clip would share the derivative between x and a bound that it equals.
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def blocks(self, x: Array, direction: Array) -> Array:
        """Which unknowns lie on a bound that `direction` would cross."""
        bound = self._ahead(direction)
        return ((direction < 0) & (x <= bound)) | ((direction > 0) & (x >= bound))

    def active_set(self, x: Array, grad: Array) -> Array:
        """Which unknowns are fixed, or pressed against a bound by the gradient."""
        return self.blocks(x, -grad) | (self.lower == self.upper)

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


def longest_step(max_step: Array, x: Array, direction: Array) -> Array:
    """The step along `direction` that moves some unknown by its `max_step`, less what rounding the
    new x may add."""
    room = jnp.maximum(max_step - 2 * epsilon(x) * (jnp.abs(x) + max_step), max_step / 2)
    return jnp.min(jnp.where(max_step < jnp.inf, room, jnp.inf) / jnp.abs(direction))


def within_step(max_step: Array | None, x: Array, trial: Array) -> Array:
    """`trial`, drawn toward `x` if it lies too far off."""
    if max_step is None:
        return trial
    step = longest_step(max_step, x, trial - x)
    return jnp.where(step < 1, x + step * (trial - x), trial)


def projected_gradient(box: Box | None, x: Array, grad: Array) -> Array:
    """`grad`, with 0 in the active set."""
    return grad if box is None else jnp.where(box.active_set(x, grad), 0, grad)


def orthant_box(signs: Array, weights: Array, box: Box | None) -> Box:
    """The part of `box` in which each penalised unknown keeps its sign."""
    far = jnp.full_like(weights, jnp.inf)
    lower, upper = box or (-far, far)
    return Box(
        jnp.where((weights > 0) & (signs >= 0) & (lower < 0), 0, lower),
        jnp.where((weights > 0) & (signs <= 0) & (upper > 0), 0, upper),
    )


def box_like(box: Box | None, x: Array) -> Box:
    """Sides with the shape and dtype of `x`, which are open if there is no `box`."""
    sides = box or (-jnp.inf, jnp.inf)
    return Box(*(jnp.broadcast_to(side, x.shape).astype(x.dtype) for side in sides))
