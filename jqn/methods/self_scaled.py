"""Members of Huang's family that choose φ and θ at every step."""

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import divide, dot, epsilon, root
from jqn.common.settings import settings
from jqn.methods import formulas
from jqn.methods.dense import QuasiNewton, Secant


@settings
class SSBFGS(QuasiNewton):
    """Al-Baali's (1998) self-scaled BFGS: Huang(φ, 1) with `φ = max(1, sᵀBs/sᵀy)`.

    Examples:
        >>> round(float(jqn.minimize(jnp.cosh, 1.0, method=jqn.SSBFGS()).fun), 4)
        1.0
    """

    def update(self, H: Array, secant: Secant) -> Array:
        s, y, Hy, sBs, _ = secant
        phi = jnp.where(formulas.has_curvature(s, y), jnp.maximum(1, divide(sBs, dot(s, y))), 1)
        return formulas.bfgs(phi * H, s, y, phi * Hy)


@settings
class SSBroyden(QuasiNewton):
    """Al-Baali and Khalfan's (2005) self-scaled Broyden update; docs/methods.md has the formulas.

    Examples:
        >>> round(float(jqn.minimize(jnp.cosh, 1.0, method=jqn.SSBroyden()).fun), 4)
        1.0
    """

    def update(self, H: Array, secant: Secant) -> Array:
        s, y, Hy, sBs, _ = secant
        sy = dot(s, y)
        b, h = divide(sBs, sy), divide(dot(y, Hy), sy)
        # At a = 0, which n = 1 implies, v vanishes: θ is moot and the method is SSBFGS.
        regular = (b > 0) & (b * h - 1 > epsilon(s) ** 0.5) & (s.size > 1)
        fallback = jnp.maximum(1, b)
        phi, theta = _parameters(jnp.where(regular, b, 1), jnp.where(regular, h, 2), s.size)
        phi, theta = jnp.where(regular, phi, fallback), jnp.where(regular, theta, 1)
        return formulas.huang(H, s, y, Hy, phi, theta)


def _parameters(b: Array, h: Array, n: int) -> tuple[Array, Array]:
    a = b * h - 1
    c = root(a / (1 + a))
    rho_minus, rho_plus = jnp.minimum(1, 1 / (b * (1 + c))), jnp.minimum(1, 1 / b)
    vartheta = jnp.maximum((rho_minus - 1) / a, jnp.minimum(1 / rho_minus, (1 - b) / b))
    # σ ≥ ρ⁻ holds exactly, but the sum can cancel.
    sigma = jnp.maximum(1 + a * vartheta, rho_minus)
    power = sigma ** (1 / (1 - max(n, 2)))
    tau = jnp.where(
        vartheta <= 0,
        jnp.minimum(rho_plus * power, sigma),
        rho_plus * jnp.minimum(power, divide(1, vartheta)),
    )
    return 1 / tau, (1 - vartheta) / sigma
