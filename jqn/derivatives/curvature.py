"""The curvature at a point, and the error bars that follow from it. Neither depends on units."""

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.lapack import one_at_a_time
from jqn.common.modes import dense_hessian
from jqn.common.numerics import dot
from jqn.derivatives.spectrum import Spectrum, spectrum_of, unit_diagonal_scale
from jqn.methods.least_squares import with_infinities
from jqn.objective.function import Objective


def hessian_at(objective: Objective, x: Array, params: list[Array]) -> Array:
    return dense_hessian(lambda x: objective(x, params).grad, x, objective.hessian_mode(x, params))


def hessian_eps(objective: Objective, x: Array, params: list[Array]) -> float:
    """The relative error of the Hessian's entries."""
    by_differences = objective.hessian_mode(x, params) == "differences"
    return min(objective.x_eps, objective.value_eps) ** (2 / 3 if by_differences else 1)


def principal_curvatures(
    objective: Objective, x: Array, params: list[Array], hessian: Array, scale: Array
) -> Spectrum:
    return spectrum_of(
        hessian,
        scale,
        objective(x, params).grad,
        lambda step: hessian_at(objective, x + step, params),
        hessian_eps(objective, x, params),
    )


def covariance_of_likelihood(
    objective: Objective, x: Array, params: list[Array], fixed: Array | None = None
) -> Array:
    """The inverse Hessian in the unknowns that are not `fixed`, and 0 for the others."""
    fixed = jnp.zeros(x.shape, bool) if fixed is None else fixed
    crossed = fixed[:, None] | fixed[None, :]

    def free_hessian(x: Array, params: list[Array]) -> Array:
        return jnp.where(crossed, jnp.eye(x.size, dtype=x.dtype), hessian_at(objective, x, params))

    hessian = free_hessian(x, params)
    x, params, constant = lax.stop_gradient((x, params, hessian))
    scale, grad = unit_diagonal_scale(constant), jnp.where(fixed, 0, objective(x, params).grad)
    eps = hessian_eps(objective, x, params)
    found = spectrum_of(constant, scale, grad, lambda step: free_hessian(x + step, params), eps)
    singular = found.along_ridge | (found.curvatures < 0)

    def along_singular(weights: Array | float) -> Array:
        return dot(jnp.where(singular, weights, 0)[None, :] * found.axes, found.axes.T)

    # With a curvature of 1 along the singular axes, the matrix has a differentiable inverse.
    regularised = scale[:, None] * hessian * scale[None, :] + along_singular(1 - found.curvatures)
    projector = along_singular(jnp.ones_like(scale))
    inverse = one_at_a_time(jnp.linalg.inv)(regularised) - projector
    undetermined = jnp.diag(projector) > max(1e-10, 100 * objective.value_eps)
    cov = with_infinities(scale[:, None] * inverse * scale[None, :], undetermined)
    return jnp.where(crossed, 0, cov)
