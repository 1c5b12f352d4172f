"""The error bars and the goodness of a finished fit."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import divide, epsilon, in_any_lane, when
from jqn.common.settings import is_traced
from jqn.derivatives.regression import ErrorModel, Errors, errors_at, scaled_by_variance
from jqn.derivatives.tangents import is_live, tangent_along
from jqn.execution.cache import call_compiled
from jqn.execution.spread import Spread, map_rows, natively
from jqn.fitting.data import Data
from jqn.results.fit import Statistics
from jqn.results.result import Result
from jqn.solver.box import Box


class Estimator(NamedTuple):
    """All that is static in the error bars of a fit."""

    model: ErrorModel
    batched: tuple[bool, ...]  # for each of the objective's params
    from_solver: bool  # whether LM's last Jacobian gives them
    spread: Spread


class _Inputs(NamedTuple):
    """In a batch all have rows, but for `f_scale` and the params that are shared."""

    params: list[Array]
    x: Array
    used: Array | None  # for each point
    fixed: Array | None  # for each parameter
    f_scale: Any


def assess(
    estimator: Estimator,
    params: list[Array],
    data: Data,
    bounds: Any,
    f_scale: Any,
    result: Result,
) -> tuple[Array, Statistics]:
    """The covariance and the statistics. `result.aux` has the residuals, `y − model`."""
    model = estimator.model
    unscaled = result.hess_inv if estimator.from_solver else None
    cov, statistics, used, in_range = _summarise(
        (result.x, result.fun, result.aux, unscaled),
        (data.y, data.sigma, data.omitted, bounds),
        residual_count=model.objective.residual_count,
        absolute=model.absolute,
    )
    inputs = _Inputs(params, result.x, used, statistics.fixed, f_scale)
    known = Errors(cov, statistics.stderr, statistics.chisqr)
    if not is_traced(statistics.chisqr):
        if unscaled is None or not in_range:
            known = call_compiled(_measure, estimator, inputs)
    else:
        constant = lax.stop_gradient(inputs)
        if unscaled is None:
            known = call_compiled(_measure, estimator, constant)
        else:
            stderr = call_compiled(
                _stderr, estimator, constant, lax.stop_gradient(known[1]), in_range
            )
            known = known._replace(stderr=stderr)
        # Each field has its own `custom_jvp`, so that XLA drops the tangents that are never read.
        known = Errors(*(_attach(estimator, k, inputs, part) for k, part in enumerate(known)))
    chisqr = statistics.chisqr if model.loss == "linear" else known.chisqr
    return known.cov, statistics._replace(stderr=known.stderr, chisqr=chisqr)


def assess_shared(
    unscaled: Array, result: Result, data: Data, bounds: Any, model: ErrorModel, shared: Array
) -> tuple[Array, Statistics]:
    """The same for a batch that is one fit, from each row's block of `(JᵀJ)⁻¹`."""
    sound = jnp.all(jnp.isfinite(result.x), axis=1)
    left_out = jnp.expand_dims(~sound, tuple(range(1, data.y.ndim)))
    omitted = jnp.broadcast_to(
        left_out if data.omitted is None else left_out | data.omitted, data.y.shape
    )
    count = len(sound) * (model.objective.residual_count or 0)
    _, whole, *_ = _summarise(
        (result.x[0], result.fun, result.aux, None),
        (data.y, data.sigma, omitted, None),
        residual_count=count,
        absolute=model.absolute,
    )
    box = Box(*(jnp.broadcast_to(side, result.x.shape) for side in bounds or (-jnp.inf, jnp.inf)))
    fixed, on_bound = box.fixed, box.touches(result.x)
    own = jnp.sum(~fixed & ~shared[None, :] & sound[:, None], dtype=jnp.int32)
    dof = whole.points - own - jnp.sum(shared & ~jnp.any(fixed, axis=0), dtype=jnp.int32)
    cov = unscaled if model.absolute else scaled_by_variance(unscaled, result.fun[None], dof[None])
    stderr = jnp.sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))
    return cov, whole._replace(stderr=stderr, dof=dof, fixed=fixed, on_bound=on_bound)


@jax.jit
def without_singular_information(cov: Array, statistics: Statistics, means: Array) -> Any:
    """For counts. Where a parameter on its bound leaves a bin with a mean of 0, Fisher's
    information is infinite, and gives that parameter no error."""
    has_empty_bin = jnp.any(means.reshape(*cov.shape[:-2], -1) < 1e-6, axis=-1, keepdims=True)
    lost = has_empty_bin & jnp.asarray(statistics.on_bound)
    cov = jnp.where(lost[..., :, None] | lost[..., None, :], jnp.nan, cov)
    return cov, statistics._replace(stderr=jnp.where(lost, jnp.nan, statistics.stderr))


@functools.partial(jax.jit, static_argnames=("residual_count", "absolute"))
def _summarise(solution: Any, data: Any, residual_count: Any, absolute: bool) -> Any:
    """What needs no new evaluation: the covariance from LM's, the statistics, the points
    that count, and whether every variance is within the dtype's range."""
    (x, cost, gaps, unscaled), (y, sigma, omitted, bounds) = solution, data
    points = tuple(range(cost.ndim, y.ndim))
    used = None if omitted is None else ~omitted
    if sigma is not None:
        used = jnp.broadcast_to((sigma < jnp.inf) & (True if used is None else used), y.shape)

    def total(values: Array) -> Array:
        return jnp.sum(
            values if used is None else jnp.where(used, values, 0), points, keepdims=True
        )

    def squares(values: Array, size: Array) -> Array:
        values = (values if used is None else jnp.where(used, values, 0)) * divide(1, size)
        return total((values * values.conj()).real)

    count = total(jnp.ones(y.shape, jnp.int32))
    size = lax.stop_gradient(total(jnp.abs(y)))
    centred = y - total(y) / jnp.maximum(count, 1).astype(cost.dtype)
    # Constant data leave only the rounding error of their mean.
    spread = squares(centred, size)
    spread = jnp.where(spread * count.astype(cost.dtype) > (2 * epsilon(cost)) ** 2, spread, 0)
    rsquared = jnp.where(spread > 0, 1 - divide(squares(gaps, size), spread), jnp.nan).reshape(
        cost.shape
    )

    # A complex point has two residuals, and a complex parameter two unknowns.
    per_point = residual_count // (y.size // cost.size) if cost.size else 1
    m = residual_count if used is None else per_point * count.reshape(cost.shape).astype(jnp.int32)
    k, fixed, on_bound = x.shape[-1] * (1 + jnp.iscomplexobj(x)), None, None
    if bounds is not None:
        box = Box(*(jnp.broadcast_to(side, x.shape) for side in bounds))
        fixed, on_bound = box.fixed, box.touches(x)
        k -= jnp.sum(fixed, axis=-1, dtype=jnp.int32)
    cov = stderr = in_range = None
    if unscaled is not None:
        cov = unscaled if absolute else scaled_by_variance(unscaled, cost, m - k)
        variances = jnp.diagonal(cov, axis1=-2, axis2=-1)
        stderr, exact = jnp.sqrt(lax.stop_gradient(variances)), (cost == 0) & (not absolute)
        lost = ((variances == 0) & ~exact[..., None]) | (variances == jnp.inf)
        in_range = ~jnp.any(lost & jnp.isfinite(cost)[..., None])
    m, dof = (jnp.broadcast_to(jnp.int32(v), cost.shape) for v in (m, m - k))
    return cov, Statistics(stderr, m, dof, 2 * cost, rsquared, fixed, on_bound), used, in_range


def _stderr(estimator: Estimator, inputs: _Inputs, known: Array, in_range: Array) -> Array:
    """An error may be within the dtype's range though its square is not."""
    return when(in_any_lane(~in_range), lambda: _measure(estimator, inputs).stderr, known)


def _measure(estimator: Estimator, inputs: _Inputs) -> Errors:
    objective, (params, x, used, fixed, f_scale) = estimator.model.objective, inputs

    def of_one(params: list[Array], x: Array, used: Any, fixed: Any) -> Errors:
        return errors_at(estimator.model, objective.layout.join([x]), params, f_scale, used, fixed)

    return over_rows(of_one, params, estimator.batched, estimator.spread, x, used, fixed)


def over_rows(
    of_one: Callable[..., Any], params: list[Array], batched: Any, spread: Spread, *rest: Any
) -> Any:
    """`of_one(params, *rest)` for each row of a batch, or for a lone fit. `rest[0]` is x."""
    one = natively("what follows each fit", of_one, spread)
    if rest[0].ndim == 1:
        return one(params, *rest)
    return map_rows(one, (params, *rest), (list(batched), *[True] * len(rest)), spread.mesh)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _attach(estimator: Estimator, field: int, inputs: _Inputs, known: Array) -> Array:
    """`known`, which is that `field` of `_measure`. Only a derivative computes it again."""
    return known


def _attach_jvp(estimator: Estimator, field: int, primals: Any, tangents: Any) -> Any:
    structure: Any
    leaves, structure = jax.tree.flatten(primals[0])
    dots = {k: dot for k, dot in enumerate(jax.tree.leaves(tangents[0])) if is_live(dot)}

    def again(leaves: list[Array]) -> Array:
        return _measure(estimator, structure.unflatten(leaves))[field]

    tangent = tangent_along(again, leaves, dots, estimator.model.objective.may_lack_a_mode)
    return _attach(estimator, field, *primals), tangent


_attach.defjvp(_attach_jvp, symbolic_zeros=True)
