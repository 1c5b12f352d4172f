"""Solve with the true Hessian at a solution, and tell whether that means anything."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jqn.common.lapack import one_at_a_time
from jqn.common.modes import hessian_operator
from jqn.common.numerics import divide, dot, epsilon, in_any_lane, irregular, max_norm, select, when
from jqn.derivatives.spectrum import spectrum_of, unit_diagonal_scale

# Up to here, forming and factoring the Hessian costs about what conjugate gradients would,
# and copes with far worse conditioning.
MAX_DIRECT_SIZE = 512

Operator = Callable[[Array], Array]


class Stationary(NamedTuple):
    """A point where the gradient is 0 in the `free` unknowns."""

    gradient: Operator
    x: Array
    free: Array
    project: Operator  # onto the bounds
    mode: str  # of second derivatives
    eps: float  # their relative error

    def product(self, step: Array | None = None) -> Operator:
        """v ↦ ∇²f·v at x, or at x + `step`. In the active set the Hessian is the identity."""
        x = self.x if step is None else self.project(self.x + step)
        product = hessian_operator(self.gradient, x, self.mode)
        return lambda v: jnp.where(self.free, product(jnp.where(self.free, v, 0)), v)

    def hessian(self, step: Array | None = None) -> Array:
        # By columns, the products of a data-fitting loss need no transposes.
        return jax.vmap(self.product(step), 1, 1)(jnp.eye(self.x.size, dtype=self.x.dtype))

    @property
    def tolerance(self) -> float:
        """The error of a direction, at a solution that is itself only so accurate."""
        return max(self.eps ** (1 / 3), 1e-4)

    @property
    def grad(self) -> Array:
        return jnp.where(self.free, self.gradient(self.x), 0)

    def is_stable(self, solve: Operator, rhs: Array) -> Array:
        """Whether one more Newton step would change the least curvature by under a quarter.

        Solving for an arbitrary `rhs` brings out the direction of least curvature.
        """
        least_curved = solve(rhs)
        rhs, least_curved = (divide(v, max_norm(least_curved)) for v in (rhs, least_curved))
        # At x the Hessian takes `least_curved` back to `rhs`, which saves a product.
        here, there = (
            dot(least_curved, rhs),
            dot(least_curved, self.product(-solve(self.grad))(least_curved)),
        )
        return jnp.abs(there - here) <= here / 4


class Inverse(NamedTuple):
    """How to solve with the Hessian in forward and in reverse mode, and whether that is sound."""

    solve: Operator
    solve_transposed: Operator
    sound: Array


def invert(point: Stationary, sample_rhs: Callable[[], Array]) -> Inverse:
    """The inverse if the Hessian is positive definite beyond rounding, or else a pseudo-inverse.

    A ridge is a set of minima that are not isolated, and the move along it is arbitrary.
    Reverse mode has an answer for a cotangent that ignores that move, and forward mode for each
    unknown that takes no part in it. The ridge must also outlast a change in the parameters:
    `sample_rhs` gives the change in the gradient for an arbitrary one.
    """
    rhs = jnp.where(point.free, irregular(point.x), 0)
    if point.x.size <= MAX_DIRECT_SIZE:
        hessian = point.hessian()
        solve, definite = _by_cholesky(hessian, point.eps)
        regular = definite & point.is_stable(solve, rhs)
        ridge = _ridge_by_eigenvalues(point, hessian, sample_rhs, ~regular)
    else:
        solve = _by_cg(point.product(), point.x, point.eps**1.5)
        regular = point.is_stable(solve, rhs)
        ridge = _ridge_by_cg(point, lambda: sample_rhs() + point.product()(rhs), ~regular)

    def either(on_ridge: Operator) -> Operator:
        return lambda b: jnp.where(
            regular, solve(jnp.where(regular, b, 0)), on_ridge(jnp.where(regular, 0, b))
        )

    return Inverse(either(ridge.solve), either(ridge.solve_transposed), regular | ridge.sound)


def _by_cholesky(hessian: Array, eps: float) -> tuple[Operator, Array]:
    n = len(hessian)
    # With a unit diagonal, the pivots do not depend on the units of the unknowns.
    scale = lax.rsqrt(jnp.diag(hessian))
    factor = one_at_a_time(jnp.linalg.cholesky)(scale[:, None] * hessian * scale[None, :])
    definite = jnp.all(jnp.diag(factor) ** 2 > 16 * n**0.5 * eps)
    scale = jnp.where(definite, scale, 1)
    factor = jnp.where(definite, factor, jnp.eye(n, dtype=hessian.dtype))
    solve = one_at_a_time(lambda factor, b: cho_solve((factor, True), b))
    return lambda b: scale * solve(factor, scale * b), definite


def _ridge_by_eigenvalues(
    point: Stationary, hessian: Array, sample_rhs: Callable[[], Array], wanted: Array
) -> Inverse:
    """The pseudo-inverse of the Hessian, scaled to a unit diagonal."""
    scale = unit_diagonal_scale(hessian)
    tolerance = point.tolerance

    def ignores(ridge: Array, b: Array) -> Array:
        return max_norm(dot(scale * b, ridge)) <= tolerance * max_norm(scale * b)

    def factor() -> tuple[Array, Array, Array]:
        found = spectrum_of(hessian, scale, point.grad, point.hessian, point.eps)
        flat = found.along_ridge
        ridge = jnp.where(flat[None, :], found.axes, 0)
        sound = jnp.all(flat | ((found.curvatures > 0) & ~found.unstable))
        root = found.axes * jnp.where(flat | ~sound, 0, lax.rsqrt(found.curvatures))[None, :]
        return root, ridge, sound & ignores(ridge, sample_rhs())

    blank = jnp.zeros_like(hessian)
    root, ridge, sound = when(in_any_lane(wanted), factor, (blank, blank, jnp.zeros_like(wanted)))
    arbitrary = jnp.max(jnp.abs(ridge), axis=1) > tolerance

    def solve(b: Array) -> Array:
        return scale * dot(root, dot(scale * b, root))

    return Inverse(
        lambda b: jnp.where(arbitrary & jnp.any(b != 0), jnp.nan, solve(b)),
        lambda b: jnp.where(ignores(ridge, b), solve(b), jnp.nan),
        sound,
    )


def _ridge_by_cg(point: Stationary, sample_rhs: Callable[[], Array], wanted: Array) -> Inverse:
    """Conjugate gradients converge on a singular system if and only if its right side is
    orthogonal to the null space. They do not find that space, so forward mode has no answer."""
    solve = _by_cg(point.product(), point.x, point.eps)

    def is_sound() -> Array:
        return jnp.all(jnp.isfinite(solve(jnp.where(wanted, sample_rhs(), 0))))

    sound = when(in_any_lane(wanted), is_sound, jnp.zeros_like(wanted))
    return Inverse(lambda b: jnp.where(jnp.any(b != 0), jnp.nan, b), solve, sound)


class _Iteration(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array  # of the residual; NaN once the curvature is not positive
    top: Array  # the greatest curvature seen
    steps: Array


def _by_cg(product: Operator, x: Array, reduction: float) -> Operator:
    """Conjugate gradients (Nocedal and Wright, 2006, algorithm 5.2). They give NaN unless the
    curvature is positive and the squared residual falls by the factor `reduction`."""
    # Rounding delays finite termination, but not without end.
    most_steps = min(10 * x.size, 20_000)

    def apply(b: Array) -> Array:
        size = max_norm(b)
        b = divide(b, size)
        goal = reduction * dot(b, b)

        def active(it: _Iteration) -> Array:
            return (it.square > goal) & (it.steps < most_steps)

        def step(it: _Iteration) -> _Iteration:
            image = product(it.direction)
            quadratic = dot(it.direction, image)
            curvature = quadratic / dot(it.direction, it.direction)
            alpha = jnp.where(curvature > epsilon(x) * it.top, it.square / quadratic, jnp.nan)
            residual = it.residual - alpha * image
            square = dot(residual, residual)
            direction = residual + square / it.square * it.direction
            solution, top = it.solution + alpha * it.direction, jnp.maximum(it.top, curvature)
            return select(
                active(it), _Iteration(solution, residual, direction, square, top, it.steps + 1), it
            )

        first = _Iteration(jnp.zeros_like(b), b, b, dot(b, b), jnp.zeros_like(size), jnp.int32(0))
        last = lax.while_loop(lambda it: in_any_lane(active(it)), step, first)
        return jnp.where(last.square <= goal, size * last.solution, jnp.nan)

    return apply
