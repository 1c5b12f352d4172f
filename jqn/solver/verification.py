"""Verification: what is left to gain where a descent has stalled.

The method's H may be blind to a thin valley, a plateau or a saddle, so a stall proves nothing. This
stage measures the objective itself, and knows nothing of methods or searches.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import divide, dot, max_norm
from jqn.solver.box import Box, projected_gradient
from jqn.solver.constants import RESOLVED, VANISHED, VISIBLE
from jqn.solver.curvature import Curvature, measure_curvature
from jqn.solver.point import Oracle, Point
from jqn.solver.probes import find_escape, values_after
from jqn.solver.rounding import Precision, relative_step
from jqn.solver.secants import secants_at


class Request(NamedTuple):
    """What the run so far contributes to a check."""

    extent: Array  # the largest size that each unknown has had
    start_value: Array
    on_plateau: Array  # for each unknown, whether it started on a plateau
    directions: Array | None  # None for all
    budget: Array  # of evaluations
    second_order: Array  # whether a sum of squares needs more than its Gauss–Newton curvature
    test_tail: Array
    test_kink: Array


class Findings(NamedTuple):
    """What was measured at a point."""

    value: Array
    decrease: Array  # that Newton's step predicts
    near: Array  # that step is so short that taking it finishes the run
    negligible: Array  # it is not even worth taking
    relative_noise: Array  # the relative error of f
    zero_threshold: Array  # an f of at most this size is 0 but for rounding
    lower: Array  # a probe found a lower point, off a saddle or a plateau
    unresolved: Array  # rounding hides a curvature, as for an unknown that started on a plateau
    no_minimum: Array  # f is no higher twice as far out
    kink: Array  # f is linear close by, so that rounding is not what stops a search


def verify(
    oracle: Oracle, precision: Precision, point: Point, box: Box | None, request: Request
) -> tuple[Findings, Curvature, Array, Array]:
    """The findings at `point`, its curvature, the move to make next, and the evaluations spent."""
    x, value, extent, budget = point.x, point.value, request.extent, request.budget
    size = jnp.abs(value)
    noise = precision.least_noise * size
    grad, typical = projected_gradient(box, x, point.grad), _typical(point, box, extent, noise)
    secants = secants_at(oracle, point, box, precision.x_eps, noise, request.second_order)
    curvature = measure_curvature(secants, grad, typical, noise, request.directions, budget)
    newton, decrease, spent = curvature.newton, curvature.decrease, curvature.nfev
    # An unknown on its way to 0 will be rounded more finely than it is now.
    nearer_0 = jnp.minimum(jnp.abs(x), jnp.abs(x + newton))
    floor = dot(curvature.diagonal, divide(precision.eps * nearer_0, typical) ** 2) / 2
    if request.directions is not None:
        floor *= jnp.sum(typical > 0, dtype=x.dtype) / jnp.maximum(curvature.directions, 1).astype(
            x.dtype
        )
    relative_noise = precision.noise(value, floor)
    noise = relative_noise * size + floor

    def value_after(move: Array) -> Array:
        return oracle.value(x + move if box is None else box.project(x + move))

    escape = find_escape(
        lambda move: value_after(move) - value,
        curvature,
        point,
        typical,
        VISIBLE * noise,
        budget - spent,
    )

    # The test for a kink evaluates f at once and twice this negative multiple of Newton's step,
    # where f should rise by 16 times its error or more.
    back = -8 * (noise + precision.least_noise * dot(jnp.abs(grad), jnp.abs(x))) / decrease
    vanishing = jnp.abs(x) < 100 * jnp.abs(newton)
    test_zero = jnp.any(vanishing) & (decrease > size / 4)
    test_kink = request.test_kink & (back > -0.25)
    test_tail = request.test_tail
    if box is not None:
        test_tail &= ~jnp.any(box.active_set(x, point.grad) & (x * point.grad < 0))
    wanted = jnp.stack([test_tail, test_zero, test_kink, test_kink])
    moves = [x, jnp.where(vanishing, -x, 0), back * newton, 2 * back * newton]
    spent += escape.nfev + jnp.sum(wanted, dtype=np.int32)
    outward, at_zero, once, twice = values_after(value_after, moves, wanted & (spent <= budget))

    step = relative_step(newton, x, extent)
    near = (step <= 10 * precision.near) & ~escape.found
    start = jnp.abs(request.start_value)
    resolved = (start <= VANISHED * floor) | (start >= RESOLVED * floor)
    zero_threshold = jnp.where(
        near & (at_zero == 0), size, jnp.where(resolved, VANISHED * floor, 0)
    )
    # A large constant in f can hide a real decrease, so only a tiny step is skipped. A sum of
    # squares has no such constant, so it may skip a longer one.
    shortest = precision.negligible if point.columns is None else precision.near
    findings = Findings(
        value=value,
        decrease=decrease,
        near=near,
        negligible=(step <= shortest) & ((decrease <= noise) | (size <= zero_threshold)),
        relative_noise=relative_noise,
        zero_threshold=zero_threshold,
        lower=escape.found,
        unresolved=jnp.any(
            request.on_plateau & (typical > 0) & (curvature.diagonal < precision.eps * noise)
        ),
        no_minimum=test_tail & ~(outward > value),
        # The second rise equals the first on a line, and is three times it on a parabola.
        kink=jnp.abs((twice - once) / (once - value) - 1.25) < 0.5,
    )
    return (
        findings,
        curvature,
        jnp.where(escape.found, escape.move, newton),
        jnp.minimum(spent, budget),
    )


def _typical(point: Point, box: Box | None, extent: Array, noise: Array) -> Array:
    """A size for each unknown, and 0 for one that is fixed or firmly pressed against a bound."""
    largest = max_norm(extent)
    # An unknown that has never left 0 has shown no scale of its own.
    typical = jnp.where(extent > 0, extent, jnp.where(largest > 0, largest, 1))
    if box is None:
        return typical
    firm = box.active_set(point.x, point.grad) & (jnp.abs(point.grad) * typical > noise)
    return jnp.where(firm, 0, jnp.minimum(typical, box.upper - box.lower))
