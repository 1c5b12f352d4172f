"""The curvature at a point, and the error bars that follow from it. Neither depends on units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.lapack import one_at_a_time
from jqn.common.linalg import lengths_of, solve_triangle, triangle_of
from jqn.common.numerics import divide, dot, max_norm
from jqn.inputs.objective import Objective

# Columns of unit length that differ by less than this many rounding units are one column.
ROUNDING_UNITS = 32


class Principal(NamedTuple):
    """The eigenvalues and axes of a Hessian whose rows and columns are multiplied by `scale`."""

    curvatures: Array
    axes: Array
    rounding: Array  # the error in a curvature
    newton: Array  # the way from the stationary point to x, along the axes that have a curvature
    fickle: Array  # whether that way changes a curvature by much, as near x⁴ or beside a ridge

    @property
    def flat(self) -> Array:
        return jnp.abs(self.curvatures) <= self.rounding


def hessian_at(objective: Objective, x: Array, params: list[Array]) -> Array:
    # A custom_vjp has no forward mode, and a while_loop no reverse mode.
    differentiate = jax.jacrev if objective.is_reverse_only else jax.jacfwd
    return differentiate(lambda x: objective(x, params).grad)(x)


def principal_curvatures(
    objective: Objective, x: Array, params: list[Array], hessian: Array, scale: Array
) -> Principal:
    curvatures, axes = one_at_a_time(jnp.linalg.eigh)(scale[:, None] * hessian * scale[None, :])
    rounding = 8 * x.size**0.5 * objective.value_eps * max_norm(curvatures)
    ways = scale[:, None] * axes
    slopes = dot(objective(x, params).grad, ways)
    newton = dot(ways, jnp.where(jnp.abs(curvatures) <= rounding, 0, divide(slopes, curvatures)))
    later = jnp.sum(ways * dot(hessian_at(objective, x - newton, params), ways), axis=0)
    fickle = ~(jnp.abs(later - curvatures) <= jnp.abs(curvatures) / 4)
    return Principal(curvatures, axes, rounding, newton, fickle)


def covariance_of_likelihood(objective: Objective, x: Array, params: list[Array]) -> Array:
    """The inverse Hessian."""
    hessian = hessian_at(objective, x, params)
    diagonal = lax.stop_gradient(jnp.abs(jnp.diag(hessian)))
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    found = principal_curvatures(objective, *lax.stop_gradient((x, params, hessian)), scale)
    # Beside a ridge of minima the least curvature is small, and an artefact of the distance.
    loose = (found.curvatures <= found.rounding) | (found.fickle & (found.curvatures < 1e-3))

    def along_loose(weights: Array | float) -> Array:
        return dot(jnp.where(loose, weights, 0)[None, :] * found.axes, found.axes.T)

    # With a curvature of 1 along the loose axes the matrix has an inverse, and that a derivative.
    mended = scale[:, None] * hessian * scale[None, :] + along_loose(1 - found.curvatures)
    projector = along_loose(jnp.ones_like(scale))
    inverse = one_at_a_time(jnp.linalg.inv)(mended) - projector
    undetermined = jnp.diag(projector) > max(1e-10, 100 * objective.value_eps)
    return _with_infinities(scale[:, None] * inverse * scale[None, :], undetermined)


def covariance_of_squares(
    objective: Objective, x: Array, params: list[Array], count: Any, absolute: bool = False
) -> Array:
    """`s²(JᵀJ)⁻¹` for `count` residuals, with `s² = 1` if their errors are `absolute`."""
    point = objective(x, params, linearise=True)
    assert point.linear is not None
    lengths = lax.stop_gradient(lengths_of(point.linear.columns))
    units = divide(jnp.ones_like(lengths), lengths)
    # A ridge at the level of rounding makes the inverse exist. Where a variance leans on that
    # ridge, the data do not determine the unknown.
    ridge = ROUNDING_UNITS * objective.value_eps
    identity = jnp.eye(x.size, dtype=x.dtype)
    stacked = jnp.hstack([units[:, None] * point.linear.columns, ridge * identity])
    root = solve_triangle(triangle_of(stacked), identity, lower=False)
    inverse = dot(root, root.T)
    undetermined = jnp.sum((ridge * inverse) ** 2, axis=1) > jnp.diag(inverse) / 10
    if not absolute:
        freedom = jnp.asarray(count - x.size, x.dtype)
        undetermined |= freedom <= 0
        inverse *= 2 * point.value / jnp.maximum(freedom, 1)
    return _with_infinities(units[:, None] * inverse * units[None, :], undetermined)


def _with_infinities(covariance: Array, undetermined: Array) -> Array:
    return jnp.where(undetermined[:, None] | undetermined[None, :], jnp.inf, covariance)
