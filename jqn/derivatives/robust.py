"""The spread of a robust fit, by Huber's sandwich formula (Huber, 1981, section 7.6).

With ψ the slope of the loss, the covariance is `s²(JᵀJ)⁻¹` for `s = √(E ψ²)/E ψ′`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import divide, root

# For normal errors, the standard deviation over the median absolute residual.
MEDIAN_TO_DEVIATION = 1.4826
# ψ(z) = z·ρ′(z²) for each loss ρ, where z is a residual in units of `f_scale`.
INFLUENCE: dict[str, Callable[[Array], Array]] = {
    "soft_l1": lambda z: z * lax.rsqrt(1 + z**2),
    "huber": lambda z: jnp.clip(z, -1, 1),
    "cauchy": lambda z: z / (1 + z**2),
    "arctan": lambda z: z / (1 + z**4),
}


def robust_deviation(
    loss: str, f_scale: Any, residuals: Array, used: Array, dof: Array, absolute: bool
) -> Array:
    """s, from the `residuals` that are `used`; or if `absolute`, for normal ones of deviation 1.

    The mean of ψ′ over the residuals is too large, since a fit passes through some points. So ψ′ is
    a secant over a width that shrinks as m^−⅓, the rate of Hall and Sheather (1988). With ψ′
    itself, 95% intervals hold 79% of the time for 20 points with noise of ten times `f_scale`.
    """
    influence, dtype = INFLUENCE[loss], residuals.dtype
    f_scale = jnp.asarray(f_scale, dtype)
    if absolute:
        grid = np.linspace(-6, 6, 4001, dtype=dtype)
        weights = np.exp(-(grid**2) / 2) / np.sum(np.exp(-(grid**2) / 2))
        psi = influence(grid / f_scale)
        # For a normal r, E ψ′ is E r·ψ, by parts.
        return jnp.sqrt(jnp.sum(weights * psi**2)) / jnp.sum(weights * grid * psi)
    z, m = jnp.where(used, residuals, 0) / f_scale, jnp.sum(used, dtype=dtype)
    ordered, middle = jnp.sort(jnp.where(used, jnp.abs(z), jnp.inf)), (m - 1) / 2
    median = sum(ordered[near(middle).astype(np.int32)] for near in (jnp.floor, jnp.ceil)) / 2
    spread = root(jnp.sum(influence(z) ** 2) / jnp.maximum(dof, 1))
    scale, rate = jnp.maximum(MEDIAN_TO_DEVIATION * median, spread), jnp.cbrt((m - dof) / m)
    # With the factor 2, 95% intervals hold 93% to 97% of the time for 20 to 200 points. The floor
    # keeps exact data from 0/0.
    width = jnp.maximum(2 * scale * rate, 1e-2)
    slope = jnp.sum(jnp.where(used, influence(z + width) - influence(z - width), 0)) / (
        2 * width * m
    )
    # For a redescending ψ, the mean slope may be 0 or less. The floor caps s at 1.2·scale/rate,
    # which lets the curve move by about as much as the points scatter.
    return f_scale * divide(spread, jnp.maximum(slope, divide(spread * rate, 1.2 * scale)))
