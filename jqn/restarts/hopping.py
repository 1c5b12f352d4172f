"""Basin hopping: each round moves all walkers, and minimises from there in one batch."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import epsilon
from jqn.common.settings import require, require_count
from jqn.execution.cache import call_watched
from jqn.execution.run import solve
from jqn.execution.spread import Spread
from jqn.execution.watching import draw_hops
from jqn.inputs.bounds import read_positive
from jqn.inputs.static import is_array
from jqn.inputs.unknowns import Layout
from jqn.native.kernel import Signals
from jqn.objective.auxiliary import trace_auxiliary
from jqn.objective.problem import Batched, Problem
from jqn.objective.unflatten import point_of
from jqn.restarts.fits import require_implicit, with_earlier_evaluations
from jqn.restarts.walkers import Rules, Walker, after_hop, new_walker, propose, scales_of
from jqn.results.result import Result
from jqn.results.status import Status
from jqn.solver.box import box_like


class Hopping(NamedTuple):
    key: Array
    hops: Any
    rules: Rules
    target: Any  # or None


class _Walk(NamedTuple):
    walkers: Walker
    nfev: Array
    rounds: Array  # the first minimises from the starts themselves


def read_hopping(
    layout: Layout, key: Array, hops: Any, hop: Any, temperature: Any, target: Any
) -> Hopping:
    hops = require_count("hops", hops, 0, "the number of hops that each walker makes")
    if temperature is not None:
        remedy = "Use one number of 0 or more, in the unit of f, or None to let it adapt."
        require("temperature", temperature, lambda t: (t.ndim == 0) & (t >= 0), remedy)
    if target is not None:
        require("target", target, lambda f: (f.ndim == 0) & ~np.isnan(f), "Use one value of f.")
    move = sizes = None
    if layout.takes_as_function(hop):
        types = key, layout.whole.leaf_types
        move = trace_auxiliary("hop", lambda key, x: hop(key, layout.build(x)), layout, *types)
    elif hop is not None:
        sizes = read_positive("hop", hop, layout, 0.0)
    temperature, target = (
        v if v is None or is_array(v) else float(v) for v in (temperature, target)
    )
    return Hopping(key, np.int32(hops), Rules(move, sizes, temperature), target)


def hop_and_verify(problem: Problem, rows: Batched, spread: Spread, hopping: Hopping) -> Result:
    """The runs of the walk skip the curvature check, unless there are constraints. Each walker's
    lowest minimum is then solved again with it."""
    require_implicit("hops", problem)
    quick = problem.unwatched.with_solver(verify=problem.objective.is_constrained)
    inputs = quick, rows._replace(state=False), spread, hopping, problem.options.progress
    x, nfev = call_watched(_walk, *inputs)
    problem = problem._replace(
        x0=point_of(problem, x), options=problem.options._replace(progress=False)
    )
    return with_earlier_evaluations(solve(problem, rows, spread), nfev)


def _walk(
    signals: Any, problem: Problem, rows: Batched, spread: Spread, hopping: Hopping, bar: bool
) -> tuple[Array, Array]:
    problem, hopping = problem.as_constant, lax.stop_gradient(hopping)
    starts = _flat_rows(problem, problem.x0)
    box = box_like(problem.box, starts)
    scales = jnp.minimum(scales_of(starts)[None], box.upper - box.lower)
    scales = jnp.where(scales > 0, scales, 1)

    def is_over(walk: _Walk) -> Array:
        over = (walk.rounds > hopping.hops) | _reaches(walk.walkers.lowest, hopping.target)
        return over if signals is None else over | Signals.says_stop(signals, walk.rounds)

    def one_round(walk: _Walk) -> _Walk:
        walkers, key = walk.walkers, jax.random.fold_in(hopping.key, walk.rounds)
        inputs = (
            walkers,
            jax.random.split(key, len(starts)),
            scales,
            box,
            point_of(problem, walkers.x),
        )
        hops = jax.vmap(functools.partial(propose, hopping.rules))(*inputs)
        trials = jnp.where(walk.rounds == 0, starts, hops.trial)
        runs = solve(problem._replace(x0=point_of(problem, trials)), rows, spread, signals)
        ends = _flat_rows(problem, list(filter(is_array, jax.tree.leaves(runs.x))))
        values = jnp.where(_has_found_a_minimum(runs), runs.fun, jnp.inf).astype(starts.dtype)
        walkers = jax.vmap(functools.partial(after_hop, hopping.rules))(
            walkers, hops, ends, values, scales, box
        )
        after = _Walk(walkers, walk.nfev + runs.nfev, walk.rounds + 1)
        if bar:
            draw_hops(walk.rounds, hopping.hops, jnp.min(walkers.lowest), is_over(after))
        return after

    first = _Walk(jax.vmap(new_walker)(starts), jnp.zeros(len(starts), jnp.int32), jnp.int32(0))
    last = lax.while_loop(lambda walk: ~is_over(walk), one_round, first)
    return last.walkers.lowest_x, last.nfev


def _flat_rows(problem: Problem, leaves: list[Array]) -> Array:
    return jax.vmap(lambda x0: problem._replace(x0=x0).flat_x0)(leaves)


def _has_found_a_minimum(runs: Result) -> Array:
    """With no check, a run that stalls at a minimum ends as a failed line search."""
    if runs.violation is not None:
        return runs.success
    is_lost = (runs.status == int(Status.UNBOUNDED)) | (runs.status == int(Status.NONFINITE_START))
    return jnp.isfinite(runs.fun) & ~is_lost


def _reaches(values: Array, target: Any) -> Any:
    """A target that is a published minimum may have been rounded down."""
    if target is None:
        return False
    return jnp.any(values <= target + max(1e-8, 8 * epsilon(values)) * jnp.abs(target))
