"""Error bars for a minimum."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jqn.common.numerics import PyTree
from jqn.derivatives.curvature import covariance_of_likelihood, scaled_to_residuals, unit_covariance
from jqn.execution.cache import call_compiled
from jqn.inputs.objective import Form, Objective
from jqn.inputs.problem import read_objective
from jqn.inputs.unknowns import read_unknowns


def covariance(fun: Callable[..., Any], x: PyTree, args: Any = ()) -> Array:
    """The covariance of the unknowns at the minimum `x`: n×n, over the flattened unknowns.

    For a `SumOfSquares` of m residuals it is `s²(JᵀJ)⁻¹`, with `s² = Σ r²/(m − n)`. For any other
    objective it is the inverse of the Hessian, which is right for a negative log-likelihood.
    An unknown that the data do not determine has an infinite row and column. Bounds are ignored.

    Args:
        fun: `fun(x, *args)`, as for `minimize`.
        x: the minimum, such as `result.x`.
        args: further arguments of `fun`.

    Example:
        >>> def negative_log_likelihood(mean, data):
        ...     return jnp.sum((data - mean) ** 2) / 2
        >>> print(jqn.covariance(negative_log_likelihood, 1.5, jnp.arange(4.0)))
        [[0.25]]
    """
    layout, arrays = read_unknowns(x, "x")
    objective, params, _ = read_objective(fun, layout, args, Form(forward=None))
    return call_compiled(_covariance, objective, arrays, params)


def _covariance(objective: Objective, point: list[Array], params: list[Array]) -> Array:
    x = objective.layout.join(point)
    if objective.residual_count is None:
        return covariance_of_likelihood(objective, x, params)
    return scaled_to_residuals(*unit_covariance(objective, x, params), objective.residual_count)
