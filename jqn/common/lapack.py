"""Keep batches of factorisations away from LAPACK.

On a CPU, a batched factorisation hands its matrices to XLA's thread pool, and waits for them
on a thread of that pool. As many such calls as there are threads wait for each other for ever,
whether they come from two devices, two Python threads or one program. So jqn factors one
matrix at a time, under any transformation, at about the same cost.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import PyTree
from jqn.common.programs import Rule, equations, rewrite, trace, types_of
from jqn.common.unstable import (
    Jaxpr,
    JaxprEqn,
    UndefinedPrimal,
    Zero,
    define_primitive,
    eval_jaxpr,
    lower_fun,
)

_FACTORISATIONS = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)


def factorises(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name in _FACTORISATIONS for equation in equations(jaxpr))


def one_at_a_time(fun: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fun`, whose factorisations `vmap` will not batch on a CPU."""

    def call(*inputs: PyTree) -> PyTree:
        program, closed_over = trace(fun, *inputs)
        jaxpr = program.jaxpr
        leaves = _in_turn_p.bind(*closed_over, *jax.tree.leaves(inputs), jaxpr=jaxpr)
        return jax.tree.unflatten(jax.tree.structure(program.output), leaves)

    return call


def unstacked(equation: JaxprEqn) -> Rule | None:
    """The rule that turns the factorisation of a stack of matrices into a loop over them."""
    name = equation.primitive.name
    if name not in _FACTORISATIONS:
        return None
    stack = types_of(equation.invars)[0].shape[: -1 if name == "tridiagonal_solve" else -2]
    if not stack:
        return None

    def loop(*arrays: Array) -> list[Array]:
        rows = [a.reshape(math.prod(stack), *a.shape[len(stack) :]) for a in arrays]
        found = lax.map(lambda row: equation.primitive.bind(*row, **equation.params), rows)
        return [a.reshape(*stack, *a.shape[1:]) for a in jax.tree.leaves(found)]

    return loop


def _call(jaxpr: Jaxpr, *arrays: Array) -> list[Array]:
    return eval_jaxpr(jaxpr, [], *arrays)


def _with_some(jaxpr: Jaxpr, fixed: dict[int, Array], chosen: dict[int, Array]) -> list[Array]:
    return _call(jaxpr, *(array for _, array in sorted((fixed | chosen).items())))


def _run(*arrays: Array, jaxpr: Jaxpr) -> list[Array]:
    return _call(rewrite(jaxpr, unstacked), *arrays)


def _batch(arrays: Any, axes: Any, *, jaxpr: Jaxpr) -> tuple[list[Array], list[int]]:
    shared = {k: array for k, array in enumerate(arrays) if axes[k] is None}
    batched = {k: jnp.moveaxis(a, axes[k], 0) for k, a in enumerate(arrays) if k not in shared}

    def loop(shared: dict[int, Array], batched: dict[int, Array]) -> list[Array]:
        return lax.map(functools.partial(_with_some, jaxpr, shared), batched)

    at_once = jax.vmap(functools.partial(_with_some, jaxpr), (None, 0))
    found = lax.platform_dependent(shared, batched, cpu=one_at_a_time(loop), default=at_once)
    return found, [0] * len(found)


def _jvp(arrays: Any, tangents: Any, *, jaxpr: Jaxpr) -> tuple[list[Array], list[Any]]:
    moving = {k: t for k, t in enumerate(tangents) if not isinstance(t, Zero)}
    real = [jnp.issubdtype(v.dtype, jnp.inexact) for v in types_of(jaxpr.outvars)]

    def push(arrays: dict[int, Array], moving: dict[int, Array]) -> list[Array]:
        change = functools.partial(_with_some, jaxpr, arrays)
        pushed = jax.jvp(change, ({k: arrays[k] for k in moving},), (moving,))[1]
        return [tangent for tangent, keep in zip(pushed, real, strict=True) if keep]

    found = iter(one_at_a_time(push)(dict(enumerate(arrays)), moving))
    return _in_turn_p.bind(*arrays, jaxpr=jaxpr), [
        next(found) if keep else Zero(v.aval.to_tangent_aval())
        for v, keep in zip(jaxpr.outvars, real, strict=True)
    ]


def _transpose(cotangents: Any, *arrays: Any, jaxpr: Jaxpr) -> list[Array | None]:
    fixed = {k: a for k, a in enumerate(arrays) if not isinstance(a, UndefinedPrimal)}

    def pull(fixed: dict[int, Array], cotangents: list[Array]) -> dict[int, Array]:
        # The program is linear in the rest, so its derivative anywhere is the program itself.
        zeros = {k: _zeros(a.aval) for k, a in enumerate(arrays) if k not in fixed}
        return jax.vjp(functools.partial(_with_some, jaxpr, fixed), zeros)[1](cotangents)[0]

    pulled = one_at_a_time(pull)(
        fixed, [_zeros(c.aval) if isinstance(c, Zero) else c for c in cotangents]
    )
    return [pulled.get(k) for k in range(len(arrays))]


def _zeros(aval: Any) -> Any:
    xp: Any = np if aval.dtype == jax.dtypes.float0 else jnp
    return xp.zeros(aval.shape, aval.dtype)


# Calls its `jaxpr`. Under `vmap` it loops on a CPU, and its derivatives are such calls too.
_in_turn_p = define_primitive(
    "jqn_in_turn",
    run=_run,
    types=lambda *_, jaxpr: [v.aval for v in jaxpr.outvars],
    lowerings={
        None: lower_fun(lambda *arrays, jaxpr: _call(jaxpr, *arrays)),
        "cpu": lower_fun(_run),
    },
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
)
