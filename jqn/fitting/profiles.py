"""Profile intervals: where the cost, minimised over the other parameters, has risen to a threshold.

Each end is found by Newton's method on the square root of that rise, which is nearly linear. The
profile's slope is the multiplier of the parameter that is held.
"""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import row_of
from jqn.common.numerics import FALSE, ZERO, dot, select
from jqn.common.settings import is_traced
from jqn.execution.cache import call_watched
from jqn.execution.run import solve
from jqn.execution.spread import Spread, map_rows, natively
from jqn.inputs.mistakes import depth_of_caller
from jqn.objective.problem import Batched, Problem
from jqn.results.estimates import LOWER_MINIMUM, Profiles
from jqn.results.result import Result
from jqn.solver.box import Box
from jqn.solver.constants import NOISE_ULPS

# An end is found once the rise is within this fraction of the threshold. A Newton step follows.
TOLERANCE = 4e-3
# Until the threshold is bracketed, the distance grows by at most this factor. That many rounds
# follow a slow rise for 20 powers of ten, and leave room to bisect.
GROWTH, MOST_ROUNDS = 4, 50
# Past this many degrees of freedom, the F-test's threshold changes by under 0.1% at usual levels.
MOST_DEGREES = 5000


def read_level(level: Any) -> float | None:
    if level is None:
        return None
    if is_traced(level) or np.ndim(level) or isinstance(level, str) or not 0 < level < 1:
        raise ValueError(
            f"intervals is {level!r}. Pass one plain number between 0 and 1, such as 0.95, or "
            "0.6827 for one standard error."
        )
    return float(level)


def _threshold(level: float, cost: Array, dof: Any, points: Any) -> tuple[Any, Any]:
    """The rise in the cost at the end of an interval, and how many standard errors away that is
    on a parabola. It is Wilks's (1938), or the F-test's if the residuals give the variance."""
    from scipy.special import ndtri, stdtrit  # Here, since it is slow to import.

    if dof is None:
        quantile = float(ndtri((1 + level) / 2))
        return quantile**2 / 2, quantile
    degrees = np.arange(min(points, MOST_DEGREES) + 1)
    t = jnp.asarray(stdtrit(degrees, (1 + level) / 2), cost.dtype)[jnp.clip(dof, 0, degrees[-1])]
    return cost * t**2 / dof.astype(cost.dtype), t[..., None]


def profile(
    problem: Problem,
    rows: Batched,
    spread: Spread,
    result: Result,
    errors: tuple[Array, Array],
    level: float,
    dof: Array | None = None,
) -> Profiles:
    """Both ends for each parameter, around the `result` of `problem`. No derivative passes.

    `errors` are the covariance and the standard errors. `dof` asks for the F-test.
    """
    cov, stderr = errors
    threshold, quantile = _threshold(level, result.fun, dof, problem.objective.residual_count)
    total = 2 * result.x.size if problem.options.progress else None
    solver = dict.fromkeys(("gtol", "xtol", "ftol", "hess_inv0"))
    problem = problem.unwatched.with_solver(**solver, verify=True)
    far: Any = np.full(result.x.shape[-1], np.inf, result.x.dtype)
    problem = problem._replace(x0=[], box=problem.box or Box(-far, far))
    threshold = jnp.where(result.success, threshold, jnp.nan).astype(result.x.dtype)
    minimum = _Minimum(result.x, result.fun, result.jac, cov, quantile * stderr, threshold)
    found = call_watched(_profile, problem, rows, spread, minimum, total=total, unit="ends")
    if not is_traced(found.undercut) and np.any(found.undercut):
        warnings.warn(LOWER_MINIMUM, RuntimeWarning, stacklevel=depth_of_caller())
    return found


class _Minimum(NamedTuple):
    x: Array
    value: Array
    grad: Array
    cov: Array
    reach: Array  # how far the ends would be if the cost were a parabola
    threshold: Array


class _Search(NamedTuple):
    """For one end. All are distances from the minimum."""

    distance: Array  # the next to try
    inside: Array  # the furthest that is known to be below the threshold
    outside: Array  # the nearest that is not, or whose run failed
    growth: Array  # slope·distance in the last round, which falls where the profile levels off
    end: Array  # NaN until it is found
    undercut: Array
    done: Array
    rounds: Array


def _profile(
    signals: Any, problem: Problem, rows: Batched, spread: Spread, minimum: _Minimum
) -> Profiles:
    def of_one(params: list[Array], box: Box, minimum: _Minimum, signals: Any) -> Profiles:
        n, one = minimum.x.size, problem._replace(params=params, box=box)
        places = np.tile(np.arange(n, dtype=np.int32), 2)
        signs = np.repeat(np.array([-1, 1], minimum.x.dtype), n)
        end = functools.partial(_end, one, minimum, signals)
        ends, undercut = jax.vmap(natively("the profiles", end, spread, signals))(places, signs)
        return Profiles(ends[:n], ends[n:], jnp.any(undercut))

    inputs: Any = lax.stop_gradient((problem.params, problem.box, minimum, signals))
    if not rows.x0:
        return of_one(*inputs)
    return map_rows(of_one, inputs, (list(rows.params), rows.box, True, False), spread.mesh)


def _end(
    problem: Problem, minimum: _Minimum, signals: Any, k: Array, sign: Array
) -> tuple[Array, Array]:
    """One end for parameter `k`, and whether its profile fell below the minimum."""
    box: Any = problem.box
    x, threshold, held = minimum.x, minimum.threshold, lax.iota(np.int32, minimum.x.size) == k
    centre, variance = row_of(x, k), row_of(jnp.diag(minimum.cov), k)
    bound = row_of(jnp.where(sign > 0, box.upper, box.lower), k)
    room, determined = jnp.abs(bound - centre), (variance > 0) & (variance < jnp.inf)
    # How the parameters move with this one, along the floor of the valley.
    valley = row_of(minimum.cov, k) / variance
    valley = jnp.where(held, 1, jnp.where(determined & jnp.isfinite(valley), valley, 0))
    reach = row_of(minimum.reach, k)
    guess = jnp.where(
        (reach > 0) & (reach < jnp.inf), reach, jnp.where(centre == 0, 1, jnp.abs(centre))
    )
    noise = NOISE_ULPS * problem.objective.value_eps * (jnp.abs(minimum.value) + threshold)
    precise = noise < TOLERANCE * threshold

    def slope_at(x: Array, grad: Array) -> Array:
        # Along the valley, which cancels the inner fit's leftover gradient to first order.
        free = held | ((x > box.lower) & (x < box.upper))
        return sign * dot(jnp.where(free, valley, 0), grad)

    def at(distance: Array, wanted: Array) -> tuple[Array, Array]:
        """The profile's rise and its slope; NaN if the run fails."""
        start = box.project(x + sign * distance * valley)
        # A NaN bound skips a run that is not wanted.
        pinned = Box(
            jnp.where(held, jnp.where(wanted, start, jnp.nan), box.lower),
            jnp.where(held, start, box.upper),
        )
        lone = Batched(params=(False,) * len(problem.params))
        run = solve(problem._replace(x0=[start], box=pinned), lone, signals=signals)
        lost = jnp.where(run.success, 0, jnp.nan)
        return run.fun - minimum.value + lost, slope_at(run.x, run.jac) + lost

    def one_round(search: _Search) -> _Search:
        # The distance as rounding leaves it.
        distance = jnp.abs(centre + sign * search.distance - centre)
        # In float32, terms that cancel may make the cost noisier than its size shows.
        integrates = ~precise | (problem.objective.value_eps > 1e-10)
        wanted = ~search.done & jnp.stack([True, integrates])
        (rise, _), (slope, halfway) = jax.vmap(at)(jnp.stack([distance, distance / 2]), wanted)
        # Where rounding hides the rise, Simpson's rule on the slopes gives it. Its error is far
        # below its difference from the trapezoid rule.
        trapezoid = distance * (slope_at(x, minimum.grad) + slope) / 2
        simpson = trapezoid / 3 + 2 * distance * halfway / 3
        smooth = jnp.abs(simpson - trapezoid) < 0.03 * threshold
        smooth &= jnp.abs(simpson - rise) < threshold / 16 + 4 * noise
        trusted = precise | smooth
        rise = jnp.where(smooth | ~precise, simpson, rise)

        below = rise < threshold
        inside, outside = select(below, (distance, search.outside), (search.inside, distance))
        newton = distance + 2 * (jnp.sqrt(threshold) * jnp.sqrt(rise) - rise) / slope
        fallback = jnp.where(outside < jnp.inf, (inside + outside) / 2, GROWTH * distance)
        usable = (
            (slope > 0) & (newton > inside) & (newton < jnp.minimum(outside, GROWTH * distance))
        )
        found = trusted & (jnp.abs(rise - threshold) <= TOLERANCE * threshold) & (slope > 0)
        clearly_below = jnp.where(trusted, below, rise + 4 * noise < threshold)
        on_bound = clearly_below & (search.distance >= room)
        # Far out, a further thousandfold distance would still leave the profile far below.
        levels_off = clearly_below & (distance > 1e3 * guess) & (room == jnp.inf)
        growth = jnp.abs(slope) * distance
        levels_off &= (growth < 1e-3 * (threshold - rise)) & (growth <= search.growth)
        undercut = rise < -threshold / 50 - jnp.where(trusted, 0, 4 * noise)
        end = jnp.where(
            on_bound | levels_off,
            bound,
            jnp.where(found, box.project(centre + sign * newton)[k], jnp.nan),
        )
        return _Search(
            distance=jnp.minimum(jnp.where(usable, newton, fallback), room),
            inside=inside,
            outside=outside,
            growth=growth,
            end=jnp.where(undercut, jnp.nan, end),
            undercut=undercut,
            done=found | on_bound | levels_off | undercut | (outside - inside < 1e-6 * inside),
            rounds=search.rounds + 1,
        )

    # An end on a bound, or of an exact fit, is the parameter itself.
    settled = (room == 0) | (threshold == 0)
    end = jnp.where(settled & (threshold >= 0), centre, jnp.nan)
    zero = jnp.zeros_like(centre)
    first = _Search(
        jnp.minimum(guess, room),
        zero,
        zero + jnp.inf,
        zero,
        end,
        FALSE,
        settled | ~(threshold > 0),
        ZERO,
    )
    last = lax.while_loop(
        lambda search: ~search.done & (search.rounds < MOST_ROUNDS), one_round, first
    )
    return last.end, last.undercut
