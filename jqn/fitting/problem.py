"""The arguments of `curve_fit` as a problem to solve, and its result as a `Fit`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqn.common.settings import is_traced
from jqn.derivatives.regression import ErrorModel
from jqn.execution.cache import call_compiled
from jqn.execution.run import solve
from jqn.execution.spread import Spread
from jqn.fitting.arrays import Masked, namespace
from jqn.fitting.data import (
    Data,
    DataOptions,
    may_lack_values,
    read_data,
    read_xdata,
    read_ydata,
    values_of,
)
from jqn.fitting.errors import Estimator, assess, assess_shared, without_singular_information
from jqn.fitting.parameters import Parameters, read_parameters
from jqn.fitting.precision import dtype_of_work
from jqn.fitting.profiles import profile
from jqn.fitting.ragged import is_pointwise, pad_rows
from jqn.fitting.residuals import Residuals, ShapeError
from jqn.fitting.shared import shared_covariance, solve_shared
from jqn.inputs.mistakes import explained
from jqn.inputs.static import partition
from jqn.inputs.tables import PANDAS, UNKNOWNS, is_pandas, is_table, refuse_ambiguous_methods
from jqn.inputs.unknowns import read_unknowns
from jqn.methods import LevenbergMarquardt
from jqn.objective.problem import read_objective, read_problem
from jqn.objective.squares import SumOfSquares
from jqn.objective.traces import Wrapped
from jqn.restarts.fits import from_best_start, with_earlier_evaluations
from jqn.results.fit import Fit
from jqn.solver.box import Box


class Curve(NamedTuple):
    """A model with its parameters and data, all checked."""

    model: Callable[..., Any]
    parameters: Parameters
    data: Data
    axes: Data  # the batch axis of each part of `data`
    batch: tuple[int, ...]  # the batch axes that the user gave
    lengths: np.ndarray | None  # of padded rows, if the model must not see the padding


class Likelihood(NamedTuple):
    """What a fit assumes of the errors in its data."""

    name: str
    loss: str
    f_scale: Any
    absolute_sigma: bool


def read_curve(
    model: Callable[..., Any],
    given: tuple[Any, Any, Any],
    p0: Any,
    bounds: Any,
    fixed: Any,
    batch_axes: int,
    **reading: Any,
) -> Curve:
    """`given` is `xdata`, `ydata` and `sigma`. `reading` has the user's part of a `DataOptions`."""
    padded = pad_rows(*given) if batch_axes == 1 and reading["x_batched"] else None
    xdata, ydata, sigma = given if padded is None else padded[:3]
    y = read_ydata(ydata, batch_axes)
    how = DataOptions(y.values.shape[:batch_axes], dtype=dtype_of_work(p0, y.values), **reading)
    parameters = read_parameters(model, p0, bounds, fixed, how.batch, how.dtype)
    x = read_xdata(xdata, how)
    if y.values.ndim == 0:
        # As in SciPy, one number stands for every point.
        plain = values_of(x)
        found = jax.eval_shape(
            lambda p: explained(model, plain, *p, name="model"), parameters.start
        )
        y = Masked(namespace(y.values).broadcast_to(y.values, found.shape or (1,)), y.mask)
    x_axes = batch_axes * how.x_batched
    # A model that reads several points at once must not see an x that was made up.
    if may_lack_values(x, how):
        how = how._replace(fills_x=is_pointwise(model, values_of(x), x_axes, parameters.start))
    data, axes = read_data(x, y, sigma, how)
    if any(map(is_pandas, jax.tree.leaves(given[0]))) or not how.fills_x:
        _try_model(model, data, axes, parameters.start, how)
    harmless = padded is None or is_pointwise(model, values_of(x), x_axes, parameters.start)
    lengths = None if padded is None or harmless else np.maximum(padded.lengths, 1)
    return Curve(model, parameters, data, axes, how.batch, lengths)


def _try_model(model: Any, data: Data, axes: Data, start: Any, how: DataOptions) -> None:
    """Refuse a model that would misread pandas data, or that needs an x which is missing."""
    if not start.size or any(map(is_table, jax.tree.leaves(data.x))):
        return  # A whole table is checked as any argument is.
    static, arrays = partition(data.x)
    arrays = [v if axes.x is None else v[0] for v in arrays]
    values = list(start.reshape(-1, start.shape[-1])[0])

    def predict(arrays: list[Any], values: list[Any]) -> Any:
        return explained(model, static.fill(arrays), *values, name="model")

    if how.fills_x:
        jaxpr = jax.make_jaxpr(predict)(arrays, values).jaxpr
        refuse_ambiguous_methods(jaxpr, [PANDAS] * len(arrays) + [UNKNOWNS] * len(values))
    elif not is_traced(*arrays, data.omitted, predicted := jax.jit(predict)(arrays, values)):
        omitted = data.omitted if axes.x is None else data.omitted[0]
        if np.any(np.isnan(predicted) & ~omitted):
            raise ValueError(
                "xdata has missing values, and the model reads them at other points too, as "
                "t.mean() does. Drop those points from the data, or use jnp.nanmean and its kin."
            )


def fit_curve(
    curve: Curve,
    likelihood: Likelihood,
    options: dict[str, Any],
    spread: Spread,
    level: float | None,
    shared: tuple[int, ...],
    restarts: int,
) -> Fit:
    """`options` has a value for each option of `minimize`. `level` is that of the intervals, and
    `shared` has the places of the parameters that all data sets have in common."""
    _require_support(curve, likelihood, options, level, shared, restarts)
    (names, start, bounds, fixed), batch = curve.parameters, curve.batch
    lengths, places = (), None
    if curve.lengths is not None:
        distinct, places = np.unique(curve.lengths, return_inverse=True)
        lengths = tuple(distinct.tolist())
    batched_bounds = bounds is not None and bounds.lower.ndim == 2
    args, axes = (curve.data, fixed, places), (curve.axes, 0 if batched_bounds else None, 0)

    def residuals(kind: str) -> Wrapped:
        return Wrapped(Residuals(kind, lengths), curve.model)

    if curve.data.omitted is not None and options["autodiff"] == "reverse":
        # Reverse mode would carry a NaN of the model at an omitted point into the gradient.
        options = options | {"autodiff": "forward"}
    if len(batch) > 1 and options["state"] is not None and options["state"].version.ndim:
        options = options | {"state": _regrouped(options["state"], batch, (math.prod(batch),))}
    layout, x0 = read_unknowns(start, "p0", bool(batch))
    fun = SumOfSquares(residuals(likelihood.name), likelihood.loss, likelihood.f_scale)
    try:
        problem, rows = read_problem(fun, layout, x0, args, options | {"has_aux": True}, axes)
    except ShapeError as error:
        whole = batch + curve.data.y.shape[bool(batch) :]
        raise ValueError(error.advice(whole, len(batch))) from None
    problem = problem.with_solver(relative=True)._replace(
        box=None if bounds is None else Box(*bounds)
    )
    rows, failed = rows._replace(box=batched_bounds), None

    counts = likelihood.name == "poisson"
    objective, params, batched = problem.objective, problem.params, rows.params
    transformed = counts or likelihood.loss != "linear"
    if transformed:
        plain = SumOfSquares(residuals("fisher" if counts else "normal"))
        count = math.prod(batch) if batch else None
        objective, params, batched = read_objective(
            plain, layout, args, objective.form, axes, count
        )
    # LM's `hess_inv` is the same matrix that the error bars would compute again.
    is_lm = type(problem.options.solver["method"]) is LevenbergMarquardt
    from_solver = is_lm and not transformed and not _may_fix(bounds)
    error_model = ErrorModel(objective, likelihood.loss, counts or bool(likelihood.absolute_sigma))
    problem, spent = from_best_start(problem, rows, spread, restarts)
    if shared:
        result, failed = solve_shared(problem, rows, spread, shared, options)
        held = jnp.broadcast_to(bounds is not None and bounds.lower == bounds.upper, result.x.shape)
        unscaled = call_compiled(
            shared_covariance, objective, batched, spread, shared, params, result.x, held
        )
        marks = np.isin(range(len(names)), shared)
        cov, statistics = call_compiled(
            assess_shared, unscaled, result, curve.data._replace(x=None), bounds, error_model, marks
        )
    else:
        estimator = Estimator(error_model, batched, from_solver, spread)
        result = with_earlier_evaluations(solve(problem, rows, spread), spent)
        cov, statistics = assess(estimator, params, curve.data, bounds, likelihood.f_scale, result)
    profiles = None
    if level is not None:
        dof = None if error_model.absolute else statistics.dof
        profiles = profile(problem, rows, spread, result, (cov, statistics.stderr), level, dof)
    if counts and bounds is not None:
        means = curve.data.y - result.aux
        if shared:  # An empty bin in one row affects all.
            means = jnp.full_like(means, jnp.nanmin(means))
        cov, statistics = without_singular_information(cov, statistics, means)
    plain_result = dataclasses.replace(result, aux=None).with_runaway(result.runaway)
    fit = Fit(cov, result.aux, plain_result, names, statistics, counts, profiles, failed)
    return _regrouped(fit, (math.prod(batch),), batch) if len(batch) > 1 else fit


def _require_support(
    curve: Curve,
    likelihood: Likelihood,
    options: dict[str, Any],
    level: float | None,
    shared: Any,
    restarts: int,
) -> None:
    for name in [name for name, given in (("intervals", level), ("shared", shared)) if given]:
        if likelihood.loss != "linear":
            raise ValueError(
                f"{name} needs a likelihood, which a robust loss is not. Leave out loss."
            )
        if curve.parameters.start.dtype.kind == "c":
            raise TypeError(f"{name} needs real parameters. Fit a complex one as its two parts.")
    others = {"intervals": level, **{k: options[k] for k in ("state", "keep_state", "history")}}
    others["restarts"] = restarts > 1
    for name in [name for name, given in others.items() if given and shared]:
        raise ValueError(f"A fit with shared takes no {name}. Leave one of the two out.")


def _may_fix(bounds: Any) -> bool:
    if bounds is None:
        return False
    return namespace(*bounds) is not np or bool(np.any(bounds.lower == bounds.upper))


def _regrouped(tree: Any, old: tuple[int, ...], new: tuple[int, ...]) -> Any:
    """`tree` with the leading axes `new` in place of `old`. Its scalars stay."""
    return jax.tree.map(lambda v: v.reshape(*new, *v.shape[len(old) :]) if v.ndim else v, tree)
