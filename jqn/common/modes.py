"""Derivatives by whichever of JAX's modes a function allows, or else by differences.

A `custom_vjp` has no forward mode, a `while_loop` no reverse mode, and a callback neither. What
counts is whether the derivative passes through them, so each mode is tried and not guessed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import PyTree, dot, epsilon, in_chunks, max_norm
from jqn.common.programs import entries_made, equations, trace

Function = Callable[[Array], PyTree]

# JAX traces the forward derivative of a `custom_vjp` as one of these, and refuses it only later.
_REVERSE_ONLY = ("custom_lin", "call_hi_primitive_linearized")
# Central differences try these multiples of ε^⅓ times a typical size.
_STEP_FACTORS = (8.0, 1.0, 1 / 8, 1 / 64)


def is_traceable(fun: Callable[..., PyTree], *inputs: PyTree) -> bool:
    """Whether JAX can trace `fun` into a program that it can also run."""
    try:
        program, _ = trace(fun, *inputs)
    except Exception:  # Libraries refuse a mode with errors of every kind.
        return False
    steps = equations(program.without_dead_code().jaxpr)
    return not any(step.primitive.name in _REVERSE_ONLY for step in steps)


def has_forward_mode(fun: Function, x: Array) -> bool:
    return is_traceable(lambda x: jax.jvp(fun, (x,), (x,))[1], x)


def has_reverse_mode(fun: Function, x: Array) -> bool:
    def there_and_back(x: Array) -> tuple[Array]:
        found, pull = jax.vjp(fun, x)
        return pull(found)

    return is_traceable(there_and_back, x)


def value_and_jacfwd(
    fun: Callable[[Array], tuple[Array, PyTree]], x: Array
) -> tuple[Array, Array, PyTree]:
    """The value of `fun`, its derivative by each unknown in a row, and its aux."""
    push = jax.vmap(lambda v: jax.jvp(fun, (x,), (v,), has_aux=True), out_axes=(None, 0, None))
    return push(jnp.eye(x.size, dtype=x.dtype))


def value_and_jacfwd_in_chunks(
    fun: Callable[[Array], tuple[Array, PyTree]], x: Array
) -> tuple[Array, Array, PyTree]:
    """The same, a few rows at a time if the tangents within `fun` would dwarf those rows."""
    found, push, aux = jax.linearize(fun, x, has_aux=True)
    largest = max(entries_made(jax.make_jaxpr(push)(x).jaxpr), default=0)
    needs_chunks = isinstance(found.size, int) and largest > 2 * max(found.size, x.size)
    axes = jnp.eye(x.size, dtype=x.dtype)
    return found, in_chunks(push, (axes,), x.size, x.size * largest if needs_chunks else 0), aux


def hessian_mode(gradient: Function, x: Array) -> str:
    """How to differentiate `gradient`: "forward", "reverse" or "differences"."""
    if has_forward_mode(gradient, x):
        return "forward"
    return "reverse" if has_reverse_mode(gradient, x) else "differences"


def hessian_operator(gradient: Function, x: Array, mode: str) -> Callable[[Array], Array]:
    """The map v ↦ ∇²f·v. The Hessian is symmetric, so either mode gives it."""
    if mode == "forward":
        return lambda v: jax.jvp(gradient, (x,), (v,))[1]
    if mode == "reverse":
        return lambda v: jax.vjp(gradient, x)[1](v)[0]
    rows = central_differences(gradient, x)
    return lambda v: dot((rows + rows.T) / 2, v)


def dense_hessian(gradient: Function, x: Array, mode: str) -> Array:
    return jax.vmap(hessian_operator(gradient, x, mode), 1, 1)(jnp.eye(x.size, dtype=x.dtype))


def central_differences(fun: Callable[[Array], Array], x: Array) -> Array:
    """The derivative of `fun` by each entry of the real array `x`, along a new first axis.

    The right step is unknown: an entry may be near 0 by chance, or in tiny units. So steps are
    tried in proportion to the entry, and to the whole. The two neighbouring steps whose quotients
    agree best win (Stepleman and Winarsky, 1979).
    """
    flat, factors = x.ravel(), np.array(_STEP_FACTORS, x.dtype) * epsilon(x) ** (1 / 3)

    def by_entry(k: Array) -> Array:
        def quotient(step: Array) -> Array:
            ends = flat[k] + jnp.stack([step, -step])
            ahead, behind = lax.map(lambda end: fun(flat.at[k].set(end).reshape(x.shape)), ends)
            return (ahead - behind) / (ends[0] - ends[1]).astype(ahead.dtype)

        sizes = jnp.stack([jnp.abs(flat[k]), jnp.maximum(max_norm(flat), 1)])
        found: Any = lax.map(quotient, jnp.outer(sizes, factors).ravel())
        ladders = found.reshape(2, len(factors), -1)
        longer, shorter = ladders[:, :-1], ladders[:, 1:]
        gaps = jnp.max(jnp.abs(longer - shorter), -1) / jnp.max(jnp.abs(longer), -1)
        # A step too short to change anything gives 0/0. A step that changes only some results may
        # agree with its neighbour exactly, so among good steps the later ones win.
        gaps = jnp.where(jnp.isnan(gaps), jnp.inf, jnp.maximum(gaps, epsilon(x) ** 0.5))
        gaps = gaps.ravel()[::-1]
        return shorter.reshape(-1, *found.shape[1:])[::-1][jnp.argmin(gaps)]

    return lax.map(by_entry, jnp.arange(x.size))
