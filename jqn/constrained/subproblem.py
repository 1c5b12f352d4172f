"""The quadratic subproblem, by the dual active-set method of Goldfarb and Idnani (1983).

    minimise ½‖u‖² + gᵀu    subject to    lower ≤ A·u ≤ upper

The method starts from the unconstrained minimum. It raises the multiplier of the most violated row
until that row holds, and drops an active row whose multiplier reaches 0 on the way. No multiplier
may pass its `limit`, which makes the row elastic: the same as a penalty of `limit` times its
violation. So there is always a solution, and the active rows are always independent.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import row_of
from jqn.common.numerics import ZERO, divide, dot, epsilon


class Subsolution(NamedTuple):
    """It has `u + g + Aᵀ·multipliers = 0`."""

    u: Array
    multipliers: Array
    active: Array
    targets: Array  # the side on which each active row lies
    pseudo_inverse: Array  # the transposed pseudo-inverse of the active rows, and 0 for the others


def solve_subproblem(
    g: Array, A: Array, lower: Array, upper: Array, limit: Array, errors: Array, spread: Any = 0
) -> Subsolution:
    """Each row of `A` has length 1, or else is 0 and has a `limit` of 0. `errors` are those of the
    sides: within them, a row that depends on the active ones is not taken for a conflict. An
    equality within the angle `spread` of the active rows, and as nearly met, is left out."""
    eps, tiny, places = epsilon(g), jnp.finfo(g.dtype).tiny, lax.iota(np.int32, len(A))

    def excess(found: Subsolution, redundant_rows: Array) -> Array:
        """Each inactive row's signed distance from its side; 0 for a multiplier at its limit."""
        values, multipliers = dot(A, found.u), found.multipliers
        above = values - jnp.where(multipliers < 0, lower, upper)
        below = values - jnp.where(multipliers > 0, upper, lower)
        rounding = 4 * eps * dot(jnp.abs(A), jnp.abs(found.u))
        rises = (above > rounding) & (multipliers < limit)
        falls = (below < -rounding) & (multipliers > -limit)
        # An equality that happens to hold must become active too.
        untried = jnp.where((lower == upper) & (multipliers == 0) & (limit > 0), tiny, 0)
        gaps = jnp.where(rises, above, jnp.where(falls, below, untried))
        return jnp.where(found.active | redundant_rows, 0, gaps)

    def pivot(carry: Any) -> tuple[Subsolution, Array, Array, Array]:
        (u, multipliers, active, targets, pseudo_inverse), gaps, redundant_rows, count = carry
        k = lax.argmax(jnp.abs(gaps), 0, np.int32)
        entering, sign, row = places == k, jnp.sign(row_of(gaps, k)), row_of(A, k)
        # The row is a combination of the active ones, plus z. A second projection mends rounding.
        r = dot(pseudo_inverse, row)
        r += dot(pseudo_inverse, row - dot(r, A))
        z = row - dot(r, A)
        square = dot(z, z)
        independent = square > (32 * eps * (1 + jnp.sum(jnp.abs(r)))) ** 2
        gap = jnp.abs(row_of(gaps, k))
        full_step = jnp.where(independent, gap / square, jnp.inf)
        redundant = ~independent & (gap <= row_of(errors, k) + dot(jnp.abs(r), errors) + tiny)
        implied = (square <= spread**2) & (gap * gap <= spread**2 * dot(u, u))
        redundant |= implied & (row_of(lower, k) == row_of(upper, k))

        at_upper = (multipliers > 0) | ((multipliers == 0) & (sign > 0))
        targets = jnp.where(entering, jnp.where(at_upper, upper, lower), targets)
        rates = sign * jnp.where(entering, 1, -r)
        ends = jnp.where(
            rates > 0, jnp.where(targets == upper, limit, 0), jnp.where(targets == lower, -limit, 0)
        )
        moves = entering | (active & (jnp.abs(rates) > 32 * eps))
        steps = jnp.where(moves, jnp.maximum((ends - multipliers) / rates, 0), jnp.inf)
        j = lax.argmin(steps, 0, np.int32)
        step = jnp.minimum(full_step, row_of(steps, j))
        redundant |= step == jnp.inf
        step = jnp.where(redundant, 0, step)
        adds = (full_step <= step) & ~redundant
        blocked = (places == j) & ~adds & ~redundant
        redundant_rows = jnp.where(redundant, redundant_rows | entering, redundant_rows & adds)

        # Greville's (1960) updates of a pseudo-inverse, for one more row and for one fewer.
        dropped = jnp.where(redundant, 0, row_of(pseudo_inverse, j))
        vector = jnp.where(adds, z, dropped)
        coefficients = jnp.where(adds, jnp.where(entering, -1, r), dot(pseudo_inverse, dropped))
        active = (active | (entering & adds)) & ~blocked
        pseudo_inverse -= jnp.outer(coefficients, divide(vector, dot(vector, vector)))
        u -= jnp.where(independent, sign * step * z, 0)
        # Rounding in u grows with g, which may be far longer. This puts u back on the active rows.
        pseudo_inverse = jnp.where(active[:, None], pseudo_inverse, 0)
        u += dot(jnp.where(active, targets - dot(A, u), 0), pseudo_inverse)
        multipliers = jnp.where(blocked, ends, multipliers + jnp.where(moves, step * rates, 0))
        found = Subsolution(u, multipliers, active, targets, pseudo_inverse)
        return found, excess(found, redundant_rows), redundant_rows, count + 1

    zeros = jnp.zeros_like(lower)
    first = Subsolution(-g, zeros, jnp.zeros(len(A), bool), zeros, jnp.zeros_like(A))
    return lax.while_loop(
        lambda carry: jnp.any(carry[1] != 0) & (carry[3] < 5 * len(A) + 10),
        pivot,
        (first, excess(first, first.active), first.active, ZERO),
    )[0]
