"""The curvature at a point, and the error bars that follow from it. Neither depends on units."""

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.lapack import one_at_a_time
from jqn.common.modes import dense_hessian
from jqn.common.numerics import dot
from jqn.derivatives.spectrum import Spectrum, spectrum_of, unit_diagonal_scale
from jqn.methods.least_squares import with_infinities
from jqn.objective.function import Objective
from jqn.solver.box import Box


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
    objective: Objective, x: Array, params: list[Array], box: Box | None = None
) -> Array:
    """The inverse Hessian, with 0 for an unknown that is fixed.

    An unknown on its bound is at no stationary point, so the Hessian may be indefinite there. It is
    held for the errors of the others. Its own comes from its curvature once they have followed it,
    or without one from the distance over which its slope raises the cost by ½.
    """
    hessian, grad = hessian_at(objective, x, params), objective(x, params).grad
    if box is None:
        return _inverse(objective, x, params, (hessian, grad), jnp.zeros(x.shape, bool), None)
    cov = _inverse(objective, x, params, (hessian, grad), box.fixed | box.touches(x), box)
    finite = jnp.where(jnp.isfinite(cov), cov, 0)
    curvatures = jnp.diag(hessian) - jnp.sum(dot(hessian, finite) * hessian, axis=1)
    is_curved = curvatures > objective.value_eps**0.5 * jnp.abs(jnp.diag(hessian))
    precisions = jnp.where(box.touches(x), jnp.where(is_curved, curvatures, 4 * grad**2), 1)
    return jnp.where(jnp.diag(box.touches(x)), 1 / precisions[None, :], cov)


def _inverse(
    objective: Objective,
    x: Array,
    params: list[Array],
    derivatives: tuple[Array, Array],
    held: Array,
    box: Box | None,
) -> Array:
    """Of the Hessian in the unknowns that are not `held`, with infinities where it is singular."""
    crossed, identity = held[:, None] | held[None, :], jnp.eye(x.size, dtype=x.dtype)
    hessian, grad = jnp.where(crossed, identity, derivatives[0]), jnp.where(held, 0, derivatives[1])
    x, params, constant, grad, box = lax.stop_gradient((x, params, hessian, grad, box))

    def hessian_after(step: Array) -> Array:
        moved = x + step if box is None else box.project(x + step)
        return jnp.where(crossed, identity, hessian_at(objective, moved, params))

    scale = unit_diagonal_scale(constant)
    found = spectrum_of(constant, scale, grad, hessian_after, hessian_eps(objective, x, params))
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
