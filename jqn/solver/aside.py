"""Where the Hessian is singular or indefinite, step aside and descend again.

A *trip* tries several lengths along one direction, and each *trial* descends a little from there.
A lower point means that the run goes on. An f that is level outward, and rises smoothly inward,
has no minimum. Anything else is a ridge of minima, or a minimum as flat as that of x⁴.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import FALSE, ZERO, dot, epsilon, max_norm, root, select
from jqn.solver.constants import GROWTH, RELAXATIONS, SETTLED, SMOOTH, TRIALS, VISIBLE
from jqn.solver.relaxation import Relaxation, Sample, begin, relaxed
from jqn.solver.rounding import error_from_floor
from jqn.solver.terrain import ACROSS, DOWN, IN, IN_IDLE, NONE_LEFT, OUT, OUT_IDLE, Place, Terrain


class Trip(NamedTuple):
    """The trip that is under way. The length of a trial lies between `level` and `higher`."""

    number: Array
    length: Array
    level: Array  # the longest at which f was level
    higher: Array  # the shortest at which it was higher
    trials: Array
    last_rise: Array  # of the last trial that found the floor of the valley
    relaxation: Relaxation
    lower: Array  # whether the relaxation's best point is lower
    tail: Array  # the inward trip that has shown a tail, or 0
    rises_outward: Array  # whether f is higher further along the way that the run has come
    # The largest |rise|/length² along that way's straight line, or NaN if no trip has followed it.
    wall: Array

    @property
    def is_under_way(self) -> Array:
        return (self.number < NONE_LEFT) & ~self.lower


class _Trial(NamedTuple):
    """How a trial has ended."""

    rise: Array
    threshold: Array
    lower: Array
    level: Array  # which includes lower
    higher: Array  # and would stay so, however long it descended
    returned: Array


def no_trip(x: Array) -> Trip:
    zero = x.dtype.type(0)
    return Trip(
        ZERO + NONE_LEFT,
        zero,
        zero,
        zero + np.inf,
        ZERO,
        zero,
        begin(jnp.zeros_like(x)),
        FALSE,
        ZERO,
        FALSE,
        zero + np.nan,
    )


def first_trip(terrain: Terrain) -> Trip:
    trip = _following(terrain, no_trip(terrain.directions[0]), ZERO)
    return trip._replace(relaxation=begin(trip.length * terrain.direction(trip.number)))


def _following(terrain: Terrain, trip: Trip, earliest: Array) -> Trip:
    """The next trip that is wanted, with what the earlier ones found."""
    numbers, zero = lax.iota(np.int32, NONE_LEFT), trip.length.dtype.type(0)
    number = jnp.min(jnp.where(terrain.wanted & (numbers >= earliest), numbers, NONE_LEFT))
    length = jnp.where(_is_pinned(number), zero + 1 / 2, zero + 1 / GROWTH)
    return Trip(number, length, zero, zero + np.inf, ZERO, zero, *trip[6:])


def _is_pinned(number: Array) -> Array:
    """Whether a trial's descent must stay at right angles to the trip's direction."""
    return (number >= OUT_IDLE) & (number <= IN)


@jax.jit
def advance(
    trip: Trip, new: Sample, terrain: Terrain, place: Place, grad: Array, diagonal: Array
) -> Trip:
    """Take in the evaluation at `trip.relaxation.z`. The gradient and the Hessian's diagonal are
    those of the checked point."""
    is_pinned, direction = _is_pinned(trip.number), terrain.direction(trip.number)
    # An f that falls toward 0 for ever must not pass for one that has further to go.
    on_tail = (trip.tail > 0) | (trip.number == IN) | (trip.number == IN_IDLE)
    terrain = terrain._replace(
        threshold=jnp.maximum(terrain.threshold, jnp.where(on_tail, terrain.flatness, 0))
    )
    relaxation = relaxed(trip.relaxation, new, terrain.parts, place.face, direction, is_pinned)
    if_idle = (trip.number == OUT_IDLE) | (trip.number == IN_IDLE)  # an axis is straight
    relaxation = relaxation._replace(decrement=jnp.where(if_idle, 0, relaxation.decrement))
    trial, is_first = (
        _judged(relaxation, trip.length, terrain, place, grad, diagonal),
        relaxation.evaluations == 1,
    )
    # At x = 0 the sizes are guesses. A descent from far too long a step could end anywhere.
    is_wild = is_first & jnp.all(place.x == 0) & (new.rise > GROWTH**2 * jnp.abs(place.value))
    descends = ~trial.lower & ~trial.higher & (relaxation.decrement > trial.threshold / VISIBLE)
    descends &= (relaxation.evaluations <= RELAXATIONS) & ~is_wild
    # An unknown that has no gradient, as under `stop_gradient`, must not be what changes f.
    dead = (new.grad == 0) & (grad == 0) & (diagonal <= terrain.flatness) & (trip.relaxation.z != 0)
    is_false = is_first & (jnp.abs(trial.rise) > trial.threshold) & jnp.any(dead)
    ends, alive = ~descends & ~is_false, jnp.where(dead, 0, trip.relaxation.z)
    trip = trip._replace(relaxation=relaxation)
    trip = select(ends, _after_trial(trip, trial, terrain), trip)
    z = place.face.feasible(
        jnp.where(is_false, alive, trip.length * terrain.direction(trip.number))
    )
    return trip._replace(relaxation=select((ends | is_false) & ~trip.lower, begin(z), relaxation))


def _judged(
    relaxation: Relaxation,
    length: Array,
    terrain: Terrain,
    place: Place,
    grad: Array,
    diagonal: Array,
) -> _Trial:
    z, rise, _ = relaxation.best
    eps, reach = epsilon(z), jnp.abs(place.x / place.sizes) + jnp.abs(z)
    # The further out, the more coarsely x is rounded.
    threshold = terrain.threshold + dot(diagonal, (eps * reach) ** 2) / GROWTH
    threshold += jnp.where(
        max_norm(z) > 2, error_from_floor(place.value, dot(diagonal, (eps * z) ** 2)), 0
    )
    # A fall that the gradient does not predict must also exceed the error of the quadratic terms.
    foretold = (rise < 0) & (rise >= 2 * dot(grad, z))
    lower = rise < -threshold - jnp.where(foretold, 0, eps * dot(diagonal, z**2))
    # Until a step has measured the curvature out here, the decrement may be far too small.
    is_bottom = (relaxation.evaluations > 1) & (2 * GROWTH * relaxation.decrement < rise)
    is_bottom |= (rise == jnp.inf) | (relaxation.decrement <= threshold / VISIBLE)
    higher = (rise > threshold) & is_bottom
    returned = (4 * max_norm(terrain.parts.weak_part(z)) < length) & (
        relaxation.first_rise > threshold
    )
    return _Trial(rise, threshold, lower, rise <= threshold, higher, returned)


def _after_trial(trip: Trip, trial: _Trial, terrain: Terrain) -> Trip:
    # A descent from a wall that returns to the checked point says nothing of what lies out there.
    trial = trial._replace(level=trial.level & (_is_pinned(trip.number) | ~trial.returned))
    level, higher = select(trial.level, (trip.length, trip.higher), (trip.level, trip.length))
    trip = trip._replace(level=level, higher=higher, trials=trip.trials + 1, lower=trial.lower)
    wall = jnp.fmax(trip.wall, jnp.abs(trip.relaxation.first_rise) / trip.length**2)
    is_on_the_way = (trip.number == OUT) | (trip.number == IN)
    trip = trip._replace(wall=jnp.where(is_on_the_way, wall, trip.wall))
    is_outward = (trip.number == OUT_IDLE) | (trip.number == OUT)
    across, out, back = (
        next_trial(trip, trial, terrain) for next_trial in (_sideways, _outward, _inward)
    )
    trip, following = select(_is_pinned(trip.number), select(is_outward, out, back), across)
    return select(
        trip.lower | (following == trip.number), trip, _following(terrain, trip, following)
    )


def _grown(length: Array) -> Array:
    """The next length, capped at 1/ε. After that it is ∞, which ends the trip."""
    longest = jnp.where(length * epsilon(length) < 1, 1 / epsilon(length), jnp.inf)
    return jnp.minimum(length * jnp.maximum(length, GROWTH), longest.astype(length.dtype))


def _sideways(trip: Trip, trial: _Trial, terrain: Terrain) -> tuple[Trip, Array]:
    """A dip lies between the level lengths and the higher ones, and may be at any power of ten."""
    level, higher, relaxation = trip.level, trip.higher, trip.relaxation
    wall = relaxation.first_rise
    # Halfway, by the logarithm, to where a quartic would be level.
    shrinkage = jnp.clip((trial.threshold / wall) ** (1 / 8), GROWTH**-3, 1 / 4)
    shorter = higher * jnp.where(shrinkage > 0, shrinkage, 1 / GROWTH)
    length = jnp.where(level > 0, jnp.sqrt(level * higher), shorter)
    length = jnp.where(higher < jnp.inf, length, _grown(level))
    # A ridge: the descent has taken away a high wall, or all but a trace of it.
    is_trace = ~trial.returned & (trip.number != DOWN) & (GROWTH**2 * trial.rise < wall)
    ends = (wall > GROWTH**2 * trial.threshold) & (trial.level | is_trace)
    # A slope that outlasts the longest length belongs to an unknown in far smaller units than its
    # start suggests. Follow it until f must fall visibly.
    slope = dot(relaxation.best.grad, terrain.direction(trip.number))
    is_past = length * epsilon(length) > 1
    lasts = is_past & (higher == jnp.inf) & (slope < 0)
    length = jnp.where(lasts, GROWTH * jnp.maximum(level, trial.threshold / -slope), length)
    ends |= (higher <= VISIBLE * level) | (is_past & ~lasts) | (trip.trials >= TRIALS)
    return trip._replace(length=length), jnp.where(ends, trip.number + 1, trip.number)


def _outward(trip: Trip, trial: _Trial, terrain: Terrain) -> tuple[Trip, Array]:
    """Does f settle, at 1.5 and 2 times as far out, and for idle unknowns further still?"""
    settled = jnp.abs(trial.rise - trip.last_rise) <= trial.threshold + SETTLED * jnp.abs(
        trip.last_rise
    )
    # After a great fall, only the slope shows that f is rising again.
    slope = dot(trip.relaxation.best.grad, terrain.direction(trip.number))
    settled &= (trip.relaxation.evaluations > 1) | ~(slope > 0)
    lower = trial.lower & (trip.trials > 1) & ~settled
    length = jnp.where(trip.length < 1, 1, _grown(trip.length))
    furthest = jnp.where(trip.number == OUT_IDLE, 1 / epsilon(length), 1).astype(length.dtype)
    # An f that is about to rise may do so on both sides. Far out, a loss may overflow.
    rises = (VISIBLE * trial.rise > trial.threshold) & (trip.relaxation.decrement < trial.rise)
    # A valley that bends is closed if its curvature is real, however little f rises along it.
    rises |= terrain.is_firm & (trip.relaxation.first_rise > GROWTH * trial.threshold)
    # A descent that did not find the floor closes the valley only if f was not level before.
    closed = jnp.where(trip.length < 1, ~trial.level, trial.higher & (trial.rise < jnp.inf))
    closed |= rises & (trip.length <= 1)
    following = jnp.where(~trial.level | (length > furthest), trip.number + 1, trip.number)
    following = jnp.where(closed, trip.number + 2, following)
    rises_outward = (trip.number == OUT) & (rises | trial.higher | jnp.isnan(trial.rise))
    trip = trip._replace(
        length=length, lower=lower, last_rise=trial.rise, rises_outward=rises_outward
    )
    return trip, following


def _inward(trip: Trip, trial: _Trial, terrain: Terrain) -> tuple[Trip, Array]:
    """Find where f begins to rise. On a tail it does so over a length like that of x. At the edge
    of a hinge loss, whose minimum is attained, that length shrinks to 0."""
    level, higher, best = trip.level, trip.higher, trip.relaxation.best
    # The descent has stopped short of the valley's floor, where its side adds to the slope.
    of_wall = GROWTH * root(trip.relaxation.decrement) * root(trip.relaxation.first_rise)
    slope = jnp.abs(dot(best.grad, terrain.direction(trip.number))) - of_wall / trip.length
    is_straight = trip.relaxation.evaluations == 1
    left = jnp.where(
        is_straight & (trip.length < 1), 1 - trip.length, jnp.clip(1 - trip.length, 1 / GROWTH)
    )
    is_steep = trial.higher & ~(trial.rise > SMOOTH * left * slope)
    has_edge, further = higher < jnp.inf, jnp.where(trip.trials == 1, 1 - level / GROWTH, 3 / 2)
    # A steep wall beyond 0, as of exp(−kt), may have its foot at any power of ten before it.
    overshot = (level < 1) & ((higher == 1) | ((higher > 1) & is_steep))
    is_sharp = is_steep & (trial.rise < jnp.inf) & ~overshot
    length = jnp.select(
        [
            overshot & (higher > 1),
            overshot,
            (higher < 1) & (1 - level > GROWTH * (1 - higher)),
            has_edge,
        ],
        [
            jnp.ones_like(level),
            1 - (1 - level) ** 2,
            1 - root((1 - level) * (1 - higher)),
            (level + higher) / 2,
        ],
        further,
    )
    # A bent valley may end at a wall beyond the origin.
    ends = is_sharp | jnp.where(
        has_edge, trip.trials >= TRIALS, (trip.trials > 2) | ((trip.trials > 1) & ~is_straight)
    )
    # The edge must have been seen, and not only a wall that the descent could not get down.
    is_edge = trial.rise < jnp.where(is_straight, jnp.inf, GROWTH**2 * trial.threshold)
    last_rise = jnp.where(trial.higher & is_edge, trial.rise, trip.last_rise)
    is_smooth = ~is_sharp & (last_rise > 0)
    tail = ends & ~trial.lower & (is_smooth | (terrain.falls_outward & (trip.number == IN_IDLE)))
    trip = trip._replace(length=length, tail=jnp.where(tail, trip.number, 0), last_rise=last_rise)
    return trip, jnp.where(tail, ACROSS, jnp.where(ends, trip.number + 1, trip.number))
