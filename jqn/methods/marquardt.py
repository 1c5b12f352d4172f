"""Levenberg–Marquardt (Moré, 1978), with Dennis, Gay and Welsch's (1981) secant update.

The Hessian of `½rᵀr` is `JᵀJ + S`. A step solves `(JᵀJ + S + λD)s = −g`, with S only if it
predicted the last change in f better than Gauss–Newton did. D holds the largest `diag(JᵀJ)` so
far, which makes the path independent of the unknowns' units. This module never forms JᵀJ.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn.common.linalg import inverse_root, lengths_of, solve_definite
from jqn.common.numerics import divide, dot, epsilon, when
from jqn.common.settings import settings
from jqn.methods.base import Method, Site, Step

# λ at the start, for JᵀJ scaled to a unit diagonal. It damps only poorly determined directions.
FIRST_DAMPING = 2e-3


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
        eps, identity = epsilon(site.x), jnp.eye(site.x.size, dtype=site.x.dtype)
        lengths = lengths_of(site.jacobian.T)
        units = jnp.where(lengths > 0, 1 / _scales(memory.scales, lengths), 0)
        damping = jnp.maximum(memory.damping, 16 * eps**2)
        W = inverse_root(site.jacobian.T, units, damping)
        whitened = dot(W, units * site.grad)

        def with_S() -> Array:
            # In the coordinates where JᵀJ + λD is the identity, so that no digits are lost.
            free = W * (units > 0)[None, :].astype(units.dtype)
            solved, pivot = solve_definite(identity + dot(dot(free, memory.S), free.T), whitened)
            # Near singular, the sum would send the step far out.
            return jnp.where(pivot > 0.01, solved, whitened)

        step = -dot(when(memory.use_S, with_S, whitened), W)
        bend = jnp.where(units > 0, memory.bend, 0)
        return units * _with_geodesic_correction(step, memory.last, dot(dot(W, bend), W))

    def learn(self, memory: MarquardtMemory, step: Step) -> MarquardtMemory:
        before, after = step.before.jacobian.T, step.after.jacobian.T
        scales = _scales(_scales(memory.scales, lengths_of(before)), lengths_of(after))
        shrink = divide(memory.scales, scales)
        S, s, y = (
            shrink[:, None] * memory.S * shrink[None, :],
            scales * step.s,
            divide(step.y, scales),
        )
        r, new_r, Js = step.before.residuals, step.after.residuals, dot(step.s, before)
        slope, Ss = dot(r, Js), dot(S, s)

        gauss_newton = slope + dot(Js, Js) / 2
        augmented = gauss_newton + dot(s, Ss) / 2
        change = dot(new_r - r, new_r + r) / 2
        # Where rounding hides the change in f, the slopes still show it.
        hidden = jnp.abs(change) <= 1e3 * epsilon(s) * dot(r, r)
        change = jnp.where(hidden, slope + dot(s, y) / 2, change)
        gain_ratio = divide(change, jnp.where(memory.use_S, augmented, gauss_newton))
        damping = _next_damping(memory.damping, gain_ratio, step.sBs, slope, dot(s, s))

        z = divide(dot(after, new_r) - dot(before, new_r), scales)
        bend = divide(dot(after, dot(step.s, after) - Js), scales)
        # S must predict clearly better. With no margin, a run along a long valley can crawl.
        error = jnp.abs(change - augmented)
        # The sum is twice the error, in one operation fewer than a product.
        use_S = error + error < jnp.abs(change - gauss_newton)
        return MarquardtMemory(scales, _secant_update(S, s, y, z, Ss), damping, use_S, s, bend)


def _scales(old: Array, lengths: Array) -> Array:
    """√D, from the lengths of J's columns."""
    # At most 1/√ε times the column's present length, or λD would swamp JᵀJ even at the least λ.
    most = jnp.where(lengths > 0, lengths / epsilon(lengths) ** 0.5, jnp.inf)
    return jnp.minimum(jnp.maximum(old, lengths), most)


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
    # The search took this fraction of the step, along which the model had this curvature.
    fraction, curvature = jnp.where(sBs > 0, divide(sBs, -slope), 1), divide(sBs, ss)
    fraction = jnp.where(gain_ratio < 0.25, jnp.minimum(fraction, 0.5), fraction)
    # That much more curvature would have made the step as short as it proved to be.
    raised = damping + curvature * (divide(1, fraction) - 1)
    return jnp.where(fraction < 0.9, raised, reduced_damping(damping, gain_ratio))


def reduced_damping(damping: Array, gain_ratio: Array) -> Array:
    """λ after a whole step: the better the model predicted it, the less."""
    reduced = jnp.where(jnp.abs(gain_ratio - 1) < 0.05, damping / 30, damping / 5)
    return jnp.where(gain_ratio > 0.5, reduced, damping)


def _secant_update(S: Array, s: Array, y: Array, z: Array, Ss: Array) -> Array:
    """`S + (wyᵀ + ywᵀ)/yᵀs − (wᵀs)·yyᵀ/(yᵀs)²` with `w = z − Ss`, after S is shrunk to size."""
    sz, sSs, ys = jnp.abs(dot(s, z)), jnp.abs(dot(s, Ss)), dot(y, s)
    size = jnp.where(sz < sSs, divide(sz, sSs), 1)
    w, u = z - size * Ss, jnp.where(ys > 0, divide(y, ys), 0)
    return size * S + jnp.outer(w, u) + jnp.outer(u, w) - dot(w, s) * jnp.outer(u, u)
