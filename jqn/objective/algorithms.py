"""Which algorithm solves a problem, as the parts that `execution/` runs without knowing it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jqn.constrained import descent as sqp_descent
from jqn.constrained import loop as sqp_loop
from jqn.constrained import parts as sqp
from jqn.inputs.static import partition
from jqn.methods import Newton
from jqn.objective.lagrangian import combination, linearised_constraints
from jqn.objective.problem import Problem
from jqn.solver import descent, loop
from jqn.solver.parts import Point
from jqn.solver.progress import Limits


class Algorithm(NamedTuple):
    """`solver` takes the problem, and each of the others takes that solver first."""

    solver: Callable[[Problem], Any]
    start: Callable[..., Any]
    next_point: Callable[..., Any]
    evaluate: Callable[..., Any]
    advance: Callable[..., Any]
    review: Callable[..., Any]
    conclude: Callable[..., Any]


def algorithm_for(problem: Problem) -> Algorithm:
    return _SQP if problem.objective.is_constrained else _LINE_SEARCH


def _sqp_solver(problem: Problem) -> sqp.SQPSolver:
    objective, params, plain = problem.objective, problem.params, problem.solver

    def evaluate(x: Array) -> sqp.Evaluation:
        point = plain.oracle.evaluate(x)
        (values, lower, upper), jacobian = linearised_constraints(objective, x, params)
        return sqp.Evaluation(
            point.x, point.value, point.grad, point.aux, values, lower, upper, jacobian
        )

    def combined(x: Array, *terms: Any) -> tuple[Point, Array]:
        return combination(objective, x, params, *terms)

    limits = {field.name: getattr(plain, field.name) for field in dataclasses.fields(Limits)}
    return sqp.SQPSolver(
        oracle=sqp.SQPOracle(evaluate, combined, objective.cheap_to_compile), **limits
    )


def _traced_once(advance: Callable[..., Any]) -> Callable[..., Any]:
    """`advance` under `jit`, so that all objectives share one trace. That is skipped for Newton's
    method, which calls the objective, and for a user's own method, search or callback."""
    traced = jax.jit(
        lambda static, arrays, *rest: advance(static.fill(arrays), *rest), static_argnums=0
    )

    def call(solver: Any, *rest: Any) -> Any:
        parts = [vars(solver).get(name, solver) for name in ("method", "search")]
        is_own = all(type(v).__module__.startswith("jqn.") and type(v) is not Newton for v in parts)
        if solver.watch is not None or not is_own:
            return advance(solver, *rest)
        return traced(*partition(solver._replace(oracle=None)), *rest)

    return call


_LINE_SEARCH = Algorithm(
    solver=lambda problem: problem.solver,
    start=loop.start,
    next_point=descent.next_point,
    evaluate=lambda solver, x: solver.oracle.evaluate(x),
    advance=_traced_once(descent.advance),
    review=loop.review,
    conclude=loop.conclude,
)
_SQP = Algorithm(
    solver=_sqp_solver,
    start=sqp_loop.start,
    next_point=sqp_descent.next_point,
    evaluate=lambda solver, x: solver.oracle.evaluate(x),
    advance=_traced_once(sqp_descent.advance),
    review=sqp_loop.review,
    conclude=sqp_loop.conclude,
)
