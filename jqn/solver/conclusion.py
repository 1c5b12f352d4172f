"""From the measurements of a check to its findings."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import row_of
from jqn.common.numerics import ZERO, dot, max_norm
from jqn.solver.aside import Trip
from jqn.solver.constants import GROWTH, HIDDEN, IMMATERIAL, NOISY, RESOLVED, SETTLED, VISIBLE
from jqn.solver.curvature import Curvature, Slopes, unit
from jqn.solver.findings import Check, Findings, QuadraticModel, Request, Subject
from jqn.solver.noise import Table
from jqn.solver.outlook import Outlook, SecondLook, flatness_of
from jqn.solver.scales import relative_step
from jqn.solver.terrain import DOWN, IN, OUT, Terrain
from jqn.solver.weak import weakness


class Measurements(NamedTuple):
    """All that the loop of a check carries."""

    phase: Array
    curvature: Curvature
    shortened: Array  # times that the step of this difference of gradients was shortened
    outlook: Outlook
    look: SecondLook
    table: Table
    terrain: Terrain
    trip: Trip
    vanishes: Array  # whether f is exactly 0 where Newton's step is heading
    fades: Array  # whether f falls on toward 0 along the ray through x
    nfev: Array


def conclusion(subject: Subject, request: Request, slopes: Slopes, found: Measurements) -> Check:
    seen, trip, size = found.outlook, found.trip, jnp.abs(subject.point.value)
    model = _model(subject, request, slopes, found)
    is_tail, runaway = _tail(subject, request, found)
    x = subject.point.x
    on_plateau = row_of(GROWTH * jnp.abs(x - request.origin) <= jnp.abs(x), runaway)
    vanished = size <= model.zero_threshold
    # An f that rounding has made a staircase shows no error at all on one of its steps.
    responds = ~(jnp.abs(found.table.rises[-1]) <= VISIBLE * seen.noise)
    findings = Findings(
        model,
        negligible=(seen.step <= subject.thresholds.negligible)
        & ((seen.decrease <= jnp.minimum(seen.noise, IMMATERIAL * size / GROWTH**2)) | vanished),
        lower=trip.lower,
        out_of_reach=_underflows(subject, request, slopes, found) | (is_tail & on_plateau),
        no_minimum=is_tail & ~on_plateau,
        above_noise=(seen.decrease > HIDDEN * seen.noise) & responds & ~vanished,
    )
    aside = trip.relaxation.best.z
    newton = jnp.where(jnp.isfinite(seen.newton), seen.newton, 0)
    move = jnp.where(trip.lower, subject.face.move(aside), newton)
    escapes = jnp.where(
        trip.lower & (dot(aside, found.terrain.direction(ZERO + OUT)) > 0),
        request.escapes + 1,
        request.escapes,
    )
    estimate = subject.precision.relative_noise(size, seen.floor)
    relative_noise = jnp.where(seen.noise < estimate * size, seen.noise / size, estimate)
    return Check(findings, found.curvature, move, runaway, escapes, relative_noise, found.nfev)


def _model(
    subject: Subject, request: Request, slopes: Slopes, found: Measurements
) -> QuadraticModel:
    (x, value, *_), seen, table, face = subject.point, found.outlook, found.table, subject.face
    start, finishing = jnp.abs(request.start_value), subject.precision.finishing
    stayed = relative_step(x - request.origin, x, request.extent) <= finishing
    resolved = (stayed & (start <= VISIBLE * seen.floor)) | (start >= RESOLVED * seen.floor)
    vanished = jnp.where(resolved, VISIBLE * seen.floor * subject.thresholds.x_ulps**2, 0)
    is_trusted = found.curvature.has_converged | (seen.decrease <= VISIBLE * seen.noise)
    # Negative curvature denies a minimum, even if rounding hides every lower point.
    least = jnp.min(found.curvature.sy)
    is_saddle = (
        found.terrain.wanted[DOWN]
        & (seen.step <= finishing)
        & (least <= -(GROWTH**3) * max_norm(slopes.grad))
    )
    is_saddle &= face.one_sided is None or ~jnp.any(face.one_sided)
    is_too_thin = _is_too_thin(subject, request, slopes, found)
    is_undecided = is_saddle | (is_too_thin & request.stagnant)
    is_held_by_noise = table.wavers & (table.noise > NOISY * jnp.abs(value))
    return QuadraticModel(
        value=value,
        noise=seen.noise,
        decrease=seen.decrease,
        least_curvature=least,
        zero_threshold=jnp.where(found.vanishes, jnp.abs(value), vanished),
        near=(seen.step <= finishing) & is_trusted & ~found.trip.lower & ~is_too_thin,
        unresolved=(is_undecided & ~found.trip.lower) | is_held_by_noise,
    )


def _is_too_thin(subject: Subject, request: Request, slopes: Slopes, found: Measurements) -> Array:
    """Whether the run has come far along a level valley that is too thin for the dtype. No step
    aside finds the floor of such a valley again, so it may well lead on.

    Along the least curved direction s, the terms ∇²fᵢᵢ·sᵢ² cancel. It is too thin if their
    rounding error is not far below the whole fall in f, unless f itself rises by far less than
    either along a straight line, as on the ridge of a softmax.
    """
    x, curvature = subject.point.x, found.curvature
    flatness = flatness_of(subject, request, found.outlook)
    s = unit(row_of(curvature.steps, lax.argmin(curvature.sy, 0, np.int32)))
    has_grown = jnp.abs(x) > 2 * jnp.abs(request.origin)
    s = subject.face.coordinates(jnp.where(has_grown, subject.face.move(s), 0))
    error = subject.precision.eps * dot(curvature.diagonal, s**2)
    is_level = jnp.min(curvature.sy) <= GROWTH**2 * weakness(slopes, flatness)
    fall = jnp.abs(request.start_value - subject.point.value) + subject.normal_variation
    is_straight = GROWTH * found.trip.wall < jnp.minimum(error, fall)
    return is_level & ~is_straight & (GROWTH**3 * error > fall + flatness)


def _tail(subject: Subject, request: Request, found: Measurements) -> tuple[Array, Array]:
    """Whether f has no minimum, and the place of the unknown that grows most on the way."""
    trip, terrain, x = found.trip, found.terrain, subject.point.x
    is_last = found.outlook.step <= subject.precision.finishing
    is_open = terrain.wanted[OUT] & ~trip.rises_outward
    # After repeated escapes outward, x may be so large that rounding hides the inward rise.
    is_lost = (request.escapes > 1) & jnp.where(is_last, is_open, request.stagnant)
    is_lost &= found.outlook.decrease <= SETTLED * (request.start_value - subject.point.value)
    outward = terrain.direction(jnp.where(trip.tail > 0, trip.tail - 1, OUT))
    outward = (
        jnp.where(found.fades | ~jnp.any(outward != 0), x, subject.face.move(outward))
        / subject.sizes
    )
    growth = outward * jnp.where(jnp.abs(x) > jnp.abs(request.origin), jnp.sign(x), 0)
    # Where a large constant hides most changes in f, the slopes must first lead as far as they can.
    is_blind = GROWTH**2 * found.outlook.noise > jnp.abs(request.start_value - subject.point.value)
    is_early = is_blind & (trip.tail == IN) & ~is_last & ~request.stagnant
    # An f that fades toward 0 has lower points everywhere, which must not keep the run going.
    is_tail = ((((trip.tail > 0) & ~is_early) | is_lost) & ~trip.lower) | found.fades
    return is_tail, lax.argmax(growth + jnp.abs(outward), 0, np.int32)


def _underflows(subject: Subject, request: Request, slopes: Slopes, found: Measurements) -> Array:
    """Whether f and its changes over the unknowns' sizes are too small for the dtype."""
    changes = jnp.sum(found.curvature.diagonal + jnp.abs(slopes.grad) + slopes.error)
    tiny = jnp.finfo(changes.dtype).tiny / subject.precision.eps
    return jnp.any(slopes.free & (subject.point.grad != 0)) & (
        jnp.abs(request.start_value) + changes < tiny
    )
