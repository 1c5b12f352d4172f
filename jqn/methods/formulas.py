"""The update formulas. Each takes `Hy` from its caller, who has it already."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import divide, dot, epsilon, norm, root


def has_curvature(s: Array, y: Array) -> Array:
    """Whether `sᵀy` is positive by more than its own rounding error."""
    return dot(s, y) > epsilon(s) * dot(jnp.abs(s), jnp.abs(y))


def sr1(H: Array, s: Array, y: Array, Hy: Array) -> Array:
    """`H + wwᵀ/wᵀy` with `w = s − Hy`, or H where `wᵀy` is too small to trust."""
    w = s - Hy
    wy = dot(w, y)
    safe = jnp.abs(wy) > epsilon(s) ** 0.5 * norm(w) * norm(y)
    # Sharing the divisor keeps the product symmetric, and within range in float32.
    u = jnp.where(safe, divide(w, root(jnp.abs(wy))), 0)
    return H + jnp.sign(wy) * jnp.outer(u, u)


def huang(H: Array, s: Array, y: Array, Hy: Array, phi: Any, theta: Any) -> Array:
    """`φ(H − Hy(Hy)ᵀ/yᵀHy + θ·yᵀHy·vvᵀ) + ssᵀ/sᵀy`, or H without positive curvature."""
    sy, yHy = dot(s, y), dot(y, Hy)
    # Each rank-one term is the square of a vector of the size of √H, so none overflows.
    u, w = divide(s, root(sy)), divide(Hy, root(yHy))
    v = root(divide(yHy, sy)) * u - w
    updated = phi * (H - jnp.outer(w, w) + theta * jnp.outer(v, v)) + jnp.outer(u, u)
    return jnp.where(has_curvature(s, y) & (yHy > 0), updated, H)


def bfgs(H: Array, s: Array, y: Array, Hy: Array) -> Array:
    """Huang(1, 1), as the cheaper `H + ppᵀ − qqᵀ`.

    Only squares stay symmetric under a fused multiply-add. No update would mend a skew in H, and
    every rescaling would grow it.
    """
    sy, yHy = dot(s, y), dot(y, Hy)
    unit = jnp.where(has_curvature(s, y), root(divide(1, sy)), 0)
    h = yHy * unit * unit
    u, shrink = unit * s, lax.rsqrt(1 + jnp.abs(h))
    q = unit * shrink * Hy
    p = (1 + jnp.abs(h)) * shrink * u - q
    # The last term is 0 unless H is indefinite.
    return H - jnp.outer(q, q) + jnp.outer(p, p) + (h - jnp.abs(h)) * jnp.outer(u, u)
