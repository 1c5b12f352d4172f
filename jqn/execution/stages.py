"""One run as six traced programs, which every way of running puts together in its own way."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jqn.common.numerics import PyTree
from jqn.common.programs import Pass, Program, equations, trace
from jqn.execution.watching import close_run_bar, watcher
from jqn.inputs.static import StaticPart
from jqn.objective.algorithms import algorithm_for
from jqn.objective.problem import Problem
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

    def rewritten(self, change: Pass) -> "Stage":
        program = Program(change(self.program.jaxpr), self.program.output)
        return dataclasses.replace(self, program=program)


@dataclasses.dataclass(frozen=True, eq=False)
class Stages:
    """`start` gives a run. A pass of a descent is `next_point`, `evaluate` and `advance`. After a
    descent, `review` ends the run or sends it on. `conclude` gives a `Result` of flat vectors."""

    start: Stage
    next_point: Stage
    evaluate: Stage
    advance: Stage
    review: Stage
    conclude: Stage
    reviews: bool  # if not, `review` does nothing, and a run is left where it first stalls

    def respond(self, arrays: list[Array], state: Descent, new: Point) -> tuple[Descent, Array]:
        """All of the solver's work between two evaluations."""
        state = self.advance(arrays, state, new)
        return state, self.next_point(arrays, state)

    @property
    def programs(self) -> list[Program]:
        return [stage.program for stage in self._by_name.values()]

    @property
    def names_devices(self) -> bool:
        """Whether the objective names mesh axes or devices, so that XLA may split the program."""
        return any(
            step.primitive.name.startswith(("psum", "pmax", "pmin", "axis_", "all_", "shard"))
            or any(step.params.get("devices", ()))
            for step in equations(self.evaluate.program.jaxpr)
        )

    @property
    def has_loops(self) -> bool:
        """Whether the objective has loops of its own."""
        steps = equations(self.evaluate.program.jaxpr)
        return any(step.primitive.name in ("scan", "while") for step in steps)

    def rewritten(self, change: Pass) -> "Stages":
        changed: Any = {name: stage.rewritten(change) for name, stage in self._by_name.items()}
        return dataclasses.replace(self, **changed)

    @property
    def _by_name(self) -> dict[str, Stage]:
        return {name: stage for name, stage in vars(self).items() if isinstance(stage, Stage)}


def trace_stages(
    static: StaticPart, shapes: list[Any], bar: bool, reviews: bool = True
) -> tuple[Stages, list[Any]]:
    """The stages of a problem whose arrays have `shapes`, and the further arrays that they read."""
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
        options = problem.options
        watch = watcher(options.callback, bar, problem.objective.layout, options.solver["maxiter"])
        return algorithm.advance(algorithm.solver(problem)._replace(watch=watch), state, new)

    def conclude(problem: Problem, run: Run) -> Result:
        if bar:
            close_run_bar(run.descent)
        return algorithm.conclude(algorithm.solver(problem), run)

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
        stage(with_solver(algorithm.review) if reviews else lambda _, run: run, run),
        stage(conclude, run),
        reviews,
    ), closed_over
