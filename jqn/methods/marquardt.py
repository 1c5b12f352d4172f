"""Levenberg–Marquardt (Moré, 1978), with Dennis, Gay and Welsch's (1981) secant update.

The Hessian of `½rᵀr` is `JᵀJ + S`. A step solves `(JᵀJ + S + λD)s = −g`, with S only if it
predicted the last change in f better than Gauss–Newton did. D holds the largest `diag(JᵀJ)` so
far, which makes the path independent of the unknowns' units.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import divide, dot, epsilon, max_norm
from jqn.common.settings import settings
from jqn.methods.base import Method, Site, Step
from jqn.methods.least_squares import inverse_factor

# λ at the start, for JᵀJ scaled to a unit diagonal. It damps only poorly determined directions.
FIRST_DAMPING = 2e-3
# A fit is far off while ‖r‖ > FAR_OFF·‖Jᵢ‖·|xᵢ| for every unknown. √Dᵢ is then at least ‖r‖/|xᵢ|
# times GROWING, or times SHRINKING if xᵢ is heading for 0, which at the first λ keeps it from
# crossing. From a start of 1, that finds 998 of the agreement suite's 1,000 best fits, and not 708.
FAR_OFF, GROWING, SHRINKING = 3, 0.3, 30


class MarquardtMemory(NamedTuple):
    """What the steps so far have taught."""

    scales: Array  # √D
    S: Array  # in units of √D, like the damping
    damping: Array
    use_S: Array
    last: Array  # the last step s, in units of √D
    bend: Array  # Jᵀ times the second derivative of r along it


@settings
class LevenbergMarquardt(Method):
    """`method="lm"`. The search follows its step, and what the search finds sets λ."""

    needs_jacobian: ClassVar[bool] = True

    def init(self, x: Array, hess_inv0: Array | None) -> MarquardtMemory:
        S, zeros = jnp.zeros((x.size, x.size), x.dtype), jnp.zeros_like(x)
        damping = jnp.asarray(FIRST_DAMPING, x.dtype)
        return MarquardtMemory(zeros, S, damping, jnp.array(False), zeros, zeros)

    def restart(self, memory: MarquardtMemory, diagonal: Array) -> MarquardtMemory:
        return self.init(diagonal, None)

    def direction(self, memory: MarquardtMemory, site: Site) -> Array:
        lengths = site.column_norms
        # Scaling would blow up the column of an unknown on a plateau, and send it out of range.
        effects = lengths * jnp.abs(site.x)
        is_idle = (effects > 0) & (
            effects < epsilon(site.x) * jnp.minimum(jnp.max(effects), jnp.sqrt(site.value))
        )
        scales = _scales(jnp.maximum(memory.scales, _least_scales(site)), lengths)
        units = jnp.where((lengths > 0) & ~is_idle, 1 / scales, 0)
        shrink = memory.scales * units
        S = jnp.where(memory.use_S, shrink[:, None] * memory.S * shrink[None, :], 0)
        damping = jnp.maximum(memory.damping, 16 * epsilon(site.x) ** 2)
        W = inverse_factor(site.jacobian.T, units, damping, S)
        step, acceleration = (dot(dot(W, v), W) for v in (-units * site.grad, shrink * memory.bend))
        return units * _with_geodesic_correction(step, divide(memory.last, shrink), acceleration)

    def learn(self, memory: MarquardtMemory, step: Step) -> MarquardtMemory:
        before, after = step.before, step.after
        scales = _scales(memory.scales, before.column_norms)
        units, Js = divide(1, scales), dot(step.s, before.jacobian.T)
        shrink, s, y = memory.scales * units, scales * step.s, units * step.y
        Ss = shrink * dot(memory.S, shrink * s)
        z = units * (after.grad - dot(before.jacobian.T, after.residuals))
        slope, ss, sSs, sy, sz = dot(jnp.stack([units * before.grad, s, Ss, y, z]), s)

        gauss_newton = slope + dot(Js, Js) / 2
        augmented = gauss_newton + sSs / 2
        change = after.value - before.value
        # Where rounding hides the change in f, the slopes still show it.
        change = jnp.where(
            jnp.abs(change) <= 2e3 * epsilon(s) * before.value, slope + sy / 2, change
        )
        gain_ratio = divide(change, jnp.where(memory.use_S, augmented, gauss_newton))
        damping = _next_damping(memory.damping, gain_ratio, step.sBs, slope, ss)
        # S must predict clearly better. With no margin, a run along a long valley can crawl.
        use_S = 2 * jnp.abs(change - augmented) < jnp.abs(change - gauss_newton)
        S = _secant_update(shrink[:, None] * memory.S * shrink[None, :], y, z, Ss, (sSs, sy, sz))
        bend = units * dot(after.jacobian.T, dot(step.s, after.jacobian.T) - Js)
        return MarquardtMemory(scales, S, damping, use_S, s, bend)


def _scales(old: Array, lengths: Array) -> Array:
    """√D, from the lengths of J's columns."""
    # At most 1/√ε times the column's present length, or λD would swamp JᵀJ even at the least λ.
    most = jnp.where(lengths > 0, lengths / epsilon(lengths) ** 0.5, jnp.inf)
    return jnp.minimum(jnp.maximum(old, lengths), most)


def _least_scales(site: Site) -> Array:
    """A model that is far too small has short columns for its rates and widths. Damped by those
    alone, they would leap across a pole or onto a plateau before its height has grown."""
    # Only the part of r along a column counts, since no step would mend an outlier.
    misfit, sizes = max_norm(divide(site.grad, site.column_norms)), jnp.abs(site.x)
    factors = jnp.where(site.grad * site.x > 0, sizes.dtype.type(SHRINKING), GROWING)
    is_far_off = misfit > FAR_OFF * jnp.max(site.column_norms * sizes)
    return jnp.where(is_far_off, factors * divide(misfit, sizes), 0)


def _with_geodesic_correction(step: Array, last: Array, acceleration: Array) -> Array:
    """`step`, corrected by the `acceleration` that was measured along the `last` one.

    A straight step leaves a curved valley by the square of its length. This is geodesic
    acceleration (Transtrum and Sethna, 2012), with the second derivative taken from the last two
    Jacobians at no cost.
    """
    along, length, last_length = dot(step, last), dot(step, step), dot(last, last)
    correction = divide(along, last_length) ** 2 / 2 * acceleration
    aligned = along**2 > 0.9 * length * last_length
    return jnp.where(aligned & (dot(correction, correction) < length / 4), step - correction, step)


def _next_damping(damping: Array, gain_ratio: Array, sBs: Array, slope: Array, ss: Array) -> Array:
    """λ after a step whose change in f was `gain_ratio` times what the model said."""
    # The search took the fraction sBs/fall of the step. If the gain ratio is below ¼, count the
    # step as at least halved. A projected step, whose sBs is 0, shows no fraction.
    fall = jnp.where(sBs > 0, -slope, 0)
    fall = jnp.where(gain_ratio < 0.25, jnp.maximum(fall, 2 * sBs), fall)
    # That much more curvature would have made the step as short as it proved to be.
    raised = damping + divide(fall - sBs, ss)
    reduced = jnp.where(jnp.abs(gain_ratio - 1) < 0.05, damping / 30, damping / 5)
    return jnp.where(sBs < 0.9 * fall, raised, jnp.where(gain_ratio > 0.5, reduced, damping))


def _secant_update(S: Array, y: Array, z: Array, Ss: Array, along_s: tuple[Array, ...]) -> Array:
    """`S + (wyᵀ + ywᵀ)/yᵀs − (wᵀs)·yyᵀ/(yᵀs)²` with `w = z − Ss`, after S is shrunk to size.

    `along_s` has the products of s with Ss, y and z.
    """
    sSs, sy, sz = along_s
    size = jnp.where(jnp.abs(sz) < jnp.abs(sSs), jnp.abs(divide(sz, sSs)), 1)
    w, u = z - size * Ss, jnp.where(sy > 0, divide(y, sy), 0)
    return size * S + jnp.outer(w, u) + jnp.outer(u, w) - (sz - size * sSs) * jnp.outer(u, u)
