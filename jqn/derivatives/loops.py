"""Reverse derivatives of a function that holds a loop of unknown length, from forward passes."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import PyTree

Leaves = Callable[[Array], list[Array]]


def reversible_jvp(
    fun: Callable[[list[Array]], PyTree], primals: list[Array], tangents: list[Array]
) -> PyTree:
    """The tangent that `jax.jvp` gives. `jax.grad` passes through it even where an input enters a
    `while_loop`, for one forward pass on each entry of such an input."""
    output = jax.eval_shape(fun, primals)

    def of_input(k: int, value: Array) -> list[Array]:
        return list(
            filter(_is_smooth, jax.tree.leaves(fun([*primals[:k], value, *primals[k + 1 :]])))
        )

    parts = [
        _along_one(functools.partial(of_input, k), primal, tangent)
        for k, (primal, tangent) in enumerate(zip(primals, tangents, strict=True))
    ]
    sums = (functools.reduce(jnp.add, terms) for terms in zip(*parts, strict=True))
    return jax.tree.map(
        lambda v: next(sums) if _is_smooth(v) else np.zeros(v.shape, jax.dtypes.float0), output
    )


def _is_smooth(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _along_one(fun: Leaves, primal: Array, tangent: Array) -> list[Array]:
    def push(v: Array) -> list[Array]:
        return jax.jvp(fun, (primal,), (v,))[1]

    if _has_reverse_mode(fun, primal):
        return push(tangent)
    if jnp.iscomplexobj(primal):
        halves = jnp.stack([tangent.real, tangent.imag])
        return _with_transpose(lambda v: push(lax.complex(v[0], v[1])), halves)
    return _with_transpose(push, tangent)


def _has_reverse_mode(fun: Leaves, primal: Array) -> bool:
    def there_and_back(primal: Array) -> tuple[Array]:
        found, pull = jax.vjp(fun, primal)
        return pull(found)

    try:
        jax.eval_shape(there_and_back, primal)
    except ValueError as error:
        if "while_loop" not in str(error):
            raise
        return False
    return True


def _with_transpose(push: Leaves, tangent: Array) -> list[Array]:
    """`push(tangent)`, as the v that solves `u = tangent, v − Ju = 0`.

    Only a linear solve lets a map and its transpose be computed in different ways. So forward mode
    still takes one pass, and the compiler then drops J.
    """
    units = jnp.eye(tangent.size, dtype=tangent.dtype).reshape(tangent.size, *tangent.shape)
    jacobians = jax.vmap(push)(units)

    def system(pair: PyTree) -> PyTree:
        u, v = pair
        images = (
            jnp.tensordot(u.ravel().astype(J.dtype), J, 1, precision=lax.Precision.HIGHEST)
            for J in jacobians
        )
        return u, list(map(jnp.subtract, v, images))

    def solve(_: PyTree, pair: PyTree) -> PyTree:
        u, v = pair
        return u, list(map(jnp.add, v, push(u)))

    def solve_transposed(transposed: Callable[[PyTree], PyTree], pair: PyTree) -> PyTree:
        # The system is I − N with N² = 0, so its inverse is I + N.
        return jax.tree.map(lambda b, image: b + (b - image), pair, transposed(pair))

    # JAX transposes a solve only if all of its right side depends on the tangent.
    zero = jnp.where(False, jnp.sum(tangent), 0)
    zeros = [jnp.broadcast_to(zero.astype(J.dtype), J.shape[1:]) for J in jacobians]
    return lax.custom_linear_solve(system, (tangent, zeros), solve, solve_transposed)[1]
