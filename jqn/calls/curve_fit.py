"""Fit a model to one data set or to thousands, with error bars."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.calls.batch import read_spread
from jqn.calls.minimize import with_defaults
from jqn.common.settings import is_traced
from jqn.derivatives.curvature import known_covariances, scaled_to_residuals, unit_covariances
from jqn.execution.cache import call_compiled
from jqn.execution.run import solve
from jqn.inputs import curves
from jqn.inputs.problem import read_problem
from jqn.inputs.squares import SumOfSquares
from jqn.inputs.traces import Wrapped
from jqn.inputs.unknowns import read_unknowns
from jqn.results.fit import Fit

Call = TypeVar("Call", bound=Callable[..., Any])


def _takes_f_for_model(call: Call) -> Call:
    """SciPy's name for the first argument is `f`."""

    @functools.wraps(call)
    def renamed(*args: Any, **keywords: Any) -> Any:
        first = (keywords.pop("f"),) if "f" in keywords and not args else ()
        return call(*first, *args, **keywords)

    return cast(Call, renamed)


@_takes_f_for_model
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    nan_policy: str | None = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
    method: Any = "lm",
    batched: bool = False,
    **options: Any,
) -> Fit:
    """Fit `model(xdata, *params)` to `ydata` by least squares, as SciPy's `curve_fit` does.

    It works under `jit`, `vmap` and `grad`. The fit has `x`, `cov`, `stderr`, `residuals`,
    `success` and `result`. It also unpacks as `popt, pcov`, which raises RuntimeError if a lone
    fit failed.

    Args:
        model: written with `jax.numpy`.
        xdata: the predictor, or a row for each of several. All data sets share it.
        ydata: the data; with `batched`, one data set in each row.
        p0: the start; by default 1 for each parameter, or a point inside `bounds`.
        sigma: the error of `ydata`: a number, a standard deviation for each point, or a
            covariance matrix. With `batched`, `p0` and the deviations may have rows too.
        absolute_sigma: take `sigma` as it is. By default it is scaled to match the residuals.
        bounds: `(lower, upper)`, each a number or one for each parameter.
        nan_policy: "omit" skips points with a NaN, and "raise" refuses them. By default a lone
            data set is refused, and in a batch its row fails.
        loss: and `f_scale`, as for `jqn.SumOfSquares`.
        method: any of jqn's. SciPy's "trf" and "dogbox" mean "lm", which takes bounds here.
        batched: fit each row of `ydata`.
        **options: those of `minimize`, or with `batched` of `minimize_batch`.

    Example:
        >>> def line(t, level, slope):
        ...     return level + slope * t
        >>> print(jqn.curve_fit(line, [0, 1, 2, 3], [1.0, 3.5, 4.5, 7.0], gtol=1e-4))
        Converged: no gradient entry exceeds gtol.
        parameter  value  error
        level       1.15  0.397
        slope        1.9  0.212
    """
    if options.pop("full_output", False):
        raise TypeError("curve_fit takes no full_output. Read fit.residuals and fit.result.")
    options = curves.read_fit_options(method, options)
    spread = read_spread(*(options.pop(name, None) for name in ("mesh", "workers", "lanes")))
    bounds, y = curves.read_sides(bounds), curves.read_ydata(ydata, batched)
    start, names = curves.read_start(model, p0, bounds, y, batched)
    data = curves.read_data(xdata, y, sigma, nan_policy, batched, start.dtype)
    omit = nan_policy == "omit"
    fun = SumOfSquares(Wrapped(curves.Residuals(omit), model), loss, f_scale)
    axes = None, 0, 0 if data.sigma is not None and data.sigma.ndim == y.ndim else None, None
    options = with_defaults(options | {"bounds": bounds, "has_aux": True})
    problem, rows = read_problem(
        fun, *read_unknowns(start, "p0", batched), tuple(data), options, axes
    )
    result = solve(problem, rows, spread if batched else read_spread())
    unit: Any = result.hess_inv
    inputs = problem.objective, rows.params, problem.params, result.x
    if not problem.options.solver["method"].needs_jacobian:
        unit = call_compiled(unit_covariances, *inputs)
    elif is_traced(unit, result.x):
        unit = known_covariances(*inputs, unit)
    cov = unit
    if not absolute_sigma:
        cov = _scaled(unit, result.fun, result.aux, problem.objective.residual_count, omit)
    _warn_of_underflow(cov, result.fun)
    return Fit(cov, result.aux, dataclasses.replace(result, aux=None), names)


def _warn_of_underflow(cov: Array, cost: Array) -> None:
    if is_traced(cov) or not cov.is_fully_addressable:
        return
    if np.any((np.diagonal(np.asarray(cov), 0, -2, -1) == 0).T & (np.asarray(cost) > 0)):
        warnings.warn(
            f"A variance is below the range of {cov.dtype}, so its error shows as 0. Fit that "
            "parameter in smaller units, or use float64.",
            RuntimeWarning,
            stacklevel=4,
        )


@functools.partial(jax.jit, static_argnames=("count", "omit"))
def _scaled(unit: Array, cost: Array, gaps: Array, count: Any, omit: bool) -> Array:
    def of_one(unit: Array, cost: Array, gaps: Array) -> Array:
        # A complex point has two residuals.
        omitted = jnp.sum(jnp.isnan(gaps)) * (count // gaps.size) if omit else 0
        return scaled_to_residuals(unit, cost, count - omitted)

    return (jax.vmap(of_one) if cost.ndim else of_one)(unit, cost, gaps)
