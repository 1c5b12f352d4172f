"""The directions in which the curvature settles nothing, and those in which it is negative.

A direction is *weak* if f would not rise visibly along it over a length of 1/GROWTH, or if its
curvature may stem from the gradient that is left. The others are *strong*. An unknown is *idle* if
f would not rise along its own axis over a length of 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import equilibrated, repeat, row_of
from jqn.common.numerics import divide, dot, epsilon, in_any_lane, root, when
from jqn.solver.constants import GROWTH, MOST_COMPLETE, NOISE_ULPS, VISIBLE
from jqn.solver.curvature import Curvature, Slopes, unit
from jqn.solver.face import Face


def weak_rows(found: Curvature, slopes: Slopes, flatness: Array) -> Array:
    """`flatness` is the rise in f that does not count."""
    return found.sy <= weakness(slopes, flatness)


def weakness(slopes: Slopes, flatness: Array) -> Array:
    return GROWTH**2 * flatness + slopes.spurious


class Pivoted(NamedTuple):
    """The whole Hessian by Cholesky's factorisation, with the largest pivot first."""

    strong: Array  # conjugate rows s with sᵀ∇²f·s = 1, or 0
    weak: Array  # the other rows, which are conjugate to those
    curvatures: Array  # of the weak rows

    def weak_part(self, z: Array) -> Array:
        """A weak direction that agrees with z in the coordinates that have no pivot."""
        return dot(z, self.weak)

    def weakest_part(self, z: Array, flatness: Array) -> Array:
        """The same without the rows that are far more curved than the least curved one."""
        sizes = jnp.where(jnp.any(self.weak != 0, axis=1), jnp.abs(self.curvatures), jnp.inf)
        most = jnp.maximum(VISIBLE * jnp.min(sizes), GROWTH**2 * flatness)
        return self.weak_part(jnp.where(sizes <= most, z, 0))

    def solve_strong(self, grad: Array) -> Array:
        """The inverse Hessian times `grad`, within the strong directions."""
        return dot(dot(self.strong, grad), self.strong)

    def solve_weak(self, grad: Array, least: Array) -> Array:
        """The same within the weak ones, whose curvature counts as at least `least`."""
        return dot(divide(dot(self.weak, grad), jnp.maximum(self.curvatures, least)), self.weak)


class Sampled(NamedTuple):
    """The same from Lanczos's process, which knows the idle unknowns and one weak direction."""

    diagonal: Array
    idle: Array
    weak: Array  # or 0

    def weak_part(self, z: Array) -> Array:
        return jnp.where(
            self.idle, z, divide(dot(self.weak, z), dot(self.weak, self.weak)) * self.weak
        )

    def weakest_part(self, z: Array, flatness: Array) -> Array:
        return self.weak_part(z)

    def solve_strong(self, grad: Array) -> Array:
        step = divide(grad - self.weak_part(grad), self.diagonal)
        return step - self.weak_part(step)

    def solve_weak(self, grad: Array, least: Array) -> Array:
        return divide(self.weak_part(grad), least)


Split = Pivoted | Sampled


def split(found: Curvature, slopes: Slopes, face: Face, flatness: Array) -> tuple[Split, Array]:
    """The strong and weak directions; and a feasible direction of negative curvature, or 0."""
    if found.krylov is None:
        hessian, zeros = _hessian(found), jnp.zeros_like(found.newton)
        down = when(
            in_any_lane(found.indefinite), lambda: _least_curved(hessian, found, face), zeros
        )
        # The spurious curvature is only a bound. A geometric mean with the least curvature keeps
        # far stiffer directions from counting as weak.
        most = weakness(slopes, flatness)
        between = jnp.sqrt(most) * jnp.sqrt(VISIBLE * jnp.abs(jnp.min(found.sy)) + flatness)
        return _pivoted(hessian, slopes.free, jnp.minimum(most, between)), down
    s = jnp.where(weak_rows(found, slopes, flatness), unit(found.steps[0]), 0)
    ahead, behind = face.feasible(s), face.feasible(-s)
    down = jnp.where(dot(ahead, ahead) >= dot(behind, behind), ahead, behind)
    idle = slopes.free & (found.diagonal <= flatness)
    return Sampled(found.diagonal, idle, s), jnp.where(found.indefinite, unit(down), 0)


def _hessian(found: Curvature) -> Array:
    """Each measured direction is its own axis, less its overlaps with the pivots before it."""
    own, Y = divide(found.changes, jnp.diag(found.steps)[:, None]), found.pivots[1]
    upper = own + dot(jnp.tril(Y.T, -1), Y)
    return jnp.triu(upper) + jnp.triu(upper, 1).T


def _pivoted(hessian: Array, free: Array, weak_below: Array) -> Pivoted:
    places = lax.iota(np.int32, free.size)
    least = weak_below + NOISE_ULPS * epsilon(hessian) * jnp.abs(jnp.diag(hessian))

    def pivots(state: Any) -> Array:
        _, schur, left = state
        return jnp.where(left & (jnp.diag(schur) > least), jnp.diag(schur), 0)

    def eliminate(state: Any) -> Any:
        (rows, schur, left), k = state, lax.argmax(pivots(state), 0, np.int32)
        left, column = left & (places != k), row_of(schur, k)
        factors = jnp.where(left, column / row_of(column, k), 0)
        return rows - jnp.outer(factors, row_of(rows, k)), schur - jnp.outer(factors, column), left

    first = jnp.diag(free).astype(hessian.dtype), hessian, free
    rows, schur, left = lax.while_loop(lambda state: jnp.any(pivots(state) > 0), eliminate, first)
    strong = jnp.where(left[:, None], 0, divide(rows, root(jnp.diag(schur))[:, None]))
    return Pivoted(strong, jnp.where(left[:, None], rows, 0), jnp.diag(schur))


def _least_curved(hessian: Array, found: Curvature, face: Face) -> Array:
    """By the projected power method, from pairs of axes and each measured direction.

    At a degenerate corner this is the test of copositivity, for which no quick method is complete.
    """
    scale = equilibrated(hessian)
    hessian = scale[:, None] * hessian * scale[None]
    step = divide(hessian, jnp.max(jnp.sum(jnp.abs(hessian), axis=1)))
    rows = found.steps / scale[None]
    # Each axis is made conjugate to the one that lowers its curvature most.
    shares = divide(jnp.minimum(hessian, 0), jnp.maximum(jnp.diag(hessian), 0)[None])
    gains = shares * hessian
    pairs = jnp.diag(face.free).astype(rows.dtype) - jnp.where(
        gains == jnp.max(gains, 1, keepdims=True), shares, 0
    )
    starts = [rows, pairs] + [-rows] * (face.one_sided is not None)
    onto_cone = jax.vmap(lambda z: unit(face.feasible(z)))
    rows = repeat(
        MOST_COMPLETE, lambda _, Z: onto_cone(Z - dot(Z, step)), onto_cone(jnp.concatenate(starts))
    )
    quotients = divide(jnp.sum(rows * dot(rows, hessian), axis=1), jnp.sum(rows**2, axis=1))
    least = lax.argmin(quotients, 0, np.int32)
    is_negative = found.indefinite & (row_of(quotients, least) < -(epsilon(rows) ** 0.5))
    return jnp.where(is_negative, unit(scale * row_of(rows, least)), 0)
