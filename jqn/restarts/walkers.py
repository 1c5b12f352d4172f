"""One walker of basin hopping (Wales and Doye, 1997): its hop, and Metropolis's rule.

Unless the user sets them, the size of the hop and the temperature follow the walker's own record,
by stochastic approximation. Both are ratios to what it has seen, and so are free of units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import epsilon, max_norm, select
from jqn.solver.box import Box

# The hop grows or shrinks until this share of hops falls back into the minimum that it left.
RETURN_SHARE = 0.3
# The temperature rises or falls until this share of the hops that lead uphill is accepted. At
# 0.15, Rastrigin's function takes six times as long. At 0.03, clusters take a third longer.
UPHILL_SHARE = 0.07
# Each changes its logarithm by RATE times the gap between the outcome and that share.
RATE = 0.15
# The hop as a multiple of the scale: at first, and at most. A function with one minimum would
# otherwise make it grow for ever.
FIRST_HOP, LARGEST_HOP = 0.2, 1e3
# This share of hops moves one unknown far, and not all a little. That finds a deeper well many
# wells away along an axis, or a better place for one atom.
LEAP_SHARE = 0.3


class Rules(NamedTuple):
    """What the user has set. Each may be None."""

    move: Any  # from a key and the leaves of x, to the flat trial
    sizes: Any  # of the hop, for each unknown
    temperature: Any


class Walker(NamedTuple):
    x: Array
    value: Array  # ∞ until it has found a minimum
    lowest_x: Array
    lowest: Array
    hop: Array  # as a multiple of the scale
    temperature: Array  # 0 until a hop has led uphill


class Hop(NamedTuple):
    trial: Array
    is_leap: Array
    chance: Array  # uniform, for Metropolis's rule


def new_walker(start: Array) -> Walker:
    far, hop, zero = (jnp.asarray(v, start.dtype) for v in (jnp.inf, FIRST_HOP, 0))
    return Walker(start, far, start, far, hop, zero)


def scales_of(starts: Array) -> Array:
    """The range that the starts cover, for each unknown. With under four starts it may be small by
    chance, so their magnitude serves unless the range is larger."""
    starts = jnp.where(jnp.isfinite(starts), starts, jnp.nan)
    spread = jnp.nanmax(starts, axis=0) - jnp.nanmin(starts, axis=0)
    sizes = jnp.nanmax(jnp.abs(starts), axis=0)
    sizes = jnp.maximum(sizes, jnp.median(sizes))
    is_reliable = (spread > 0) & ((len(starts) >= 4) | (spread > sizes))
    return jnp.where(is_reliable, spread, jnp.where(sizes > 0, sizes, 1))


def propose(rules: Rules, walker: Walker, key: Array, scales: Array, box: Box, leaves: Any) -> Hop:
    """`leaves` are those of `walker.x`, for the user's own move."""
    x, (own_key, key) = walker.x, jax.random.split(key)
    draws = jax.random.uniform(key, (x.size + 4,), x.dtype)
    shares, (kind, place, reach, chance) = draws[4:], draws[:4]
    is_leap = (kind < LEAP_SHARE) & (rules.move is None and rules.sizes is None)
    if rules.move is not None:
        return Hop(rules.move(own_key, leaves), is_leap, chance)
    sizes = walker.hop * scales if rules.sizes is None else rules.sizes
    is_chosen = jnp.arange(x.size) == (place * x.size).astype(jnp.int32)
    # Half of the leaps cross the whole range. The others have any size from the hop's up to that.
    leaps = jnp.where(is_chosen, scales * (2 * walker.hop) ** jnp.maximum(2 * reach - 1, 0), 0)
    sizes = jnp.minimum(jnp.where(is_leap, leaps, sizes), box.upper - box.lower)
    trial = x + (2 * shares - 1) * sizes
    # Reflected, since projection would heap the trials on the bounds.
    return Hop(box.project(2 * box.project(trial) - trial), is_leap, chance)


def after_hop(
    rules: Rules, walker: Walker, hop: Hop, x: Array, value: Array, scales: Array, box: Box
) -> Walker:
    """The hop has led to the minimum `x`. Its `value` is ∞ if the run failed."""
    rise, size = value - walker.value, walker.hop
    has_returned = jnp.abs(rise) <= epsilon(x) ** 0.6 * jnp.abs(walker.value)
    has_returned |= (
        max_norm((x - walker.x) / scales) < max_norm((hop.trial - walker.x) / scales) / 100
    )
    has_returned &= value < jnp.inf
    is_uphill = (rise > 0) & (rise < jnp.inf) & ~has_returned
    temperature = jnp.where(is_uphill & (walker.temperature == 0), rise / 4, walker.temperature)
    if rules.temperature is not None:
        temperature = jnp.asarray(rules.temperature, x.dtype)
    odds = jnp.exp(-rise / temperature)
    adapts = ~hop.is_leap & (walker.value < jnp.inf)
    size *= jnp.exp(jnp.where(adapts, RATE * (has_returned.astype(x.dtype) - RETURN_SHARE), 0))
    temperature *= jnp.exp(jnp.where(is_uphill, RATE * (UPHILL_SHARE - odds), 0))
    return Walker(
        *select((rise < 0) | (hop.chance < odds), (x, value), (walker.x, walker.value)),
        *select(value < walker.lowest, (x, value), (walker.lowest_x, walker.lowest)),
        jnp.minimum(size, jnp.minimum(jnp.max((box.upper - box.lower) / scales), LARGEST_HOP)),
        temperature,
    )
