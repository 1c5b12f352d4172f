"""The eigenvalues of a Hessian, and which of them can be trusted."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.lapack import one_at_a_time
from jqn.common.numerics import divide, dot, max_norm

# Beside a unit diagonal, the most curvature that the distance from a ridge of minima explains.
RIDGE_CURVATURE = 1e-3


class Spectrum(NamedTuple):
    """The eigenvalues and eigenvectors of a Hessian whose rows and columns have been scaled."""

    curvatures: Array
    axes: Array
    rounding: Array  # the error in a curvature
    newton: Array  # from the stationary point to x, along the axes that have a curvature
    unstable: Array  # whether Newton's step changes a curvature by a quarter, as it does for x⁴

    @property
    def flat(self) -> Array:
        return jnp.abs(self.curvatures) <= self.rounding

    @property
    def along_ridge(self) -> Array:
        """Whether a curvature is 0, or would be so exactly on the ridge of minima nearby."""
        return self.flat | (self.unstable & (jnp.abs(self.curvatures) < RIDGE_CURVATURE))


def unit_diagonal_scale(hessian: Array) -> Array:
    """The factors for rows and columns that take the units of the unknowns out."""
    diagonal = jnp.abs(jnp.diag(hessian))
    return lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))


def spectrum_of(
    hessian: Array, scale: Array, grad: Array, hessian_after: Callable[[Array], Array], eps: float
) -> Spectrum:
    """`hessian_after` gives the Hessian after a step, and `eps` is its relative error."""
    curvatures, axes = one_at_a_time(jnp.linalg.eigh)(scale[:, None] * hessian * scale[None, :])
    rounding = 8 * len(scale) ** 0.5 * eps * max_norm(curvatures)
    directions = scale[:, None] * axes
    lengths = divide(dot(grad, directions), curvatures)
    newton = dot(directions, jnp.where(jnp.abs(curvatures) <= rounding, 0, lengths))
    later = jnp.sum(directions * dot(hessian_after(-newton), directions), axis=0)
    unstable = ~(jnp.abs(later - curvatures) <= jnp.abs(curvatures) / 4)
    return Spectrum(curvatures, axes, rounding, newton, unstable)
