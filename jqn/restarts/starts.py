"""Starts that fill a box, or spread about a guess."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree
from jqn.inputs.bounds import read_box, shape_of_box
from jqn.inputs.unknowns import read_unknowns
from jqn.solver.box import Box

# The powers of ten by which starts differ from a guess have a logistic law of this scale. Half are
# then within a factor of 5, and the furthest of 64 are a thousandfold off.
DECADES = 0.6
# The share of those starts that have the other sign.
OTHER_SIGN = 1 / 3


def draw_in_box(count: int, key: Array, bounds: Any) -> PyTree:
    """A Latin hypercube: along every unknown, each of `count` equal slices holds one start."""
    if bounds is None:
        raise ValueError("To draw starts, multistart needs bounds. Pass them, or pass the starts.")
    layout, _ = read_unknowns(shape_of_box(bounds), "bounds")
    box = read_box(bounds, layout)
    assert box is not None
    order_key, offset_key = jax.random.split(key)
    slices = jnp.broadcast_to(jnp.arange(count, dtype=layout.dtype)[:, None], (count, layout.size))
    slices = jax.random.permutation(order_key, slices, axis=0, independent=True)
    fractions = (slices + jax.random.uniform(offset_key, slices.shape, layout.dtype)) / count
    return layout.unravel(box.project(box.lower + fractions * (box.upper - box.lower)))


def spread_about(guess: Array, box: Box | None, count: int) -> Array:
    """`count` rows, the same on every call, of which the first is `guess`. An unknown with two
    bounds fills their range. The others spread over powers of ten, from their bound or from 0."""
    rng, shape = np.random.default_rng(0), (count - 1, guess.size)
    # Off the middle of each slice, so that no start repeats the guess.
    slices = np.broadcast_to(np.arange(0.6, count - 1)[:, None], shape) / max(count - 1, 1)
    shares, coins = (rng.permuted(slices, axis=0).astype(guess.dtype) for _ in range(2))
    lower, upper = (jnp.broadcast_to(side, shape) for side in box or (-jnp.inf, jnp.inf))
    has_lower, has_upper = lower > -jnp.inf, upper < jnp.inf
    origin = jnp.where(has_lower, lower, jnp.where(has_upper, upper, 0))
    distance = jnp.where(guess[None] == origin, 1, jnp.abs(guess[None] - origin))
    is_up = has_lower | (~has_upper & ((guess[None] >= 0) != (coins < OTHER_SIGN)))
    distance *= (shares / (1 - shares)) ** (DECADES * float(np.log(10)))
    starts = origin + jnp.where(is_up, distance, -distance)
    starts = jnp.where(has_lower & has_upper, lower + shares * (upper - lower), starts)
    return jnp.concatenate([guess[None], starts.astype(guess.dtype)])
