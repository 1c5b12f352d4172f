"""Error bars for a minimum."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jqn.common.numerics import PyTree
from jqn.derivatives.curvature import covariance_of_likelihood
from jqn.derivatives.regression import ErrorModel, errors_at
from jqn.execution.cache import call_compiled
from jqn.inputs.bounds import read_box
from jqn.inputs.options import Form
from jqn.inputs.unknowns import read_unknowns
from jqn.objective.function import Objective
from jqn.objective.problem import read_objective
from jqn.objective.squares import SumOfSquares
from jqn.solver.box import Box


def covariance(
    fun: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    bounds: Any = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
) -> Array:
    """The covariance of the unknowns at the minimum `x`: n×n, over the flattened unknowns.

    For a `SumOfSquares` of m residuals it is `s²(JᵀJ)⁻¹`, with `s² = Σ r²/(m − n)`, or under a
    robust loss with Huber's s. For any other objective it is the inverse of the Hessian, which
    is right for a negative log-likelihood.
    An unknown that the data do not determine has an infinite row and column.

    Args:
        fun: `fun(x, *args)`, as for `minimize`.
        x: the minimum, such as `result.x`.
        args: further arguments of `fun`.
        bounds: as for `minimize`. Equal bounds hold an unknown, whose error is then 0. In a
            likelihood, one that is on its bound is held for the errors of the others.
        has_aux: as for `minimize`.
        value_and_grad: as for `minimize`.

    Examples:
        >>> def negative_log_likelihood(mean, data):
        ...     return jnp.sum((data - mean) ** 2) / 2
        >>> print(jqn.covariance(negative_log_likelihood, 1.5, jnp.arange(4.0)))
        [[0.25]]
    """
    layout, arrays = read_unknowns(x, "x")
    squares = fun if isinstance(fun, SumOfSquares) else None
    plain = SumOfSquares(squares.residuals) if squares else fun
    objective, params, _ = read_objective(
        plain, layout, args, Form(bool(has_aux), bool(value_and_grad), None)
    )
    loss = (squares.loss, squares.f_scale) if squares else ()
    box = read_box(bounds, layout)
    return call_compiled(_covariance, objective, arrays, params, box, *loss)


def _covariance(
    objective: Objective,
    point: list[Array],
    params: list[Array],
    box: Box | None,
    loss: str = "",
    f_scale: Any = 1,
) -> Array:
    x = objective.layout.join(point)
    if not loss:
        return covariance_of_likelihood(objective, x, params, box)
    fixed = None if box is None else box.fixed
    return errors_at(
        ErrorModel(objective, loss, absolute=False), x, params, f_scale, fixed=fixed
    ).cov
