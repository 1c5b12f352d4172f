"""Questions that derivatives at a point cannot answer, put to values of f around it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import row_of
from jqn.common.numerics import FALSE, ZERO, divide, dot, max_norm, select, when_with_data
from jqn.solver.constants import PROBE_TRIALS
from jqn.solver.curvature import Curvature
from jqn.solver.point import Point

# The change in f over a move from the point.
Change = Callable[[Array], Array]


class Escape(NamedTuple):
    """The search for a way off a saddle or a plateau."""

    move: Array
    found: Array  # whether `move` leads to a lower point
    nfev: Array


def find_escape(
    change: Change, curvature: Curvature, point: Point, typical: Array, noise: Array, budget: Array
) -> Escape:
    """Look along each direction of weak or negative curvature, for up to a typical x, on each
    side that is not visibly uphill."""
    x = point.x

    def try_next(carry: tuple[Array, Escape]) -> tuple[Array, Escape]:
        k, (base, _, nfev) = carry
        row, forward = lax.div(k, np.int32(2)), k & 1 == 0
        s = row_of(curvature.steps, row)
        # Conjugate to the later directions too, which shows the saddle in a·b + b².
        later = jnp.where(
            lax.iota(np.int32, len(curvature.steps)) > row, dot(curvature.changes, s), 0
        )
        s -= dot(later, curvature.steps)
        size = max_norm(divide(s, typical))
        s /= jnp.where(forward, size, -size)
        wanted = row_of(curvature.weak, row) & (dot(point.grad, s) <= noise)
        most = jnp.where(wanted, jnp.minimum(budget - nfev, PROBE_TRIALS), 0)
        step, found, trials = _bisect(lambda t: change(base + t * s), noise, most)
        # In a product such as a·b, one factor has no effect until the other has left 0. So after
        # both sides of a level direction, the later probes start from its end.
        stays = ~forward & (trials == 1) & (x == 0)
        return k + 1, Escape(jnp.where(found | stays, base + step * s, base), found, nfev + trials)

    sides = jnp.where(jnp.any(curvature.weak), np.int32(2 * len(curvature.weak)), 0)
    first = ZERO, Escape(jnp.zeros_like(x), FALSE, ZERO)
    return lax.while_loop(lambda carry: (carry[0] < sides) & ~carry[1].found, try_next, first)[1]


def _bisect(
    change: Callable[[Array], Array], noise: Array, most: Array
) -> tuple[Array, Array, Array]:
    """A step in (0, 1], whether f is lower there, and the trials made.

    A dip, if there is one, lies between the steps at which f is level and those at which it is
    higher: at the edge of a plateau, or close to a saddle. Both tend to lie near an end, so the
    search closes in on an end by factors of 8.
    """

    def try_next(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, trials, level, higher = carry
        step = jnp.where(higher == 1, 1 - (1 - level) / 8, (level + higher) / 2)
        step = jnp.where(level > 0, step, higher / 8)
        rise = change(step)
        level, higher = select(rise <= noise, (step, higher), (level, step))
        return step, rise < -noise, trials + 1, level, higher

    def goes_on(carry: tuple[Array, ...]) -> Array:
        _, found, trials, level, _ = carry
        return ~found & (level < 1) & (trials < most)

    zero = jnp.zeros_like(noise)
    first: Any = zero, FALSE, ZERO, zero, noise.dtype.type(8)
    return lax.while_loop(goes_on, try_next, first)[:3]


def values_after(value_after: Callable[[Array], Array], moves: list[Array], wanted: Array) -> Array:
    """f after each of `moves` that is `wanted`, and NaN for the others."""

    def if_wanted(k: Array, wanted: Array) -> Array:
        return when_with_data(
            wanted, lambda: value_after(lax.select_n(k, *moves)), moves[0].dtype.type(np.nan)
        )

    return lax.map(lambda pair: if_wanted(*pair), (lax.iota(np.int32, len(moves)), wanted))
