"""Verification: what is left to gain where a descent has stalled.

The method's H may be blind to a thin valley, a plateau or a saddle, so a stall proves nothing. A
check measures the objective itself: first its curvature, and then its values further out. It knows
nothing of methods or searches, and sees active constraints only as a `Face`.

All of that is one loop, which evaluates in one place, since each place compiles the objective.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import FALSE, ZERO, dot, when, when_with_data
from jqn.solver import probes
from jqn.solver.box import Box
from jqn.solver.constants import (
    MOST_DEGENERATE,
    NOISE_ULPS,
    RESOLVED,
    TAIL_DEPTH,
    TAIL_STEPS,
    VANISHED,
)
from jqn.solver.curvature import (
    Curvature,
    Face,
    add_direction,
    blank_curvature,
    next_direction,
)
from jqn.solver.findings import Check, Findings, QuadraticModel, Request, Subject
from jqn.solver.rounding import error_from_floor, relative_step


class _Outlook(NamedTuple):
    """What follows from the curvature."""

    decrease: Array  # that Newton's step predicts
    step: Array  # its size, relative to the typical x
    floor: Array  # what rounding x adds to f
    noise: Array  # the whole error of f


class _Loop(NamedTuple):
    curvature: Curvature
    outlook: _Outlook
    probe: probes.Probe
    shortened: Array  # times that the step of this difference of gradients was divided by 16
    subset: Array  # of the degenerate constraints to hold, as bits
    nfev: Array


def verify(subject: Subject, request: Request) -> Check:
    """Check the subject's point."""
    point, precision, terms = subject.point, subject.precision, subject.lagrangian
    least_noise = precision.least_noise * jnp.abs(point.value) if terms is None else terms.noise
    checker = _Checker(subject, request, least_noise, _bits(subject.degenerate))
    exact = subject.cheap_to_compile and _has_second_derivative(subject)
    unknown = _Outlook(*[point.x.dtype.type(np.nan)] * 4)
    whole = subject.face(FALSE)
    blank = blank_curvature(point.grad, whole, complete=request.max_directions is None)
    if terms is not None:
        blank = blank._replace(newton=terms.normal_step, grad_error=terms.grad_error)
    first = _Loop(blank, unknown, probes.no_probe(point.x), ZERO, ZERO, request.nfev)

    def one_pass(loop: _Loop) -> _Loop:
        face = checker.face(loop.subset)
        loop, value = (checker.by_products if exact else checker.by_differences)(loop, face)
        measured = ~checker.is_measuring(loop.curvature, face)
        loop = when_with_data(measured, lambda: checker.probed(loop, face, value), loop)
        if subject.degenerate is None:
            return loop
        anew = first._replace(subset=loop.subset + 1, nfev=loop.nfev)
        return when(checker.needs_next_face(loop), lambda: anew, loop)

    def goes_on(loop: _Loop) -> Array:
        return (
            ~loop.probe.hit & (loop.probe.number < probes.NONE_LEFT) & (loop.nfev < request.maxfev)
        )

    last = lax.while_loop(goes_on, one_pass, first)
    findings = _findings(subject, whole, request, last)
    newton = last.curvature.newton
    move = jnp.where(findings.lower, last.probe.move, jnp.where(jnp.isfinite(newton), newton, 0))
    relative_noise = precision.relative_noise(point.value, last.outlook.floor)
    return Check(findings, last.curvature, move, relative_noise, last.nfev)


class _Checker(NamedTuple):
    """The phases of a pass."""

    subject: Subject
    request: Request
    least_noise: Array  # the error of f, but for what rounding x adds
    bits: Any  # for each constraint, its bit in a subset of the degenerate ones; 0 for the others

    def face(self, subset: Array) -> Face:
        return self.subject.face(FALSE if self.bits is None else subset & self.bits != 0)

    def needs_next_face(self, loop: _Loop) -> Array:
        """Both ±d of negative curvature may be infeasible, which can hide a way down. So try
        each subset of the degenerate constraints as active, and then measure again with none. The
        smallest face that has a way down shows it (Cottle, Habetler and Lemke, 1970)."""
        # With one degenerate constraint, one side of every direction is free.
        subsets = jnp.max(jnp.where(self.bits > 1, 2 * self.bits, 0))
        hidden = (loop.subset > 0) | jnp.any(loop.curvature.sy < 0)
        return hidden & (loop.subset < subsets) & (loop.probe.number >= probes.AT_ZERO)

    def wanted(self, face: Face) -> Any:
        most = self.request.max_directions
        return face.dimension if most is None else jnp.minimum(most, face.dimension)

    def is_measuring(self, found: Curvature, face: Face) -> Array:
        # Conjugate gradients stop at a weak direction, which the next would overwrite.
        has_room = self.request.max_directions is None or found.sy[-1] > self.least_noise
        return (found.measured < self.wanted(face)) & has_room

    def by_products(self, loop: _Loop, face: Face) -> tuple[_Loop, Array]:
        """Evaluate the probe. Before the first, measure every direction at x."""
        subject, maxfev = self.subject, self.request.maxfev
        moved = _inside(subject.box, subject.point.x + loop.probe.move)
        _, product, value = _linearise(subject, moved)

        def measure(found: Curvature) -> Curvature:
            s = next_direction(found, face, self.wanted(face))
            return add_direction(found, face, s, _whole(subject, s, product(s)), self.least_noise)

        found = lax.while_loop(
            lambda found: self.is_measuring(found, face) & (loop.nfev + found.measured < maxfev),
            measure,
            loop.curvature,
        )
        spent = jnp.where(loop.probe.number == probes.BEFORE_ANY, found.measured, 1)
        return loop._replace(curvature=found, nfev=loop.nfev + spent), value

    def by_differences(self, loop: _Loop, face: Face) -> tuple[_Loop, Array]:
        """Evaluate the probe. Before the first, take a difference of gradients (Nocedal and Wright,
        2006, section 8.1), over a step that is shortened until f is quadratic along it."""
        subject, found, noise = self.subject, loop.curvature, self.least_noise
        point, eps, measuring = (
            subject.point,
            subject.precision.x_eps,
            self.is_measuring(found, face),
        )
        length = eps ** (1 / 3) / 16 ** loop.shortened.astype(point.x.dtype)
        nudge = _inward(
            subject.box, point.x, length * next_direction(found, face, self.wanted(face))
        )
        move = jnp.where(measuring, nudge, loop.probe.move)
        new, penalty = subject.evaluate(_inside(subject.box, point.x + move))
        s = new.x - point.x
        y = _whole(subject, s, new.grad - point.grad)
        cubic_term = new.value - point.value - dot(s, point.grad) - dot(s, y) / 2
        quadratic = jnp.abs(cubic_term) <= jnp.abs(dot(s, y)) / 8 + 4 * noise
        done = measuring & (quadratic | (length < 16 * eps))
        found = when(done, lambda: add_direction(found, face, s / length, y / length, noise), found)
        shortened = jnp.where(done, 0, loop.shortened + 1)
        return loop._replace(
            curvature=found, shortened=shortened, nfev=loop.nfev + 1
        ), new.value + penalty

    def probed(self, loop: _Loop, face: Face, value: Array) -> _Loop:
        """Take in the `value` of the last probe, if any, and choose the next."""
        outlook, point = self.outlook(loop.curvature, face), self.subject.point
        asked = self.questions(loop.curvature, face, outlook)
        reached = point._replace(
            x=_inside(self.subject.box, point.x + loop.probe.move), value=value
        )
        probe = probes.next_probe(loop.probe, asked, point, reached, face.typical, outlook.noise)
        return loop._replace(outlook=outlook, probe=probe)

    def outlook(self, found: Curvature, face: Face) -> _Outlook:
        (x, value, grad, *_), precision = self.subject.point, self.subject.precision
        # An unknown on its way to 0 will be rounded more finely than it is now.
        nearer_0 = jnp.minimum(jnp.abs(x), jnp.abs(x + found.newton))
        rises = found.diagonal * (precision.eps * nearer_0 / face.typical) ** 2 / 2
        # A curvature that has overflowed says nothing of the error of f.
        floor = jnp.sum(jnp.where(rises < jnp.inf, rises, 0))
        decrease = -jnp.sum(grad * found.newton) / 2
        if self.request.max_directions is not None:
            floor *= (face.dimension / jnp.maximum(found.measured, 1)).astype(x.dtype)
        if (terms := self.subject.lagrangian) is not None:
            # A Lagrangian near 0 may be the difference of large terms, and no gain is below theirs.
            decrease = jnp.abs(decrease) + terms.decrease
            decrease = jnp.where(decrease <= terms.noise, 0, decrease)
        step = relative_step(found.newton, x, self.request.extent)
        return _Outlook(
            jnp.abs(decrease), step, floor, self.least_noise + error_from_floor(value, floor)
        )

    def questions(self, found: Curvature, face: Face, outlook: _Outlook) -> probes.Questions:
        (x, value, grad, *_), precision = self.subject.point, self.subject.precision
        vanishing = jnp.abs(x) < 100 * jnp.abs(found.newton)
        near = outlook.step <= 10 * precision.near
        falls_much = 4 * outlook.decrease > jnp.abs(value)
        # Over this negative multiple of Newton's step, f should rise by 16 times its error or more.
        of_rounding_x = precision.least_noise * jnp.sum(jnp.abs(face.project(grad) * x))
        back = -8 * (outlook.noise + of_rounding_x) / outlook.decrease
        room = jnp.all(_inside(self.subject.box, 2 * x) == 2 * x) if self.subject.box else True
        long_tail = self.request.tail >= TAIL_STEPS
        # On a tail, Newton's step predicts a fall of f/2. One that is short and predicts little
        # shows a minimum, unless rounding has swallowed the gradient: it is 0, or leads nowhere.
        swallowed = (outlook.decrease == 0) | self.request.stagnant
        at_minimum = near & ~falls_much & ~swallowed
        # Noise in the gradient can hide every step of a tail, but not how far f has fallen.
        fell_far = (value > 0) & (value < TAIL_DEPTH * self.request.start_value)
        may_be_tail = (long_tail & ~at_minimum) | (fell_far & swallowed)
        return probes.Questions(
            outward=(may_be_tail & room, x),
            weak=(found.sy <= self.least_noise, found.steps),
            at_zero=(near & falls_much & jnp.any(vanishing), jnp.where(vanishing, -x, 0)),
            uphill=(self.request.stagnant & (back > -0.25), back * found.newton),
            long_tail=long_tail,
        )


def _bits(degenerate: Array | None) -> Array | None:
    if degenerate is None:
        return None
    place = lax.rem(jnp.cumsum(degenerate, dtype=np.int32) - 1, np.int32(MOST_DEGENERATE))
    return jnp.where(degenerate, lax.shift_left(jnp.ones_like(place), place), 0)


def _linearise(subject: Subject, x: Array) -> tuple[Array, Callable[[Array], Array], Array]:
    """The gradient at `x`, the product by its derivative, and the value."""

    def gradient(x: Array) -> tuple[Array, Array]:
        point, penalty = subject.evaluate(x)
        return point.grad, point.value + penalty

    return jax.linearize(gradient, x, has_aux=True)


def _has_second_derivative(subject: Subject) -> bool:
    try:
        jax.eval_shape(lambda x: _linearise(subject, x)[0], subject.point.x)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def _whole(subject: Subject, s: Array, y: Array) -> Array:
    """The Hessian's product with `s`, of which `y` was measured. Where a model passes through 0 or
    infinity, that part may not be finite, and the known part must do."""
    if subject.known_product is None:
        return y
    return subject.known_product(s) + jnp.where(jnp.isfinite(y), y, 0)


def _inside(box: Box | None, x: Array) -> Array:
    return x if box is None else box.project(x)


def _inward(box: Box | None, x: Array, s: Array) -> Array:
    """`s`, or its opposite if the box leaves that more room."""
    if box is None:
        return s
    ahead, behind = (jnp.min(box.breakpoints(x, way)) for way in (s, -s))
    return jnp.where((ahead < 1) & (behind > ahead), -s, s)


def _findings(subject: Subject, face: Face, request: Request, last: _Loop) -> Findings:
    point, precision = subject.point, subject.precision
    found, (decrease, step, floor, noise), probe, *_ = last
    size, start = jnp.abs(point.value), jnp.abs(request.start_value)
    lower = probe.hit & probe.is_sideways
    resolved = (start <= VANISHED * floor) | (start >= RESOLVED * floor)
    # On a constraint, x is known only to several of its last places.
    vanished = VANISHED * floor * (1 if subject.lagrangian is None else NOISE_ULPS**2)
    zero_threshold = jnp.where(
        probe.hit & (probe.number == probes.AT_ZERO), size, jnp.where(resolved, vanished, 0)
    )
    # A large constant in f can hide a real decrease, so only a tiny step is skipped. A sum of
    # squares has no such constant, so it may skip a longer one.
    shortest = precision.negligible if point.columns is None else precision.near
    sloped, slopes = face.project(point.grad) != 0, jnp.abs(point.grad) * face.typical
    on_plateau = (request.start_sensitivity > 0) & (request.start_sensitivity < precision.eps)
    on_plateau &= face.project(face.typical) != 0
    if subject.lagrangian is not None:
        slopes += subject.lagrangian.grad_error * face.typical
    tiny = jnp.finfo(size.dtype).tiny / precision.eps
    model = QuadraticModel(
        value=point.value,
        decrease=decrease,
        least_curvature=jnp.min(found.sy),
        zero_threshold=zero_threshold,
        near=(step <= 10 * precision.near) & ~lower,
        unresolved=jnp.any(on_plateau & (found.diagonal < precision.eps * noise)),
    )
    return Findings(
        model,
        negligible=(step <= shortest) & ((decrease <= noise) | (size <= zero_threshold)),
        lower=lower,
        underflow=jnp.any(sloped) & (start + jnp.sum(found.diagonal + slopes) < tiny),
        no_minimum=probe.hit & (probe.number == probes.HALFWAY),
        kink=probe.hit & (probe.number == probes.FURTHER_UPHILL),
    )
