"""A negative log-likelihood of named parameters as a problem to solve, and its result as a fit."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.derivatives.curvature import covariance_of_likelihood
from jqn.execution.cache import call_compiled
from jqn.execution.run import solve
from jqn.execution.spread import Spread
from jqn.fitting.arrays import as_float, namespace, read_numbers
from jqn.fitting.errors import over_rows
from jqn.fitting.parameters import read_named_bounds
from jqn.fitting.precision import dtype_of_work
from jqn.fitting.profiles import profile
from jqn.inputs.arguments import pair_axes, read_args
from jqn.inputs.mistakes import explained
from jqn.inputs.unknowns import is_typed_out, read_unknowns
from jqn.objective.function import Objective
from jqn.objective.problem import read_problem
from jqn.objective.traces import Wrapped
from jqn.restarts.fits import from_best_start, with_earlier_evaluations
from jqn.results.estimates import LikelihoodFit, Shapes, by_name
from jqn.solver.box import Box


@dataclasses.dataclass(frozen=True)
class _OfVector:
    """Calls a function of the named parameters with one vector of them."""

    names: tuple[str, ...]
    shapes: Shapes

    def __call__(self, fun: Callable[..., Any], x: Array, *args: Any) -> Any:
        return explained(fun, by_name(self.names, self.shapes, x), *args)


def fit_likelihood(
    fun: Callable[..., Any],
    p0: Any,
    data: tuple[Any, Any],
    limits: tuple[Any, Any],
    level: float | None,
    options: dict[str, Any],
    spread: Spread,
    restarts: int,
) -> LikelihoodFit:
    """`data` is `args` and `args_axes`, and `limits` is `bounds` and `fixed`."""
    if not isinstance(p0, Mapping) or not p0:
        raise TypeError(f'p0 must be a dict of starts, such as {{"mean": 0.0}}, not {p0!r}.')
    starts = [read_numbers(f"p0[{name!r}]", value) for name, value in p0.items()]
    if any(start.dtype.kind == "c" for start in starts):
        raise TypeError("p0 must be real. Fit a complex parameter as its two parts.")
    names, shapes, dtype = tuple(p0), tuple(v.shape for v in starts), dtype_of_work(p0, None)
    start = as_float(namespace(*starts).concatenate([v.ravel() for v in starts]), dtype)
    sides, count = read_named_bounds(names, shapes, *limits), _count_rows(*data)
    box = sides and Box(*(as_float(side, dtype) for side in sides))
    if count is not None:
        start = namespace(start).broadcast_to(start, (count, start.size))
    layout, x0 = read_unknowns(start, "p0", count is not None)
    wrapped = Wrapped(_OfVector(names, shapes), fun)
    problem, rows = read_problem(wrapped, layout, x0, data[0], options, data[1])
    problem, spent = from_best_start(problem._replace(box=box), rows, spread, restarts)
    result = with_earlier_evaluations(solve(problem, rows, spread), spent)

    cov, stderr, fixed, on_bound = call_compiled(
        _error_bars, problem.objective, rows.params, spread, problem.params, result.x, box
    )
    profiles = level and profile(problem, rows, spread, result, (cov, stderr), level)
    return LikelihoodFit(cov, result, names, shapes, fixed, on_bound, profiles or None)


def _count_rows(args: Any, args_axes: Any) -> int | None:
    """The number of data sets; None for a lone one."""
    if args_axes is None:
        return None
    for axis, part in pair_axes(args_axes, args, read_args(args)):
        leaves = jax.tree.leaves(part, is_leaf=lambda v: type(v) is list and is_typed_out(v))
        for shape in map(np.shape, leaves):
            if axis is not None and -len(shape) <= axis < len(shape):
                return shape[axis]
    raise ValueError("args_axes maps no array in args. Leave it out for a lone data set.")


def _error_bars(
    objective: Objective,
    batched: tuple[bool, ...],
    spread: Spread,
    params: list[Array],
    x: Array,
    box: Box | None,
) -> tuple[Array, ...]:
    """The covariance, the standard errors, and which parameters are fixed or on a bound."""

    def of_one(params: list[Array], x: Array) -> tuple[Array, ...]:
        cov, none = covariance_of_likelihood(objective, x, params, box), jnp.zeros(x.shape, bool)
        marks = (none, none) if box is None else (box.fixed, box.touches(x))
        return cov, jnp.sqrt(jnp.diag(cov)), *marks

    return over_rows(of_one, params, batched, spread, x)
