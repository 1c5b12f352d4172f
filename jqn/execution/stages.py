"""One run as six traced programs, which every way of running puts together in its own way."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jqn.common.numerics import PyTree, full_precision
from jqn.common.programs import Program, trace
from jqn.execution.watching import close_run_bar, watcher
from jqn.inputs.static import StaticPart
from jqn.objective.algorithms import algorithm_for
from jqn.objective.problem import Problem
from jqn.objective.unflatten import in_leaves
from jqn.results.result import Result
from jqn.solver.parts import Descent, Point
from jqn.solver.review import Run


@dataclasses.dataclass(frozen=True)
class Stage:
    """A program of a run's arrays, among which are those that it closed over."""

    program: Program
    inputs: int
    closed_over: slice

    def __call__(self, arrays: list[Array], *rest: PyTree) -> PyTree:
        return self.program(arrays[self.closed_over], arrays[: self.inputs], *rest)

    @property
    def output(self) -> PyTree:
        return self.program.output


@dataclasses.dataclass(frozen=True, eq=False)
class Stages:
    """`start` gives a run. A pass of a descent is `next_point`, `evaluate` and `advance`. After a
    descent, `review` ends the run or sends it on. `conclude` gives a `Result`."""

    start: Stage
    next_point: Stage
    evaluate: Stage
    advance: Stage
    review: Stage
    conclude: Stage

    def respond(self, arrays: list[Array], state: Descent, new: Point) -> tuple[Descent, Array]:
        """All of the solver's work between two evaluations."""
        state = self.advance(arrays, state, new)
        return state, self.next_point(arrays, state)

    @property
    def programs(self) -> list[Program]:
        return [stage.program for stage in vars(self).values()]


@full_precision()
def trace_stages(
    static: StaticPart, shapes: list[Any], bar: bool, in_user_leaves: bool = False
) -> tuple[Stages, list[Any]]:
    """The stages of a problem whose arrays have `shapes`, and the further arrays that they read.

    The result has flat vectors. Or else it has an array for each of the user's leaves, and comes
    with the run's `runaway`.
    """
    closed_over: list[Any] = []

    def stage(work: Callable[..., PyTree], *rest: PyTree) -> Stage:
        # As one call, a stage joins a larger program without being traced again.
        whole = jax.jit(lambda arrays, *rest: work(static.fill(arrays), *rest))
        program, arrays = trace(whole, shapes, *rest)
        first = len(shapes) + len(closed_over)
        closed_over.extend(arrays)
        return Stage(program.without_dead_code(), len(shapes), slice(first, first + len(arrays)))

    sample = static.fill(shapes)
    algorithm = algorithm_for(sample)

    def begin(problem: Problem, point: Point) -> Run:
        return algorithm.start(algorithm.solver(problem), problem.flat_x0, point, problem.state)

    def advance(problem: Problem, state: Descent, new: Point) -> Descent:
        watch = watcher(problem, bar)
        return algorithm.advance(algorithm.solver(problem)._replace(watch=watch), state, new)

    def conclude(problem: Problem, run: Run) -> Result | tuple[Result, Array]:
        if bar:
            close_run_bar(run.descent)
        result = algorithm.conclude(algorithm.solver(problem), run)
        return (in_leaves(problem, result), run.runaway) if in_user_leaves else result

    def with_solver(work: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return lambda problem, *rest: work(algorithm.solver(problem), *rest)

    evaluate = stage(with_solver(algorithm.evaluate), sample.objective.layout.flat_type)
    point = evaluate.program.output
    start = stage(lambda problem: begin(problem, point))
    run = start.program.output
    return Stages(
        start,
        stage(with_solver(algorithm.next_point), run.descent),
        evaluate,
        stage(advance, run.descent, point),
        stage(with_solver(algorithm.review), run),
        stage(conclude, run),
    ), closed_over
