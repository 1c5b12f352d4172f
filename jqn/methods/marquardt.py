"""Levenberg–Marquardt, with Dennis, Gay and Welsch's secant update for what Gauss–Newton drops.

The Hessian of `½rᵀr` is `JᵀJ + S`. A step solves `(JᵀJ + S + λD)s = −g`, with S only if it
predicted the last change in f better than Gauss–Newton did. D holds the largest `diag(JᵀJ)` so
far, which makes the path independent of the unknowns' units. `JᵀJ` is never formed.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn.common.linalg import inverse_gram, inverse_root, solve_definite
from jqn.common.numerics import divide, dot, epsilon, max_norm, select, when
from jqn.common.settings import settings
from jqn.methods.base import MAX_DENSE_SIZE, Linearisation, Method, Site, Step

# 800 MB in float64, of which a step holds several copies.
MAX_JACOBIAN_ENTRIES = 10**8
# Beside a unit diagonal: it leaves well-determined unknowns to Gauss–Newton, and reins in others.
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

    _linearises: ClassVar[bool] = True

    def _check(self, unknowns: int, residuals: int | None) -> None:
        if residuals is None:
            raise TypeError(
                'method="lm" needs the residuals. Pass fun=jqn.SumOfSquares(residuals), with any '
                "jax.jit around the residuals and not around that."
            )
        entries = unknowns * residuals  # a symbolic length cannot be checked
        if unknowns > MAX_DENSE_SIZE or (
            isinstance(entries, int) and entries > MAX_JACOBIAN_ENTRIES
        ):
            raise ValueError(
                f'method="lm" would hold a Jacobian of {residuals} residuals by {unknowns:,} '
                f"unknowns, past its limits of {MAX_JACOBIAN_ENTRIES:,} entries and "
                f'{MAX_DENSE_SIZE:,} unknowns. Use method="lbfgs" (L-BFGS), which needs none.'
            )

    def init(self, x: Array, hess_inv0: Array | None) -> MarquardtMemory:
        S, zeros = jnp.zeros((x.size, x.size), x.dtype), jnp.zeros_like(x)
        damping = jnp.asarray(FIRST_DAMPING, x.dtype)
        return MarquardtMemory(zeros, S, damping, jnp.array(False), zeros, zeros)

    def restart(self, memory: MarquardtMemory, diagonal: Array) -> MarquardtMemory:
        return self.init(diagonal, None)

    def direction(self, memory: MarquardtMemory, site: Site) -> Array:
        """Without a Jacobian, only D is known."""
        return -divide(site.grad, memory.scales**2)

    def _steer(
        self, memory: MarquardtMemory, site: Site, linear: Linearisation | None, held: Array | None
    ) -> tuple[Array, Array]:
        assert linear is not None
        eps, identity = epsilon(site.x), jnp.eye(site.x.size, dtype=site.x.dtype)
        units = divide(jnp.ones_like(site.x), _scales(memory, linear))
        damping = jnp.maximum(memory.damping, 16 * eps**2)
        if held is not None:
            units = jnp.where(held, 0, units)
        W = inverse_root(linear.columns, units, damping)
        whitened = dot(W, units * site.grad)

        def with_S() -> Array:
            # In the coordinates where JᵀJ + λD is the identity, so that no digits are lost.
            free = W * (units > 0)[None, :].astype(units.dtype)
            solved, pivot = solve_definite(identity + dot(dot(free, memory.S), free.T), whitened)
            # Near singular, the sum would send the step far out.
            return jnp.where(pivot > 0.01, solved, whitened)

        step = -dot(when(memory.use_S, with_S, whitened), W)
        bend = jnp.where(units > 0, memory.bend, 0)
        step = units * _round_the_bend(step, memory.last, dot(dot(W, bend), W))
        # J alone shows the curvature if no direction leans on the damping, or on rounding.
        variances = jnp.sum(W**2, axis=0)
        lean = max_norm(variances if held is None else jnp.where(held, 0, variances))
        return step, lean * jnp.maximum(4 * damping, 100 * eps) < 1

    def _inverse(self, memory: MarquardtMemory, linear: Linearisation | None, eps: float) -> Array:
        assert linear is not None
        return inverse_gram(linear.columns, linear.lengths, eps)

    def _absorb(
        self,
        memory: MarquardtMemory,
        step: Step,
        before: Linearisation | None,
        after: Linearisation | None,
        taken: Array,
    ) -> MarquardtMemory:
        assert before is not None
        assert after is not None
        old_scales = _scales(memory, before)
        scales = _scales(memory._replace(scales=old_scales), after)
        shrink = divide(memory.scales, scales)
        S, s, y = (
            shrink[:, None] * memory.S * shrink[None, :],
            scales * step.s,
            divide(step.y, scales),
        )
        r, new_r, Js = before.residuals, after.residuals, dot(step.s, before.columns)
        slope, Ss = dot(r, Js), dot(S, s)

        plain = slope + dot(Js, Js) / 2
        full = plain + dot(s, Ss) / 2
        change = dot(new_r - r, new_r + r) / 2
        # Where rounding hides the change in f, the slopes still show it.
        hidden = jnp.abs(change) <= 1e3 * epsilon(s) * dot(r, r)
        change = jnp.where(hidden, slope + dot(s, y) / 2, change)
        agreement = divide(change, jnp.where(memory.use_S, full, plain))
        damping = _next_damping(memory.damping, agreement, step.sBs, slope, dot(s, s))

        z = divide(dot(after.columns, new_r) - dot(before.columns, new_r), scales)
        bend = divide(dot(after.columns, dot(step.s, after.columns) - Js), scales)
        use_S = jnp.abs(change - full) < jnp.abs(change - plain)
        learnt = MarquardtMemory(scales, _secant_update(S, s, y, z, Ss), damping, use_S, s, bend)
        return select(taken, learnt, memory)


def _scales(memory: MarquardtMemory, linear: Linearisation) -> Array:
    """√D, from the lengths of J's columns."""
    lengths = linear.lengths
    # A length from too long ago would freeze its unknown, even at the least damping.
    most = jnp.where(lengths > 0, lengths / epsilon(lengths) ** 0.5, jnp.inf)
    return jnp.clip(memory.scales, lengths, most)


def _round_the_bend(step: Array, last: Array, drift: Array) -> Array:
    """`step`, corrected for the `drift` from a valley's floor that the `last` one would have had.

    A straight step leaves a bent valley by the square of its length. This is geodesic
    acceleration, with the second derivative taken from the last two Jacobians at no cost.
    """
    along, length = dot(step, last), dot(step, step)
    correction = divide(along, dot(last, last)) ** 2 / 2 * drift
    aligned = along**2 > 0.9 * length * dot(last, last)
    return jnp.where(aligned & (dot(correction, correction) < length / 4), step - correction, step)


def _next_damping(damping: Array, agreement: Array, sBs: Array, slope: Array, ss: Array) -> Array:
    """λ after a step whose change in f was `agreement` times what the model said."""
    # The search took this share of the step, along which the model had this curvature.
    share, curvature = jnp.where(sBs > 0, divide(sBs, -slope), 1), divide(sBs, ss)
    share = jnp.where(agreement < 0.25, jnp.minimum(share, 0.5), share)
    # That much more curvature would have made the step as short as it proved to be.
    raised = damping + curvature * (divide(jnp.ones_like(share), share) - 1)
    eased = jnp.where(jnp.abs(agreement - 1) < 0.05, damping / 30, damping / 5)
    return jnp.where(share < 0.9, raised, jnp.where(agreement > 0.5, eased, damping))


def _secant_update(S: Array, s: Array, y: Array, z: Array, Ss: Array) -> Array:
    """`S + (wyᵀ + ywᵀ)/yᵀs − (wᵀs)·yyᵀ/(yᵀs)²` with `w = z − Ss`, after S is shrunk to size."""
    sz, sSs, ys = jnp.abs(dot(s, z)), jnp.abs(dot(s, Ss)), dot(y, s)
    size = jnp.where(sz < sSs, divide(sz, sSs), 1)
    w, u = z - size * Ss, jnp.where(ys > 0, divide(y, ys), 0)
    return size * S + jnp.outer(w, u) + jnp.outer(u, w) - dot(w, s) * jnp.outer(u, u)
