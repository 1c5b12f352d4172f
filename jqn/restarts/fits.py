"""Fit each data set from many starts, and go on from the best."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import epsilon
from jqn.common.settings import require_count
from jqn.execution.cache import call_watched
from jqn.execution.run import solve
from jqn.execution.spread import Spread
from jqn.objective.problem import Batched, Problem
from jqn.restarts.starts import spread_about
from jqn.results.multistart import merits
from jqn.results.result import Result


def read_restarts(restarts: Any) -> int:
    return require_count("restarts", 1 if restarts is None else restarts, 1, "the number of starts")


def from_best_start(
    problem: Problem, rows: Batched, spread: Spread, count: int
) -> tuple[Problem, Any]:
    """`problem`, whose unknowns are one vector, starting where the best of `count` runs ended; and
    the evaluations that those took, or None if there is only one."""
    if count == 1:
        return problem, None
    if problem.objective.layout.is_complex[0]:
        raise TypeError("restarts needs real parameters. Fit a complex one as its two parts.")
    require_implicit("restarts", problem)
    total = count * problem.x0[0][..., 0].size if problem.options.progress else None
    rows = rows._replace(state=False)
    x, nfev = call_watched(
        _best_ends, problem.unwatched, rows, spread, count, total=total, unit="starts"
    )
    return problem._replace(x0=[x]), nfev


def require_implicit(name: str, problem: Problem) -> None:
    """The last run starts at the minimum, so its own steps say nothing of how that moves."""
    if problem.options.unroll:
        raise ValueError(f'{name} has no iterations to unroll. Leave out diff="unroll".')


def with_earlier_evaluations(result: Result, nfev: Any) -> Result:
    if nfev is None:
        return result
    return dataclasses.replace(result, nfev=result.nfev + nfev).with_runaway(result.runaway)


def _best_ends(signals: Any, problem: Problem, rows: Batched, spread: Spread, count: int) -> Any:
    problem = problem.as_constant
    guess = problem.x0[0]

    def run(start: Array) -> Result:
        return solve(problem._replace(x0=[start]), rows, spread, signals)

    if not rows.x0:
        return _best(guess, jax.vmap(run)(spread_about(guess, problem.box, count)))
    starts = jax.vmap(spread_about, (0, 0 if rows.box else None, None), 1)(
        guess, problem.box, count
    )
    return jax.vmap(_best, (0, 1))(guess, jax.vmap(run)(starts))


def _best(guess: Array, runs: Result) -> tuple[Array, Array]:
    """Of equally good ends, such as a frequency and its aliases, the nearest to the guess."""
    values = merits(runs)
    least, eps = jnp.min(values), epsilon(values)
    # The cost of an exact fit is rounding error, so the other ends give the scale for a tie.
    usual = jnp.nanmedian(jnp.where(values < jnp.inf, values - least, jnp.nan))
    is_best = values <= least + eps ** (2 / 3) * jnp.abs(least) + eps**1.5 * usual
    sizes = jnp.where(guess == 0, 1, jnp.abs(guess))
    distances = jnp.sum(jnp.log1p(jnp.abs(runs.x - guess[None]) / sizes[None]), axis=1)
    chosen = jnp.argmin(jnp.where(is_best, distances, jnp.inf))
    return lax.stop_gradient(runs.x[chosen]), jnp.sum(runs.nfev, dtype=runs.nfev.dtype)
