"""The plan of the trips aside: their directions, and what counts as a change in f."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn.common.linalg import row_of
from jqn.common.numerics import dot, max_norm
from jqn.solver.box import Box
from jqn.solver.constants import GROWTH
from jqn.solver.curvature import Curvature, Slopes, signs, unit
from jqn.solver.face import Face
from jqn.solver.weak import Split, split

# The trips, in order. One leads along negative curvature. Two lead the idle unknowns outward and
# back in, and two do so along the weak part of the way that the run has come. Two are at random.
DOWN, OUT_IDLE, IN_IDLE, OUT, IN, ACROSS, BACK_ACROSS, NONE_LEFT = range(8)


class Place(NamedTuple):
    """The checked point."""

    x: Array
    value: Array
    origin: Array  # where the run began
    sizes: Array
    box: Box | None
    face: Face

    @property
    def has_moved(self) -> Array:
        """For each unknown."""
        return GROWTH**2 * jnp.abs(self.x - self.origin) > jnp.abs(self.x)

    def has_room(self, z: Array) -> Any:
        moved, is_feasible = self.x + self.face.move(z), jnp.all(self.face.feasible(z) == z)
        return is_feasible & (self.box is None or jnp.all(self.box.project(moved) == moved))


class Changes(NamedTuple):
    """Which changes in f count."""

    visible: Array  # the least that rounding does not explain
    flatness: Array  # the same on a tail, where f may fall toward 0 for ever
    least_gain: Array  # that is worth a step aside
    is_last: Array  # whether Newton's step would end the run, whatever it gains
    stagnant: Array  # whether the descent has gained nothing since the last check


class Terrain(NamedTuple):
    """What all trips know."""

    parts: Split
    directions: Array  # the rows for DOWN, OUT_IDLE, OUT and ACROSS
    wanted: Array  # for each trip
    threshold: (
        Array  # the least change in f that counts: its error, plus the strong directions' gain
    )
    flatness: Array  # the same on a tail, where f may fall toward 0 for ever
    falls_outward: Array  # whether the slope of some idle unknown is that of a tail
    is_firm: Array  # whether all curvature is far more than a bent valley would feign

    def direction(self, number: Array) -> Array:
        """Each trip after the first is followed by its opposite."""
        row = row_of(self.directions, (number + 1) >> 1)
        return jnp.where((number > 0) & (number & 1 == 0), -row, row)


@jax.jit
def survey(place: Place, slopes: Slopes, found: Curvature, changes: Changes) -> Terrain:
    face, x, (visible, flatness, least_gain, is_last, stagnant) = place.face, place.x, changes
    parts, down = split(found, slopes, face, flatness)
    # The way to the floor of the valley is no news, unless the descent is stuck on a slope.
    gain = jnp.maximum(dot(slopes.grad, parts.solve_strong(slopes.grad)), least_gain)
    gain = jnp.where(stagnant & found.indefinite & ~is_last, least_gain, gain)
    idle = jnp.where(found.diagonal <= flatness, face.coordinates(x), 0)
    # Clipped, since an unknown that has shrunk began many of its present sizes away.
    way = jnp.where(place.has_moved, jnp.clip(x - place.origin, -place.sizes, place.sizes), x)
    way = face.coordinates(way)
    # An unknown that has no effect, and has never moved, would only add a length of its own.
    is_inert = (found.diagonal == 0) & ~place.has_moved
    come = unit(parts.weakest_part(jnp.where(is_inert, 0, way), flatness))
    come *= jnp.sign(dot(come, way)) * max_norm(way)
    across = unit(parts.weak_part(signs(slopes, 0)))
    if face.one_sided is not None:
        across = jnp.where(face.one_sided, jnp.abs(across), across)
    directions = jnp.stack([down, idle, come, across])
    has_down, has_idle, has_come, has_across = jnp.unstack(jnp.any(directions != 0, axis=1))
    outward = has_idle & place.has_room(idle), has_come & place.has_room(come)
    # While more is to be gained, f has not settled.
    has_settled = is_last | (gain <= GROWTH * flatness)
    both_ways = (v for wanted in outward for v in (wanted, wanted & has_settled))
    wanted = jnp.stack([has_down, *both_ways, has_across, jnp.any(face.feasible(-across) != 0)])
    # Far down a tail, Newton's step leads outward, or on a plateau a short way inward.
    slope, curvature = slopes.grad * idle, found.diagonal * idle**2
    falls_outward = jnp.any((slope != 0) & (slope >= -curvature) & (GROWTH * slope < curvature))
    is_firm = (jnp.min(found.sy) > GROWTH**2 * slopes.spurious) & (slopes.spurious > 0)
    return Terrain(parts, directions, wanted, visible + gain, flatness, falls_outward, is_firm)
