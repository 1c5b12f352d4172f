"""What follows from the curvature: Newton's step, and which measurements to make next."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import FALSE, dot
from jqn.solver.constants import GROWTH, NOISE_POINTS, SMOOTH, VISIBLE
from jqn.solver.curvature import Curvature, Slopes
from jqn.solver.findings import Request, Subject
from jqn.solver.noise import Table, blank_table, table_step
from jqn.solver.rounding import error_from_floor
from jqn.solver.scales import relative_step
from jqn.solver.terrain import Changes, Place, Terrain, survey
from jqn.solver.weak import weak_rows


class Outlook(NamedTuple):
    """What follows from the curvature."""

    newton: Array  # in x
    decrease: Array  # that it predicts
    step: Array  # its size, relative to the typical x
    floor: Array  # what rounding x adds to f
    noise: Array  # the whole error of f
    vanishing: Array  # the unknowns that are heading for 0, if f may be exactly 0 there
    fades: Array  # whether f has all but reached 0, though Newton's step shows no minimum near


class SecondLook(NamedTuple):
    """One value of f can confirm all weak curvatures that are positive, and so spare the trips."""

    undecided: Array  # whether the curvature leaves open if this is a minimum
    can_confirm: Array
    move: Array | None  # to that value; None after Lanczos's process
    rise: Array  # that the curvature predicts there
    margin: Array


def blank_outlook(x: Array) -> Outlook:
    zeros, nan = jnp.zeros_like(x), x.dtype.type(np.nan)
    return Outlook(zeros, nan, nan, nan, nan, zeros != 0, FALSE)


def outlook(subject: Subject, request: Request, slopes: Slopes, found: Curvature) -> Outlook:
    (x, value, *_), precision, limits = subject.point, subject.precision, subject.thresholds
    newton = subject.face.move(found.newton) + subject.normal_step
    # An unknown on its way to 0 will be rounded more finely than it is now.
    nearer_0 = jnp.minimum(jnp.abs(x), jnp.abs(x + newton))
    rises = found.diagonal * (precision.eps * nearer_0 / subject.sizes) ** 2 / 2
    # A curvature that has overflowed says nothing of the error of f.
    floor = jnp.sum(jnp.where(rises < jnp.inf, rises, 0))
    decrease = jnp.abs(dot(slopes.grad, found.newton)) / 2 + subject.normal_decrease
    decrease = jnp.where(decrease <= limits.least_gain, 0, decrease)
    step = relative_step(newton, x, request.extent)
    vanishing = (jnp.abs(x) < GROWTH**2 * jnp.abs(newton)) & (step <= precision.finishing)
    vanishing &= (x != 0) & (VISIBLE * decrease > jnp.abs(value))
    noise = limits.noise + error_from_floor(value, floor)
    # A loss whose terms cancel loses its gradient to rounding long before its tail ends.
    fades = (value > VISIBLE * floor) & (value < GROWTH**3 * precision.eps * request.start_value)
    fades &= ((step > SMOOTH) | (decrease == 0) | request.stagnant) & jnp.any(found.diagonal > 0)
    fades &= place_of(subject, request).has_room(subject.face.coordinates(x))
    return Outlook(newton, decrease, step, floor, noise, vanishing, fades)


def with_measured_noise(slopes: Slopes, seen: Outlook, table: Table) -> Outlook:
    """Prefer the measured noise. The estimate takes f for a sum of squares, and so is too large
    if f holds a constant."""
    measured = jnp.maximum(slopes.noise, table.noise) + seen.floor
    return seen._replace(noise=jnp.where(table.known == NOISE_POINTS, measured, seen.noise))


def flatness_of(subject: Subject, request: Request, seen: Outlook) -> Array:
    """A change in f that ends a descent. An f that falls toward 0 does so visibly for ever."""
    fall = jnp.abs(request.start_value - subject.point.value)
    return VISIBLE * seen.noise + subject.precision.eps**2 * fall


def second_look(
    subject: Subject, request: Request, slopes: Slopes, found: Curvature, seen: Outlook
) -> SecondLook:
    """Weak directions need one, unless Newton's step is still to gain something."""
    flatness = flatness_of(subject, request, seen)
    is_last = (seen.step <= subject.precision.finishing) | (seen.decrease <= flatness)
    weak = weak_rows(found, slopes, flatness)
    has_weak = jnp.any(weak) | jnp.any(slopes.free & (found.diagonal <= flatness))
    undecided = (is_last | request.stagnant | request.crawls) & (found.indefinite | has_weak)
    if found.krylov is not None:
        return SecondLook(undecided, FALSE, None, seen.noise, seen.noise)
    # Each weak direction adds the same visible rise, and is followed for at least 1/GROWTH.
    square = jnp.maximum(GROWTH * flatness, jnp.max(jnp.where(weak, found.sy, 0)) / GROWTH**2)
    z = jnp.sqrt(square) * dot(weak.astype(square.dtype), found.steps)
    rise = dot(slopes.grad, z) + jnp.sum(weak, dtype=square.dtype) * square / 2
    can_confirm = (
        undecided & jnp.any(weak) & jnp.all(found.sy > 0) & place_of(subject, request).has_room(z)
    )
    return SecondLook(undecided, can_confirm, subject.face.move(z), rise, square / GROWTH)


def first_table(
    subject: Subject, request: Request, found: Curvature, seen: Outlook, undecided: Array
) -> Table:
    """Plan all points if the verdict depends on the noise. Otherwise plan one if a bound is
    active, to test that its multiplier is not mere noise."""
    is_stuck = request.stagnant & (seen.decrease > subject.thresholds.noise + seen.floor)
    matters = is_stuck | undecided
    wanted = jnp.where(matters, NOISE_POINTS, jnp.where(jnp.any(subject.held), 2, 0))
    step = table_step(subject.point, subject.sizes, found.diagonal, seen.noise, subject.box)
    return blank_table(step, jnp.where(jnp.any(step != 0), wanted, 0).astype(np.int32))


def place_of(subject: Subject, request: Request) -> Place:
    x, value, *_ = subject.point
    return Place(x, value, request.origin, subject.sizes, subject.box, subject.face)


def terrain(
    subject: Subject, request: Request, slopes: Slopes, found: Curvature, seen: Outlook
) -> Terrain:
    visible = VISIBLE * jnp.maximum(seen.noise - seen.floor, slopes.noise)
    # A run that crawls has Newton's step to fall back on.
    least_gain = jnp.where(request.crawls, 2 * seen.decrease, 0)
    is_last = seen.step <= subject.precision.finishing
    changes = Changes(
        visible, flatness_of(subject, request, seen), least_gain, is_last, request.stagnant
    )
    return survey(place_of(subject, request), slopes, found, changes)
