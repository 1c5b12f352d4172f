"""Verification: what is left to gain where a descent has stalled.

The method's H may be blind to a thin valley, a plateau or a saddle, so a stall proves nothing. A
check measures the objective itself, in phases:

    curvature.py   the Hessian, and from it Newton's step
    outlook.py     one value of f, which may confirm the weak curvatures
    noise.py       the error of f, if the verdict may depend on it
    aside.py       f further off, along the directions that terrain.py plans
    here           f at 0, if both f and an unknown are heading there; or else
                   f at 1.5 and 2 times x, if it fades toward 0

They share one loop with one call of the objective, since each call is compiled separately. Past
MANY_UNKNOWNS the first phase has its own loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jqn.common.numerics import FALSE, ZERO, dot, max_norm, when, zeros_of
from jqn.solver import aside, outlook
from jqn.solver.box import Box, within_step
from jqn.solver.conclusion import Measurements, conclusion
from jqn.solver.constants import GROWTH, MANY_UNKNOWNS, SETTLED, TYPICAL_FRACTION, VISIBLE
from jqn.solver.curvature import (
    Curvature,
    Slopes,
    add_direction,
    blank_curvature,
    is_measuring,
    next_direction,
    with_least_curved,
)
from jqn.solver.face import Face
from jqn.solver.findings import Check, Request, Subject
from jqn.solver.noise import Table, blank_table, with_value
from jqn.solver.parts import Point
from jqn.solver.relaxation import Sample
from jqn.solver.scales import has_digits, typical_x
from jqn.solver.terrain import Terrain

CURVATURE, CONFIRM, NOISE, ASIDE, AT_ZERO, FURTHER, TWICE_AS_FAR, DONE = range(8)


def verify(subject: Subject, request: Request) -> Check:
    """Check the subject's point."""
    face, grad, limits = subject.face, subject.point.grad, subject.thresholds
    grad, errors = face.slopes(grad), face.errors(limits.grad_error)
    spurious = max_norm(grad * typical_x(subject.point.x / subject.sizes, 1))
    # That is only an estimate. After a descent without progress it gets a margin, so that
    # curvature just above it counts as weak too, and is tested by a step aside.
    spurious = jnp.where(request.stagnant, VISIBLE * spurious, spurious)
    unsized = (request.origin == 0) & (face.basis.ndim == 1)
    slopes = Slopes(grad, errors, limits.least_slope, limits.noise, face.free, spurious, unsized)
    if subject.precondition is not None and not subject.complete:
        slopes = slopes._replace(precondition=Partial(_in_face, subject.precondition, face))
    checker = _Checker(subject, request, slopes)
    exact = subject.cheap_to_compile and _has_second_derivative(subject)

    measure = checker.by_products if exact else checker.by_differences

    def goes_on(loop: Measurements) -> Array:
        return (loop.phase != DONE) & (loop.nfev < request.maxfev)

    def one_pass(loop: Measurements) -> Measurements:
        return checker.with_next_phase(checker.with_value(*measure(loop)))

    if grad.size <= MANY_UNKNOWNS:
        return conclusion(*checker, lax.while_loop(goes_on, one_pass, checker.start()))

    # With so many unknowns, memory counts for more: the first phase gets a loop of its own.
    def later_pass(loop: Measurements) -> Measurements:
        new = subject.evaluate(checker.next_point(loop, jnp.zeros_like(grad)), FALSE)
        loop = checker.with_value(loop._replace(nfev=loop.nfev + 1), *new)
        return checker.with_next_phase(loop, after_first=True)

    loop = lax.while_loop(
        lambda loop: goes_on(loop) & is_measuring(loop.curvature, slopes),
        lambda loop: measure(loop)[0],
        checker.start(),
    )
    return conclusion(*checker, lax.while_loop(goes_on, later_pass, checker.with_next_phase(loop)))


class _Checker(NamedTuple):
    subject: Subject
    request: Request
    slopes: Slopes

    def start(self) -> Measurements:
        x = self.subject.point.x
        curvature = blank_curvature(self.slopes, self.subject.complete)
        seen = outlook.blank_outlook(x)
        terrain = zeros_of(jax.eval_shape(lambda: outlook.terrain(*self, curvature, seen)))
        table, trip = blank_table(jnp.zeros_like(x), ZERO), aside.no_trip(x)
        move = seen.newton if self.subject.complete else None
        look = outlook.SecondLook(FALSE, FALSE, move, seen.noise, seen.noise)
        return Measurements(
            ZERO, curvature, ZERO, seen, look, table, terrain, trip, FALSE, FALSE, self.request.nfev
        )

    def next_point(self, loop: Measurements, nudge: Array) -> Array:
        x, box, face = self.subject.point.x, self.subject.box, self.subject.face
        look = nudge if loop.look.move is None else loop.look.move
        ray = face.move(face.coordinates(x)) / jnp.where(loop.phase == FURTHER, 2, 1).astype(
            x.dtype
        )
        last = jnp.where(loop.phase == AT_ZERO, jnp.where(loop.outlook.vanishing, -x, 0), ray)
        moves = nudge, look, loop.table.move, face.move(loop.trip.relaxation.z), last
        moved = x + lax.select_n(jnp.minimum(loop.phase, AT_ZERO), *moves)
        moved = within_step(self.request.max_step, x, moved)
        return moved if box is None else box.project(moved)

    def by_products(self, loop: Measurements) -> tuple[Measurements, Point, Array]:
        """Evaluate once. In the first phase that is at x, with a product for every direction."""
        subject, face, slopes = self.subject, self.subject.face, self.slopes
        x = self.next_point(loop, jnp.zeros_like(subject.point.x))
        _, product, (new, penalty) = _linearise(subject, x, loop.phase == CURVATURE)

        def goes_on(found: Curvature) -> Array:
            has_budget = loop.nfev + found.measured < self.request.maxfev
            return (loop.phase == CURVATURE) & is_measuring(found, slopes) & has_budget

        def measure(found: Curvature) -> Curvature:
            s = next_direction(found, slopes)
            y = subject.whole_product(face.move(s), product(face.move(s)))
            return add_direction(found, slopes, s, face.slopes(y))

        found = lax.while_loop(goes_on, measure, loop.curvature)
        nfev = loop.nfev + jnp.where(loop.phase == CURVATURE, found.measured, 1)
        return loop._replace(curvature=found, nfev=nfev), new, penalty

    def by_differences(self, loop: Measurements) -> tuple[Measurements, Point, Array]:
        """Evaluate once. In the first phase that gives a difference of gradients (Nocedal and
        Wright, 2006, section 8.1), over a step that is shortened until f is quadratic along it."""
        subject, found, slopes = self.subject, loop.curvature, self.slopes
        point, face, eps, shrinkage = (
            subject.point,
            subject.face,
            subject.precision.x_eps,
            2 * GROWTH,
        )
        length = eps ** (1 / 3) / shrinkage ** loop.shortened.astype(point.x.dtype)
        nudge = _inward(subject.box, point.x, length * face.move(next_direction(found, slopes)))
        new, penalty = subject.evaluate(self.next_point(loop, nudge), loop.phase == CURVATURE)
        s = new.x - point.x
        y = subject.whole_product(s, new.grad - point.grad)
        cubic_term = new.value - point.value - dot(s, point.grad) - dot(s, y) / 2
        quadratic = jnp.abs(cubic_term) <= jnp.abs(dot(s, y)) / GROWTH + VISIBLE * slopes.noise
        done = (loop.phase == CURVATURE) & is_measuring(found, slopes)
        done &= (quadratic & ~self._is_needlessly_long(s, y)) | (length < shrinkage * eps)
        pair = face.coordinates(s) / length, face.slopes(y) / length
        loop = loop._replace(
            curvature=when(done, lambda: add_direction(found, slopes, *pair), found),
            shortened=jnp.where(done, 0, loop.shortened + 1),
            nfev=loop.nfev + 1,
        )
        return loop, new, penalty

    def _is_needlessly_long(self, s: Array, y: Array) -> Array:
        """An unknown that has shrunk by powers of ten may have a scale as small. f can then be
        quadratic along the step s, though the rest of the gradient is not linear along it."""
        (x, value, *_), eps = self.subject.point, self.subject.precision.x_eps
        has_shrunk = jnp.abs(x) < TYPICAL_FRACTION * self.subject.sizes
        is_long = jnp.any(has_shrunk & (jnp.abs(s) > GROWTH * eps ** (1 / 3) * jnp.abs(x)))
        is_long &= has_digits(value, self.request.start_value)
        return is_long & (dot(s, y) > GROWTH**3 * eps ** (2 / 3) * jnp.abs(value))

    def with_value(self, loop: Measurements, new: Point, penalty: Array) -> Measurements:
        """Give the evaluation to whichever later phase has asked for it."""
        subject, here, face = self.subject, self.subject.point, self.subject.face

        rise, look = new.value + penalty - here.value, loop.look
        confirmed = (loop.phase == CONFIRM) & (jnp.abs(rise - look.rise) <= look.margin)

        def table() -> Table:
            return with_value(loop.table, here, new, subject.held, loop.outlook.noise)

        def trip() -> aside.Trip:
            grad = face.slopes(new.grad)
            sample = Sample(face.coordinates(new.x - here.x), rise, grad)
            place = outlook.place_of(subject, self.request)
            return aside.advance(
                loop.trip, sample, loop.terrain, place, self.slopes.grad, loop.curvature.diagonal
            )

        return loop._replace(
            look=look._replace(undecided=look.undecided & ~confirmed),
            table=when(loop.phase == NOISE, table, loop.table),
            trip=when(loop.phase == ASIDE, trip, loop.trip),
            vanishes=(loop.phase == AT_ZERO) & (new.value + penalty == 0),
            # Another well may lie twice as far out, but then a barrier lies between.
            fades=(loop.phase >= FURTHER)
            & (new.value + penalty <= jnp.where(loop.phase == FURTHER, 1, SETTLED) * here.value),
        )

    def with_next_phase(self, loop: Measurements, after_first: bool = False) -> Measurements:
        """Move on from each phase that has nothing more to ask."""
        subject, request, slopes = self

        def after_curvature() -> tuple[Any, ...]:
            found = with_least_curved(loop.curvature, slopes)
            seen = outlook.outlook(*self, found)
            return found, seen, outlook.second_look(*self, found, seen)

        ends = (loop.phase == CURVATURE) & ~is_measuring(loop.curvature, slopes)
        known = loop.curvature, loop.outlook, loop.look
        found, seen, look = known if after_first else when(ends, after_curvature, known)
        confirms = ends & look.can_confirm
        ends = (ends & ~confirms) | (loop.phase == CONFIRM)
        table = when(
            ends,
            lambda: outlook.first_table(subject, request, found, seen, look.undecided),
            loop.table,
        )
        tabulates = ends | (loop.phase == NOISE)
        ends = tabulates & ~table.is_under_way
        seen = outlook.with_measured_noise(slopes, seen, table)

        def with_trips() -> tuple[Terrain, aside.Trip]:
            terrain = outlook.terrain(*self, found, seen)
            return terrain, aside.first_trip(terrain)

        terrain, trip = when(ends & look.undecided, with_trips, (loop.terrain, loop.trip))
        travels = ends | (loop.phase == ASIDE)
        tries_zero = jnp.any(seen.vanishing) & ~trip.lower & (trip.tail == 0)
        phase: Any = np.int32(DONE)
        for holds, number in [
            (travels & seen.fades & (trip.tail == 0), FURTHER),
            (travels & tries_zero, AT_ZERO),
            ((loop.phase == FURTHER) & loop.fades, TWICE_AS_FAR),
            (travels & trip.is_under_way, ASIDE),
            (tabulates & table.is_under_way, NOISE),
            (confirms, CONFIRM),
            ((loop.phase == CURVATURE) & ~confirms & ~tabulates, CURVATURE),
        ]:
            phase = jnp.where(holds, np.int32(number), phase)
        return Measurements(
            phase, found, loop.shortened, seen, look, table, terrain, trip, *loop[-3:]
        )


def _in_face(precondition: Callable[[Array], Array], face: Face, slopes: Array) -> Array:
    return face.coordinates(precondition(face.coordinates(slopes)))


def _linearise(
    subject: Subject, x: Array, for_curvature: Array
) -> tuple[Array, Callable[[Array], Array], tuple[Point, Array]]:
    """The gradient at `x`, the product by its derivative, and the evaluation."""

    def gradient(x: Array) -> tuple[Array, tuple[Point, Array]]:
        point, penalty = subject.evaluate(x, for_curvature)
        return point.grad, (point._replace(aux=None), penalty)

    return jax.linearize(gradient, x, has_aux=True)


def _has_second_derivative(subject: Subject) -> bool:
    try:
        jax.eval_shape(lambda x: _linearise(subject, x, ~FALSE)[0], subject.point.x)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def _inward(box: Box | None, x: Array, s: Array) -> Array:
    """`s`, or its opposite if the box leaves that more room."""
    if box is None:
        return s
    ahead, behind = (jnp.min(box.breakpoints(x, way)) for way in (s, -s))
    return jnp.where((ahead < 1) & (behind > ahead), -s, s)
