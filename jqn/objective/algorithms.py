"""Which algorithm solves a problem, as the parts that `execution/` runs without knowing it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jqn.constrained import descent as sqp_descent
from jqn.constrained import loop as sqp_loop
from jqn.constrained import parts as sqp
from jqn.objective.lagrangian import combination, linearised_constraints
from jqn.objective.problem import Problem
from jqn.solver import descent, loop
from jqn.solver.parts import Point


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

    names = (name for name in sqp.SQPSolver._fields if name in plain._fields)
    settings = {name: getattr(plain, name) for name in names}
    return sqp.SQPSolver(evaluate, combined, objective.cheap_to_compile, **settings)


_LINE_SEARCH = Algorithm(
    solver=lambda problem: problem.solver,
    start=loop.start,
    next_point=descent.next_point,
    evaluate=lambda solver, x: solver.oracle.evaluate(x),
    advance=descent.advance,
    review=loop.review,
    conclude=loop.conclude,
)
_SQP = Algorithm(
    solver=_sqp_solver,
    start=sqp_loop.start,
    next_point=sqp_descent.next_point,
    evaluate=lambda solver, x: solver.evaluate(x),
    advance=sqp_descent.advance,
    review=sqp_loop.review,
    conclude=sqp_loop.conclude,
)
