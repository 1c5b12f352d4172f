"""One run as five traced programs, which every way of running puts together in its own way."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import PyTree, select
from jqn.common.programs import Program, Rules, equations, trace
from jqn.execution.watching import close_run_bar, watcher
from jqn.inputs.problem import Problem
from jqn.inputs.skeleton import Skeleton, take_apart
from jqn.inputs.state import name_of
from jqn.results.result import Result
from jqn.results.state import STATE_VERSION, SolverState
from jqn.solver.loop import Solver
from jqn.solver.point import Point
from jqn.solver.state import State
from jqn.solver.stopping import Stopping


@dataclasses.dataclass(frozen=True)
class Stage:
    """A program of a run's arrays, among which are those that it closed over."""

    program: Program
    inputs: int
    closed_over: slice

    def __call__(self, arrays: list[Array], *rest: PyTree) -> PyTree:
        return self.program(arrays[self.closed_over], arrays[: self.inputs], *rest)


@dataclasses.dataclass(frozen=True, eq=False)
class Stages:
    """`start` gives a state. A trip is `request`, which gives the state and an x, `evaluate` at
    that x, and `advance`. `conclude` gives a `Result` of flat vectors."""

    start: Stage
    request: Stage
    evaluate: Stage
    advance: Stage
    conclude: Stage

    def respond(self, arrays: list[Array], state: State, new: Point) -> tuple[State, Array]:
        """All of the solver's work between two evaluations."""
        return self.request(arrays, self.advance(arrays, state, new))

    def begin(self, arrays: list[Array]) -> tuple[State, Array]:
        state = self.start(arrays)
        return state, state.point.x

    @property
    def programs(self) -> list[Program]:
        return [stage.program for stage in vars(self).values()]

    @property
    def names_devices(self) -> bool:
        """Whether the objective names mesh axes or devices, so that XLA may split the program."""
        return any(
            step.primitive.name.startswith(("psum", "pmax", "pmin", "axis_", "all_", "shard"))
            or any(step.params.get("devices", ()))
            for program in self.programs
            for step in equations(program.jaxpr)
        )

    def rewritten(self, rules: Rules) -> "Stages":
        return Stages(
            *(
                dataclasses.replace(s, program=s.program.rewritten(rules))
                for s in vars(self).values()
            )
        )


def trace_stages(skeleton: Skeleton, shapes: list[Any], bar: bool) -> tuple[Stages, list[Any]]:
    """The stages of a problem whose arrays have `shapes`, and the further arrays that they read."""
    closed_over: list[Any] = []

    def stage(work: Callable[..., PyTree], *rest: PyTree) -> Stage:
        # As one call, a stage joins a larger program without being traced again.
        whole = jax.jit(lambda arrays, *rest: work(skeleton.fill(arrays), *rest))
        program, arrays = trace(whole, shapes, *rest)
        first = len(shapes) + len(closed_over)
        closed_over.extend(arrays)
        return Stage(program, len(shapes), slice(first, first + len(arrays)))

    def conclude_and_report(problem: Problem, state: State) -> Result:
        if bar:
            close_run_bar(state)
        return conclude(problem, state)

    # The objective's gradient is traced here, and nowhere else.
    x = skeleton.fill(shapes).objective.layout.flat_type
    evaluate = stage(lambda problem, x: solver_for(problem).evaluate(x), x)
    point = evaluate.program.output
    first = stage(lambda problem: start(problem, solver_for(problem), point))
    state = first.program.output
    request = stage(lambda problem, state: solver_for(problem).request(state), state)
    advance = stage(lambda problem, *rest: solver_for(problem, bar).advance(*rest), state, point)
    return Stages(first, request, evaluate, advance, stage(conclude_and_report, state)), closed_over


def solver_for(problem: Problem, bar: bool = False) -> Solver:
    objective, options, layout = problem.objective, problem.options, problem.objective.layout
    method, search, gtol, xtol, ftol = _cast(
        (options.method, options.search, options.gtol, options.xtol, options.ftol), layout.dtype
    )
    limits = options.maxiter, options.maxfev
    return Solver(
        evaluate=functools.partial(objective, params=problem.params, linearise=method._linearises),
        method=method,
        search=search,
        stopping=Stopping(gtol, xtol, ftol, *limits, objective.x_eps, objective.value_eps),
        box=options.box,
        hess_inv0=options.hess_inv0,
        history=options.history,
        warm=None if problem.state is None else problem.state.usable,
        watch=watcher(options.callback, bar, layout, options.maxiter),
    )


def start(problem: Problem, solver: Solver, output: Point) -> State:
    state = solver.start(problem.objective.layout.join(problem.x0), output)
    if (earlier := problem.state) is not None:
        structure: Any
        leaves, structure = jax.tree.flatten(state.memory)
        kept = zip(jax.tree.leaves(earlier.memory), leaves, strict=True)
        memory = structure.unflatten([jnp.asarray(old, new.dtype) for old, new in kept])
        state = state._replace(
            memory=select(earlier.usable, memory, state.memory),
            evidence=state.evidence._replace(trusted=earlier.usable & earlier.surveyed),
        )
    return state


def conclude(problem: Problem, state: State) -> Result:
    point, method, kept = state.point, problem.options.method, None
    if problem.options.keep_state:
        usable = jnp.isfinite(point.value)
        for leaf in jax.tree.leaves(state.memory):
            usable &= jnp.all(jnp.isfinite(leaf))
        memory = {name_of(method): state.memory}
        kept = SolverState(
            jnp.int32(STATE_VERSION), point.x, memory, usable, state.evidence.trusted
        )
    return Result(
        x=point.x,
        fun=point.value,
        jac=point.grad,
        hess_inv=method._inverse(state.memory, point.linear, problem.objective.value_eps),
        nit=state.nit,
        nfev=state.nfev,
        status=state.status,
        aux=point.aux,
        history=state.history,
        state=kept,
    )


def _cast(settings: PyTree, dtype: Any) -> PyTree:
    """Give numeric settings the dtype of the work, so that they never widen it."""
    skeleton, arrays = take_apart(settings)
    floats = [jnp.issubdtype(jnp.result_type(v), jnp.floating) for v in arrays]
    return skeleton.fill(
        [jnp.asarray(v, dtype) if f else v for v, f in zip(arrays, floats, strict=True)]
    )
