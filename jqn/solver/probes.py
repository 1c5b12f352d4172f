"""Questions that derivatives at a point cannot answer, put to values of f around it.

Like a line search, this takes in one value and names the next point. The probes are numbered,
those that are not wanted are skipped, and the first that finds what it looks for is the last.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import row_of
from jqn.common.numerics import FALSE, ZERO, select
from jqn.solver.constants import PROBE_TRIALS, TAIL_DEPTH, VISIBLE
from jqn.solver.curvature import at_typical_length
from jqn.solver.parts import Point

# Is f no higher twice as far out, and halfway there? That comes first. Then, from 0 on, is f lower
# on either side of a weak direction, where there may be a saddle or the edge of a plateau? The
# other probes follow those, in the order of `Questions`.
BEFORE_ANY, OUTWARD, HALFWAY = -3, -2, -1
AT_ZERO, UPHILL, FURTHER_UPHILL, NONE_LEFT = range(2**20, 2**20 + 4)


class Questions(NamedTuple):
    """Which probes are wanted, each with the move that it tries."""

    outward: tuple[Array, Array]  # is f no higher twice as far out?
    weak: tuple[Array, Array]  # for each row of directions
    at_zero: tuple[Array, Array]  # is f exactly 0 there?
    uphill: tuple[Array, Array]  # does f follow a straight line, to there and twice as far?
    long_tail: Array  # no probe, but how to read `outward`: see TAIL_STEPS


class Probe(NamedTuple):
    """The probe that is under way."""

    number: Array
    move: Array
    hit: Array  # whether `move` found what this probe looks for
    rise: Array  # (f(trial) − f(x))/VISIBLE, of the last trial
    # Along a weak direction the move is `step·direction`, with `level < step < higher`.
    base: Array  # the move of the unknowns that have no part in the direction
    level: Array  # the longest step at which f was level
    higher: Array  # the shortest at which it was higher
    trials: Array

    @property
    def is_sideways(self) -> Array:
        return (self.number >= 0) & (self.number < AT_ZERO)

    @property
    def step(self) -> Array:
        """A dip, if there is one, lies between the level steps and the higher ones: at the edge of
        a plateau, or close to a saddle. Both tend to lie near an end, so the search closes in on
        an end by factors of 8."""
        step = jnp.where(self.higher == 1, 1 - (1 - self.level) / 8, (self.level + self.higher) / 2)
        return jnp.where(self.level > 0, step, self.higher / 8)


def no_probe(x: Array) -> Probe:
    zeros, zero = jnp.zeros_like(x), x.dtype.type(0)
    # With `higher` at 8, the first step is 1.
    first: Any = np.int32(BEFORE_ANY), zeros, FALSE, zero, zeros, zero, x.dtype.type(8), ZERO
    return Probe(*first)


def next_probe(
    last: Probe, asked: Questions, origin: Point, reached: Point, typical: Array, noise: Array
) -> Probe:
    """Take in the point that the `last` move has `reached`. `noise` is the error of f."""
    x, number, step = origin.x, last.number, last.step
    rise = (reached.value - origin.value) / VISIBLE
    # The second rise equals the first on a line, and is three times it on a parabola.
    straight = jnp.abs((rise - last.rise) / last.rise - 1.25) < 0.5
    # Far down a long tail, a loss such as log(sigmoid(z)) may give NaN, which is not higher. After
    # a short one, f must be far lower, but not 0 as a hinge loss would be.
    far_lower = (reached.value > 0) & (reached.value < TAIL_DEPTH * origin.value)
    falls_outward = (number == OUTWARD) & ~(rise > 0) & (asked.long_tail | far_lower)
    hit = (
        # Another well may lie twice as far out, but then a barrier lies between.
        ((number == HALFWAY) & ~(rise > 0))
        | (last.is_sideways & (rise < -noise))
        | ((number == AT_ZERO) & (reached.value == 0))
        | ((number == FURTHER_UPHILL) & straight)
    )
    level, higher = select(rise <= noise, (step, last.higher), (last.level, step))
    goes_on = last.is_sideways & (level < 1) & (last.trials + 1 < PROBE_TRIALS)
    # In a product such as a·b, one factor has no effect until the other has left 0. So the later
    # probes start from the end of a level direction.
    stays = last.is_sideways & (level == 1) & (x == 0) & (reached.x != 0)
    blank = no_probe(x)
    following = jnp.where(falls_outward, HALFWAY, _next_number(number, asked))
    probe = Probe(
        jnp.where(hit | goes_on, number, following),
        last.move,
        hit,
        rise,
        jnp.where(stays, last.move, last.base),
        *select(goes_on, (level, higher, last.trials + 1), (blank.level, blank.higher, ZERO)),
    )
    return probe._replace(move=jnp.where(hit, last.move, _move(probe, asked, typical)))


def _next_number(number: Array, asked: Questions) -> Array:
    sides = lax.iota(np.int32, 2 * len(asked.weak[0])).reshape(-1, 2)
    found = jnp.min(jnp.where(asked.weak[0][:, None] & (sides > number), sides, NONE_LEFT))
    for candidate, (wanted, _) in [
        (OUTWARD, asked.outward),
        (AT_ZERO, asked.at_zero),
        (UPHILL, asked.uphill),
        (FURTHER_UPHILL, asked.uphill),
    ]:
        found = jnp.where(wanted & (number < candidate), jnp.minimum(found, candidate), found)
    return found


def _move(probe: Probe, asked: Questions, typical: Array) -> Array:
    number, rows = probe.number, asked.weak[1]
    direction = at_typical_length(row_of(rows, lax.div(number, np.int32(2))), typical)
    step = jnp.where(number & 1 == 0, probe.step, -probe.step)
    move = jnp.where(direction == 0, probe.base, step * direction)
    move = jnp.where(number < 0, asked.outward[1] * jnp.where(number == HALFWAY, 0.5, 1), move)
    move = jnp.where(number == AT_ZERO, asked.at_zero[1], move)
    return jnp.where(
        number >= UPHILL, (number - AT_ZERO).astype(move.dtype) * asked.uphill[1], move
    )
