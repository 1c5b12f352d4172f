"""Solve with the true Hessian at a solution, and tell whether that means anything."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jqn.common.lapack import one_at_a_time
from jqn.common.numerics import divide, dot, epsilon, in_any_lane, irregular, max_norm, select

# Up to here, forming and factoring the Hessian costs about what conjugate gradients would,
# and copes with far worse conditioning.
MAX_DIRECT_SIZE = 512

Operator = Callable[[Array], Array]


class Inverse(NamedTuple):
    """A way to apply the inverse Hessian, and whether it is fit to use."""

    apply: Operator
    regular: Array


def invert(gradient: Operator, x: Array, free: Array, project: Operator, eps: float) -> Inverse:
    """The inverse of the Hessian in the `free` unknowns, which is the identity in the others.

    It is regular if it is positive definite beyond rounding, and would barely change if the
    solve went on. On a ridge of minima, the least curvature at x is an artefact of how far x
    lies from the ridge, and one more Newton step removes it.
    """
    product = hessian_product(gradient, x, free)
    apply, definite = (_by_cholesky if x.size <= MAX_DIRECT_SIZE else _by_cg)(product, x, eps)
    # Solving for an arbitrary vector brings out the direction of least curvature.
    load = jnp.where(free, irregular(x), 0)
    softest = apply(load)
    load, softest = (divide(v, max_norm(softest)) for v in (load, softest))
    closer = project(x - apply(jnp.where(free, gradient(x), 0)))
    # At x the Hessian takes `softest` back to `load`, which saves a product.
    here, there = dot(softest, load), dot(softest, hessian_product(gradient, closer, free)(softest))
    return Inverse(apply, definite & (jnp.abs(there - here) <= here / 4))


def hessian_product(gradient: Operator, x: Array, free: Array) -> Operator:
    def product(v: Array) -> Array:
        return jnp.where(free, jax.jvp(gradient, (x,), (jnp.where(free, v, 0),))[1], v)

    return product


def _by_cholesky(product: Operator, x: Array, eps: float) -> tuple[Operator, Array]:
    identity = jnp.eye(x.size, dtype=x.dtype)
    # By columns, the products of a data-fitting loss need no transposes.
    hessian = jax.vmap(product, 1, 1)(identity)
    # With a unit diagonal, the pivots do not depend on the units of the unknowns.
    scale = lax.rsqrt(jnp.diag(hessian))
    factor = one_at_a_time(jnp.linalg.cholesky)(scale[:, None] * hessian * scale[None, :])
    definite = jnp.all(jnp.diag(factor) ** 2 > 16 * x.size**0.5 * eps)
    scale, factor = jnp.where(definite, scale, 1), jnp.where(definite, factor, identity)
    solve = one_at_a_time(lambda factor, b: cho_solve((factor, True), b))
    return lambda b: scale * solve(factor, scale * b), definite


class _Iteration(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array  # of the residual; NaN once the curvature is not positive
    top: Array  # the greatest curvature seen
    steps: Array


def _by_cg(product: Operator, x: Array, eps: float) -> tuple[Operator, Array]:
    """Conjugate gradients, which give NaN unless they converge with positive curvature."""
    # Rounding delays finite termination, but not without end.
    most_steps = min(10 * x.size, 20_000)

    def apply(b: Array) -> Array:
        size = max_norm(b)
        b = divide(b, size)
        goal = eps**1.5 * dot(b, b)

        def active(it: _Iteration) -> Array:
            return (it.square > goal) & (it.steps < most_steps)

        def step(it: _Iteration) -> _Iteration:
            image = product(it.direction)
            energy = dot(it.direction, image)
            curvature = energy / dot(it.direction, it.direction)
            alpha = jnp.where(curvature > epsilon(x) * it.top, it.square / energy, jnp.nan)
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

    return apply, jnp.array(True)
