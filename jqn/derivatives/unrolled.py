"""Derivatives through the iterations themselves."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import detach_unless, in_any_lane, select, when
from jqn.common.settings import is_traced
from jqn.objective.problem import Problem
from jqn.results.result import Result
from jqn.solver import loop
from jqn.solver.descent import one_pass
from jqn.solver.direction import descent_direction
from jqn.solver.parts import Point, Solver
from jqn.solver.review import Run

Objective = Callable[[Array, list[Array]], Point]


def run_unrolled(problem: Problem) -> Result:
    """A run of a known number of passes, which keeps about 2√passes states for the way back."""
    solver, fixed = problem.solver, jax.tree.map(_detached, problem).solver
    objective = functools.partial(problem.objective, linearise=solver.method.needs_jacobian)
    oracle = solver.oracle._replace(
        evaluate=lambda x: evaluate_safely(objective, x, problem.params)
    )
    solver, length = solver._replace(oracle=oracle), math.isqrt(problem.options.unroll - 1) + 1

    def repeat(body: Callable[[Run], Run], run: Run) -> Run:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def guarded(run: Run, _: None) -> tuple[Run, None]:
            return when(in_any_lane(run.descent.running), lambda: body(run), run), None

        return lax.scan(guarded, run, length=length)[0]

    def pass_and_review(run: Run) -> Run:
        run = run._replace(descent=one_pass(solver, run.descent))
        due = run.descent.running & run.descent.stalled
        return when(in_any_lane(due), lambda: select(due, _review(solver, fixed, run), run), run)

    output = jax.eval_shape(oracle.evaluate, problem.objective.layout.flat_type)
    run = loop.start(solver, problem.flat_x0, output, problem.state)
    run = repeat(lambda run: repeat(pass_and_review, run), run)
    return loop.conclude(solver, run)


def _review(solver: Solver, fixed: Solver, run: Run) -> Run:
    """A curvature check is not differentiated. The direction that it gives keeps its value, but
    borrows the tangent of the method's own direction: a straight-through estimate."""
    after = loop.review(fixed, lax.stop_gradient(run))
    state, point = after.descent, run.descent.point
    own, _ = descent_direction(solver, state.memory, point)
    line = state.line._replace(direction=state.line.direction + (own - lax.stop_gradient(own)))
    return after._replace(
        descent=state._replace(point=point, line=line, history=run.descent.history)
    )


def _detached(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if is_traced(leaf) else leaf


def evaluate_safely(objective: Objective, x: Array, params: list[Array]) -> Point:
    """An evaluation that lets no NaN into a derivative, where even a factor of 0 would keep it."""
    point = _evaluate(objective, x, params)
    # The solver only compares values, but multiplies by gradients.
    finite = jnp.all(jnp.isfinite(point.grad))
    slopes = point.grad, point.residuals, point.columns, point.lengths
    grad, *linear = jax.tree.map(lambda v: jnp.where(finite, v, 0), slopes)
    return Point(point.x, jnp.where(finite, point.value, jnp.nan), grad, point.aux, *linear)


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
