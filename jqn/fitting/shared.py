"""One fit of many data sets that have some parameters in common, by variable projection.

For given shared parameters, each data set is a fit of its own. The outer fit sees their residuals,
with the part of the Jacobian that a row's own parameters do not span (Kaufman, 1975). Its JᵀJ
is the Schur complement of the whole one, so time and memory grow linearly with the rows.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import lengths_of
from jqn.common.numerics import dot
from jqn.common.settings import is_traced
from jqn.execution.cache import call_compiled, call_watched
from jqn.execution.run import solve
from jqn.execution.spread import Spread
from jqn.fitting.errors import over_rows
from jqn.fitting.parameters import require_known
from jqn.inputs.mistakes import depth_of_caller
from jqn.inputs.unknowns import read_unknowns
from jqn.methods.least_squares import ROUNDING_UNITS, scaled_inverse_gram, with_infinities
from jqn.objective.function import Objective
from jqn.objective.problem import Batched, Problem, read_problem
from jqn.objective.squares import SumOfSquares
from jqn.results.fit import name_failed_rows
from jqn.results.result import Result
from jqn.results.status import Status, is_success
from jqn.solver.box import Box, box_like


def read_shared(shared: Any, names: tuple[str, ...], batched: bool) -> tuple[int, ...]:
    """The places of the shared parameters."""
    given = [] if shared is None else [shared] if isinstance(shared, str) else list(shared)
    if given and not batched:
        raise ValueError("shared needs several data sets. Pass batched=True, with a row for each.")
    for name in given:
        require_known("shared", name, names)
    return tuple(k for k, name in enumerate(names) if name in given)


class _Rows(NamedTuple):
    """What the fits of the rows give. Each field has a row for each."""

    x: Array
    grad: Array
    gaps: Array  # y − model
    status: Array


def solve_shared(
    problem: Problem,
    rows: Batched,
    spread: Spread,
    places: tuple[int, ...],
    options: dict[str, Any],
) -> tuple[Result, Array]:
    """The result, whose `aux` is `y − model`, and which rows failed. One whose cost is not finite
    at the start is left out, so that it harms no other."""
    inner = problem.unwatched.with_solver(gtol=None, xtol=None, ftol=None, verify=True)
    inner = inner._replace(params=_without_derivative(inner.params))
    settings = options | {"has_aux": True, "method": "lm", "autodiff": "reverse"}
    if (max_step := problem.options.solver["max_step"]) is not None:
        settings["max_step"] = max_step[np.array(places)]
    settings["maxiter"] = problem.options.solver["maxiter"]  # as an array, so never compiled in
    inputs = inner, rows._replace(box=True, state=False), spread, places, settings
    # Only `solve` can take a fresh callback without compiling anew.
    if problem.options.callback is None:
        result, failed = call_watched(_fit_shared, *inputs)
    else:
        result, failed = _fit_shared(None, *inputs)
    if not is_traced(failed) and np.any(failed):
        warnings.warn(name_failed_rows(failed), RuntimeWarning, stacklevel=depth_of_caller())
    return result, failed


def _fit_shared(
    signals: Array | None,
    inner: Problem,
    rows: Batched,
    spread: Spread,
    places: tuple[int, ...],
    settings: dict[str, Any],
) -> tuple[Result, Array]:
    """The outer fit. Every trial fits the rows from `p0`, so that the cost is a function of the
    shared parameters alone, as the check of success needs."""
    x0 = jnp.asarray(inner.x0[0])
    box = box_like(inner.box, x0)
    inner = inner._replace(box=box)
    finite = call_compiled(_is_finite_at_start, inner, rows, spread)
    common = np.array(places)
    start = jnp.mean(x0[:, common], axis=0, where=finite[:, None])
    limits = Box(jnp.max(box.lower[:, common], axis=0), jnp.min(box.upper[:, common], axis=0))

    def residuals(values: Array) -> tuple[Array, _Rows]:
        held = lax.stop_gradient(values)
        found, columns, row_fits = call_compiled(
            _fit_rows, inner, rows, spread, places, finite, held
        )
        # The value is `found`, and the Jacobian is `columns`.
        return found + jnp.sum((values - held)[None, :, None] * columns, axis=1), row_fits

    outer, lone = read_problem(SumOfSquares(residuals), *read_unknowns(start, "p0"), (), settings)
    result = solve(outer.with_solver(relative=True)._replace(box=limits), lone, signals=signals)
    row_fits: _Rows = result.aux
    failed = ~is_success(row_fits.status)
    status = jnp.where(result.success & jnp.any(failed), jnp.max(row_fits.status), result.status)
    x = jnp.where(finite[:, None], row_fits.x, jnp.nan)
    jac = row_fits.grad.at[:, common].set(result.jac)
    return dataclasses.replace(
        result, x=x, jac=jac, hess_inv=None, status=status, aux=row_fits.gaps
    ), failed


@jax.custom_jvp
def _refusing(arrays: list[Array]) -> list[Array]:
    return arrays


@_refusing.defjvp
def _refusing_jvp(*_: Any) -> Any:
    raise TypeError("A fit with shared has no derivative. Use jqn.minimize on all the residuals.")


def _without_derivative(params: list[Array]) -> list[Array]:
    return _refusing(params) if is_traced(*params) else params


def _is_finite_at_start(problem: Problem, rows: Batched, spread: Spread) -> Array:
    assert problem.box is not None
    x0 = problem.box.project(problem.x0[0])
    return jnp.isfinite(
        over_rows(
            lambda params, x: problem.objective.value(x, params),
            problem.params,
            rows.params,
            spread,
            x0,
        )
    )


def _eliminate(
    columns: Array, own: Array, places: tuple[int, ...], eps: float
) -> tuple[Array, ...]:
    """For one row: the part of the shared columns that its `own` columns do not span, the
    coefficients of the rest, the inverse of its own JᵀJ, and which of its own are undetermined."""
    mine, common = jnp.where(own[:, None], columns, 0), columns[np.array(places)]
    inverse, units, dependent, factor = scaled_inverse_gram(mine, eps)
    # By the triangular factor, since the inverse is huge where the own columns are dependent.
    W = factor * units[None, :]
    basis = dot(W, mine)
    overlaps = dot(common, basis.T)
    rest = common - dot(overlaps, basis)
    spanned = lengths_of(rest) <= ROUNDING_UNITS * eps * lengths_of(common)
    coefficients = dot(overlaps, W)
    # A coefficient that moves the model by no more than rounding is 0.
    visible = jnp.abs(coefficients) > eps**0.5 * lengths_of(common)[:, None] * units[None, :]
    inverse = units[:, None] * inverse * units[None, :]
    return (
        jnp.where(spanned[:, None], 0, rest),
        jnp.where(visible, coefficients, 0),
        inverse,
        dependent & own,
    )


def _fit_rows(
    problem: Problem,
    rows: Batched,
    spread: Spread,
    places: tuple[int, ...],
    finite: Array,
    values: Array,
) -> tuple[Array, Array, _Rows]:
    """The residuals of the best fits with these shared `values`, and their slopes by those."""
    assert problem.box is not None
    box, objective = (
        Box(*(side.at[:, np.array(places)].set(values) for side in problem.box)),
        problem.objective,
    )
    runs = solve(problem._replace(box=box), rows, spread)

    def linearise(params: list[Array], x: Array, free: Array) -> tuple[Any, Array]:
        point: Any = objective(x, params, linearise=True)
        return point.residuals, _eliminate(point.columns, free, places, objective.value_eps)[0]

    free = (runs.x > box.lower) & (runs.x < box.upper)
    residuals, columns = over_rows(linearise, problem.params, rows.params, spread, runs.x, free)
    status = jnp.where(finite, runs.status, np.int32(Status.NONFINITE_START))
    row_fits = _Rows(runs.x, runs.jac, runs.aux, status)
    return (
        jnp.where(finite[:, None], residuals, 0),
        jnp.where(finite[:, None, None], columns, 0),
        row_fits,
    )


def shared_covariance(
    objective: Objective,
    batched: Any,
    spread: Spread,
    places: tuple[int, ...],
    params: list[Array],
    x: Array,
    fixed: Array,
) -> Array:
    """Each row's block of `(JᵀJ)⁻¹`."""
    common, finite = np.array(places), jnp.all(jnp.isfinite(x), axis=1)
    own = ~fixed.at[:, common].set(True)

    def eliminate(params: list[Array], x: Array, own: Array) -> tuple[Array, ...]:
        point: Any = objective(x, params, linearise=True)
        return _eliminate(point.columns, own, places, objective.value_eps)

    columns, coefficients, inverses, unknown = over_rows(eliminate, params, batched, spread, x, own)
    moves = ~jnp.any(fixed[:, common], axis=0)
    columns = jnp.where(finite[:, None, None] & moves[None, :, None], columns, 0)
    columns = jnp.swapaxes(columns, 0, 1).reshape(len(places), -1)
    inverse, units, dependent, _ = scaled_inverse_gram(columns, objective.value_eps)
    # A change in the shared parameters moves those of a row by these amounts.
    follows = (-coefficients).at[:, np.arange(len(places)), common].set(1) * units[None, :, None]
    cov = inverses + dot(dot(jnp.swapaxes(follows, 1, 2), inverse), follows)
    unknown |= jnp.any((coefficients != 0) & (dependent & moves)[None, :, None], axis=1)
    unknown = unknown.at[:, common].set(dependent & moves)
    return jnp.where(finite[:, None, None], jax.vmap(with_infinities)(cov, unknown), jnp.nan)
