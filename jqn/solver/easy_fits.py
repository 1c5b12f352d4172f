"""Levenberg–Marquardt at its leanest, for as long as a fit is easy.

Most fits are small and well conditioned, and every step of theirs is a good one. They need no line
search, no orthogonal factorisation and no secant term. At the first sign that a fit is not like
that, the general descent goes on from the last good point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import solve_definite
from jqn.common.numerics import FALSE, ZERO, dot
from jqn.methods.marquardt import FIRST_DAMPING, reduced_damping
from jqn.solver.constants import EASY_EVALUATIONS, EASY_PIVOT, IMMATERIAL
from jqn.solver.decision import decide
from jqn.solver.parts import Descent, Solver
from jqn.solver.point import Point
from jqn.solver.rounding import relative_step
from jqn.solver.verification import Findings


class _Fit(NamedTuple):
    x: Array  # the last good point
    point: Point  # the last evaluation
    step: Array
    decrease: Array  # that the step predicts
    scales: Array  # D, the largest diag(JᵀJ) so far
    damping: Array
    relative_noise: Array
    first_value: Array
    nit: Array
    nfev: Array
    easy: Array
    stalled: Array


def descend_while_easy(solver: Solver, state: Descent, blank: Findings) -> Descent:
    """From the `state` before the first evaluation until the steps are negligible, or not easy.

    Each step solves with JᵀJ, which is all that a first curvature check would do. So a stall is
    decided at once, unless f is noisy or some unknown has too little effect to judge.
    """
    x0, precision = state.point.x, solver.precision
    identity, extent = jnp.eye(x0.size, dtype=x0.dtype), jnp.abs(x0)
    # The general descent must be left an evaluation and an iteration, to meet the limits itself.
    max_evaluations = jnp.minimum(jnp.minimum(solver.maxfev - 1, solver.maxiter), EASY_EVALUATIONS)

    def take_step(fit: _Fit) -> _Fit:
        new, first = solver.oracle.evaluate_plainly(fit.x + fit.step), fit.nfev == 0
        assert new.columns is not None
        gram = dot(new.columns, new.columns.T)
        diagonal = jnp.sum(gram * identity, axis=0)
        # What rounding x adds to f: ½ Σ (JᵀJ)ᵢᵢ·(ε·xᵢ)².
        floor = dot(diagonal, (precision.eps * new.x) ** 2) / 2
        relative_noise = precision.noise(new.value, floor)
        actual, noise = fit.point.value - new.value, relative_noise * new.value + floor
        # Accept a gain ratio over ¼, allowing for rounding.
        good = first | (actual + jnp.minimum(noise, IMMATERIAL * new.value) > fit.decrease / 4)
        gain_ratio = jnp.where(fit.decrease > noise, actual / fit.decrease, 1)
        damping = jnp.where(first, fit.damping, reduced_damping(fit.damping, gain_ratio))

        scales = jnp.maximum(fit.scales, diagonal)
        units = lax.rsqrt(scales)
        scaled = units[:, None] * gram * units[None, :] + damping * identity
        solved, pivot = solve_definite(scaled, units * new.grad)
        step = -units * solved
        decrease = -dot(step, new.grad) / 2

        # Stall if the predicted decrease is at most near²·f, which is a step of near·√m standard
        # errors for m residuals; or if it is within the error of f, and the step is short.
        stalled = (decrease <= precision.near**2 * new.value) | (
            (decrease <= noise) & (relative_step(step, new.x, extent) <= precision.near)
        )
        return _Fit(
            x=jnp.where(good, new.x, fit.x),
            point=new,
            step=step,
            decrease=decrease,
            scales=scales,
            damping=damping,
            relative_noise=relative_noise,
            first_value=jnp.where(first, new.value, fit.first_value),
            nit=fit.nit + (good & ~first).astype(fit.nit.dtype),
            nfev=fit.nfev + 1,
            easy=good & (pivot > damping + EASY_PIVOT) & jnp.isfinite(decrease + new.value),
            # The damping must be slight beside the curvature, or it has shortened the step.
            stalled=stalled & (pivot > 2 * damping),
        )

    zeros, nan = jnp.zeros_like(x0), state.first_value
    damping = x0.dtype.type(FIRST_DAMPING)
    true: Any = np.True_
    fit = lax.while_loop(
        lambda fit: fit.easy & ~fit.stalled & (fit.nfev < max_evaluations),
        take_step,
        _Fit(x0, state.point, zeros, nan, zeros, damping, nan, nan, ZERO, ZERO, true, FALSE),
    )
    stalled = fit.easy & fit.stalled & jnp.isfinite(state.radius)
    value, extent = fit.point.value, jnp.maximum(extent, jnp.abs(fit.x))
    visible = jnp.all(fit.scales * extent**2 > fit.relative_noise * value)
    sure = stalled & visible & (fit.relative_noise <= IMMATERIAL)
    findings = blank._replace(value=value, decrease=fit.decrease, near=sure)
    return state._replace(
        # Unless the fit has stalled, the next pass evaluates x anew.
        point=fit.point._replace(x=fit.x),
        extent=extent,
        first_value=fit.first_value,
        last_low=jnp.where(stalled, value, state.last_low),
        nit=fit.nit,
        nfev=fit.nfev,
        stalled=stalled,
        status=decide(findings, value, finished=sure, failures=ZERO, by_default=True),
    )
