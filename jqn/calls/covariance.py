"""Error bars for a minimum."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jqn.common.numerics import PyTree
from jqn.derivatives.curvature import covariance_of_likelihood
from jqn.derivatives.regression import ErrorModel, errors_at
from jqn.execution.cache import call_compiled
from jqn.inputs.objective import Form, Objective
from jqn.inputs.problem import read_objective
from jqn.inputs.squares import SumOfSquares
from jqn.inputs.unknowns import read_unknowns


def covariance(fun: Callable[..., Any], x: PyTree, args: Any = ()) -> Array:
    """The covariance of the unknowns at the minimum `x`: n×n, over the flattened unknowns.

    For a `SumOfSquares` of m residuals it is `s²(JᵀJ)⁻¹`, with `s² = Σ r²/(m − n)`, or under a
    robust loss with Huber's s. For any other objective it is the inverse of the Hessian, which
    is right for a negative log-likelihood.
    An unknown that the data do not determine has an infinite row and column. Bounds are ignored.

    Args:
        fun: `fun(x, *args)`, as for `minimize`.
        x: the minimum, such as `result.x`.
        args: further arguments of `fun`.

    Examples:
        >>> def negative_log_likelihood(mean, data):
        ...     return jnp.sum((data - mean) ** 2) / 2
        >>> print(jqn.covariance(negative_log_likelihood, 1.5, jnp.arange(4.0)))
        [[0.25]]
    """
    layout, arrays = read_unknowns(x, "x")
    squares = fun if isinstance(fun, SumOfSquares) else None
    plain = SumOfSquares(squares.residuals) if squares else fun
    objective, params, _ = read_objective(plain, layout, args, Form(forward=None))
    loss = (squares.loss, squares.f_scale) if squares else ()
    return call_compiled(_covariance, objective, arrays, params, *loss)


def _covariance(
    objective: Objective, point: list[Array], params: list[Array], loss: str = "", f_scale: Any = 1
) -> Array:
    x = objective.layout.join(point)
    if not loss:
        return covariance_of_likelihood(objective, x, params)
    return errors_at(ErrorModel(objective, loss, absolute=False), x, params, f_scale).cov
