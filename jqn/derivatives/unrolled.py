"""Derivatives through the iterations themselves."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import detach_unless, in_any_lane
from jqn.solver.loop import Solver
from jqn.solver.point import Point
from jqn.solver.state import State

Objective = Callable[[Array, list[Array]], Point]


def run_unrolled(solver: Solver, state: State, trips: int) -> State:
    """A run of at most `trips` trips, keeping about 2√trips states for the way back."""
    length = math.isqrt(trips - 1) + 1

    def repeat(body: Callable[[State], State], state: State) -> State:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def guarded(state: State, _: None) -> tuple[State, None]:
            return lax.cond(in_any_lane(state.running), body, lambda state: state, state), None

        return lax.scan(guarded, state, length=length)[0]

    return repeat(lambda state: repeat(solver.trip, state), state)


def evaluate_safely(objective: Objective, x: Array, params: list[Array]) -> Point:
    """An evaluation that lets no NaN into a derivative, where even a factor of 0 would keep it."""
    point = _evaluate(objective, x, params)
    # The solver only compares values, but multiplies by gradients.
    finite = jnp.all(jnp.isfinite(point.grad))
    grad, linear = jax.tree.map(lambda v: jnp.where(finite, v, 0), (point.grad, point.linear))
    return point._replace(value=jnp.where(finite, point.value, jnp.nan), grad=grad, linear=linear)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluate(objective: Objective, x: Array, params: list[Array]) -> Point:
    return objective(x, params)


@_evaluate.defjvp
def _evaluate_jvp(objective: Objective, primals: Any, tangents: Any) -> tuple[Point, Point]:
    point = objective(*lax.stop_gradient(primals))
    # Second derivatives overflow before first ones do, so leave them room.
    limit = float(jnp.finfo(point.value.dtype).max) ** 0.5
    tame = jnp.isfinite(point.value) & jnp.all(jnp.abs(point.grad) < limit)

    def guarded(x: Array, params: list[Array]) -> Point:
        return detach_unless(tame, objective(*detach_unless(tame, (x, params))))

    return jax.jvp(guarded, primals, tangents)
