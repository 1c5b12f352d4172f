"""Fit a model to one data set or to thousands, with error bars."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.calls.batch import read_spread
from jqn.derivatives.curvature import covariance_of_squares
from jqn.execution.cache import call_compiled
from jqn.execution.run import solve
from jqn.inputs import curves
from jqn.inputs.objective import Objective
from jqn.inputs.problem import read_problem
from jqn.inputs.squares import SumOfSquares
from jqn.inputs.unknowns import read_unknowns
from jqn.results.fit import Fit

# The entries of Jacobians that a batch holds at once for its covariances: a CPU's cache full.
JACOBIAN_ENTRIES = 2**16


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
    fun = SumOfSquares(curves.residuals_of(model, omit), loss, f_scale)
    axes = None, 0, 0 if data.sigma is not None and data.sigma.ndim == y.ndim else None, None
    problem, own = read_problem(
        fun,
        *read_unknowns(start, "p0", batched),
        tuple(data),
        args_axes=axes,
        bounds=bounds,
        has_aux=True,
        **options,
    )
    result = solve(problem, own, spread if batched else read_spread())
    rows = own[1 : 1 + len(problem.params)]
    settings = rows, omit, bool(absolute_sigma)
    cov = call_compiled(
        _covariances, problem.objective, problem.params, result.x, result.aux, *settings
    )
    return Fit(cov, result.aux, dataclasses.replace(result, aux=None), names)


def _covariances(
    objective: Objective,
    params: list[Array],
    x: Array,
    residuals: Array,
    own: tuple[bool, ...],
    omit: bool,
    absolute: bool,
) -> Array:
    size = objective.residual_count or 0

    def of_one(x: Array, residuals: Array, rows: dict[int, Array]) -> Array:
        count: Any = size
        if omit:
            count -= jnp.sum(jnp.isnan(residuals)) * (size // residuals.size)
        its_params = [rows.get(k, param) for k, param in enumerate(params)]
        flat = objective.layout.join([x])
        return covariance_of_squares(objective, flat, its_params, count, absolute)

    if x.ndim == 1:
        return of_one(x, residuals, {})
    rows = x, residuals, {k: param for k, param in enumerate(params) if own[k]}
    together = max(1, JACOBIAN_ENTRIES // (size * x.shape[1])) if isinstance(size, int) else None
    if jax.default_backend() != "cpu" and together:
        together *= 2**10
    if together is None or not isinstance(x.shape[0], int) or x.shape[0] <= together:
        return jax.vmap(of_one)(*rows)
    # Equal parts, so that they share one program.
    parts = -(-len(x) // together)
    together = -(-len(x) // parts)
    picks = jnp.minimum(jnp.arange(parts * together), len(x) - 1).reshape(parts, together)
    found = lax.map(lambda k: jax.vmap(of_one)(*jax.tree.map(lambda v: v[k], rows)), picks)
    return found.reshape(-1, *found.shape[2:])[: len(x)]
