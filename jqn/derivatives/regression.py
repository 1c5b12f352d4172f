"""The error bars of a sum of squares, from its Jacobian."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import norm, root
from jqn.derivatives.robust import robust_deviation
from jqn.methods.least_squares import scaled_inverse_gram, with_infinities
from jqn.objective.function import Objective


class ErrorModel(NamedTuple):
    """How residuals give error bars."""

    objective: Objective  # whose residuals are weighted, but not shrunk by a robust loss
    loss: str  # that the fit minimised
    absolute: bool  # whether each residual is known to have a deviation of 1


class Errors(NamedTuple):
    cov: Any
    stderr: Any
    chisqr: Any


def errors_at(
    model: ErrorModel,
    x: Array,
    params: list[Array],
    f_scale: Any,
    used: Array | None = None,
    fixed: Array | None = None,
) -> Errors:
    """`s²(JᵀJ)⁻¹` over the points that are `used` and the unknowns that are not `fixed`.

    The units of the unknowns come in last, so `stderr` is right even if its square is out of range.
    """
    point = model.objective(x, params, linearise=True)
    residuals: Any = point.residuals
    columns: Any = point.columns
    lengths: Any = point.lengths
    fixed = jnp.zeros(x.shape, bool) if fixed is None else fixed
    # A complex point has two residuals.
    used = jnp.ones(residuals.shape, bool) if used is None else jnp.resize(used, residuals.shape)
    dof = jnp.sum(used, dtype=x.dtype) - jnp.sum(~fixed, dtype=x.dtype)
    if model.loss != "linear":
        deviation = robust_deviation(model.loss, f_scale, residuals, used, dof, model.absolute)
    elif model.absolute:
        deviation = jnp.ones_like(dof)
    else:
        deviation = norm(residuals) / jnp.sqrt(jnp.maximum(dof, 1))
    inverse, units, unknown, _ = scaled_inverse_gram(
        jnp.where(fixed[:, None], 0, columns),
        model.objective.value_eps,
        jnp.where(fixed, 0, lengths),
    )
    unknown |= (dof <= 0) & (not model.absolute)
    sizes = units * deviation
    cov = with_infinities(sizes[:, None] * inverse * sizes[None, :], unknown)
    stderr = jnp.where(unknown, jnp.inf, sizes * root(jnp.diag(inverse)))
    stderr = jnp.where(jnp.isnan(point.value), jnp.nan, stderr)
    return Errors(
        jnp.where(fixed[:, None] | fixed[None, :], 0, cov),
        jnp.where(fixed, 0, stderr),
        2 * point.value,
    )


def scaled_by_variance(unit: Array, cost: Array, dof: Any) -> Array:
    """The covariance for residuals of deviation 1, scaled to the variance that `cost` shows."""
    dof = jnp.asarray(dof, cost.dtype)[..., None, None]
    return jnp.where(
        (unit != jnp.inf) & (dof > 0), unit * (2 * cost[..., None, None] / dof), jnp.inf
    )
