"""The tangent of a function that may lack a mode, in a form that both modes can pass through."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.modes import central_differences, has_forward_mode, has_reverse_mode, is_traceable
from jqn.common.numerics import PyTree
from jqn.common.unstable import SymbolicZero

Leaves = Callable[[Array], list[Array]]


def tangent_along(
    fun: Callable[[list[Array]], PyTree],
    inputs: list[Array],
    dots: dict[int, Array],
    may_lack_a_mode: bool,
) -> PyTree:
    """The tangent of `fun(inputs)`, where `dots` has those of the inputs that move, by place."""

    def of_moving(moved: list[Array]) -> PyTree:
        return fun(list((dict(enumerate(inputs)) | dict(zip(dots, moved, strict=True))).values()))

    primals, tangents = [inputs[k] for k in dots], list(dots.values())
    if may_lack_a_mode:
        return _tangent_by_any_mode(of_moving, primals, tangents)
    return jax.jvp(of_moving, (primals,), (tangents,))[1]


def _tangent_by_any_mode(
    fun: Callable[[list[Array]], PyTree], primals: list[Array], tangents: list[Array]
) -> PyTree:
    """The tangent that `jax.jvp` gives, or would give if `fun` had a forward mode."""
    output = jax.eval_shape(fun, primals)

    def of_input(k: int, value: Array) -> list[Array]:
        found = fun([*primals[:k], value, *primals[k + 1 :]])
        return list(filter(_is_inexact, jax.tree.leaves(found)))

    parts = [[jnp.zeros(v.shape, v.dtype) for v in filter(_is_inexact, jax.tree.leaves(output))]]
    if parts[0]:
        parts += [
            _along_one(functools.partial(of_input, k), primal, tangent)
            for k, (primal, tangent) in enumerate(zip(primals, tangents, strict=True))
            if primal.size
        ]
    sums = (functools.reduce(jnp.add, terms) for terms in zip(*parts, strict=True))
    return jax.tree.map(
        lambda v: next(sums) if _is_inexact(v) else np.zeros(v.shape, jax.dtypes.float0), output
    )


def is_live(tangent: Any) -> bool:
    """Whether a tangent may be other than 0."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _along_one(fun: Leaves, primal: Array, tangent: Array) -> list[Array]:
    if jnp.iscomplexobj(primal):
        halves = (jnp.stack([v.real, v.imag]) for v in (primal, tangent))
        return _along_one(lambda v: fun(lax.complex(v[0], v[1])), *halves)

    def push(v: Array) -> list[Array]:
        return jax.jvp(fun, (primal,), (v,))[1]

    def transposed_pull(v: Array) -> list[Array]:
        found, pull = jax.vjp(fun, primal)
        return jax.vjp(pull, jax.tree.map(jnp.zeros_like, found))[1]((v,))[0]

    forward, reverse = has_forward_mode(fun, primal), has_reverse_mode(fun, primal)
    if forward:
        return push(tangent) if reverse else _with_transpose(push, tangent)
    if reverse and all(
        is_traceable(f, primal) for f in (transposed_pull, _then_transposed(transposed_pull))
    ):
        return transposed_pull(tangent)
    if reverse:
        # The VJP cannot be transposed, as when it holds a loop, so form J a row at a time.
        jacobians = jax.jacrev(fun)(primal)
        return [_contract(J, tangent.astype(J.dtype), tangent.ndim) for J in jacobians]
    count = len(jax.eval_shape(fun, primal))
    jacobians = [central_differences(lambda v, k=k: fun(v)[k], primal) for k in range(count)]  # type: ignore[misc]
    return [_contract(tangent.ravel().astype(J.dtype), J, 1) for J in jacobians]


def _then_transposed(linear: Leaves) -> Callable[[Array], PyTree]:
    return lambda v: jax.linear_transpose(linear, v)(linear(v))


def _contract(a: Array, b: Array, axes: int) -> Array:
    return jnp.tensordot(a, b, axes, precision=lax.Precision.HIGHEST)


def _with_transpose(push: Leaves, tangent: Array) -> list[Array]:
    """`push(tangent)`, as the v that solves `u = tangent, v − Ju = 0`.

    `lax.custom_linear_solve` is used only because it takes separate code for a map and for its
    transpose. Forward mode takes one pass, and the compiler drops J. Reverse mode forms J, by a
    forward pass for each entry of the input.
    """
    units = jnp.eye(tangent.size, dtype=tangent.dtype).reshape(tangent.size, *tangent.shape)
    jacobians = jax.vmap(push)(units)

    def system(pair: PyTree) -> PyTree:
        u, v = pair
        images = (_contract(u.ravel().astype(J.dtype), J, 1) for J in jacobians)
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


def mask(keep: Array, tangent: Array) -> Array:
    """By `where`, since 0·NaN is NaN, in the transpose too."""
    return jnp.where(keep, tangent, jnp.zeros_like(tangent))


def nan_unless(inputs: list[Array], sound: Array, tangent: Array) -> Array:
    """`tangent` if it is `sound`. Else NaN, or 0 if no input moves or no cotangent arrives.

    A product with NaN would spoil runs of a batch that a user masked out, and through them any
    shared argument.
    """
    if tangent.dtype == jax.dtypes.float0:
        return tangent

    def poison(_: Any, v: Array) -> Array:
        return jnp.where(~sound & (v != 0), jnp.full_like(v, jnp.nan), jnp.zeros_like(v))

    def poisoned(v: Array) -> Array:
        # As the solver of a linear system, JAX transposes this map to itself.
        return lax.custom_linear_solve(lambda v: v, v, poison, symmetric=True)

    nans = sum(jnp.sum(poisoned(v)).real.astype(tangent.dtype) for v in inputs)
    return mask(sound, tangent) + poisoned(jnp.broadcast_to(nans, tangent.shape))
