"""A call of `minimize`, traced: the objective, its options, and how one run of it goes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._compile import Skeleton, take_apart
from jqn._numerics import PyTree
from jqn._options import Options
from jqn._watching import close_run_bar, watcher
from jqn.derivatives.implicit import attach
from jqn.derivatives.unrolled import evaluate_safely, run_unrolled
from jqn.solver.kernel import fits_one_kernel
from jqn.solver.loop import Solver, State
from jqn.solver.objective import Objective, Point, trace
from jqn.solver.result import Result
from jqn.solver.stopping import Stopping
from jqn.solver.unknowns import Layout

# With a larger matrix, one matrix product for all lanes beats a product for each.
LIGHT_ENTRIES = 2**13


@dataclasses.dataclass(frozen=True)
class Task:
    """What all runs of one call share. Its results hold flat vectors."""

    objective: Objective
    layout: Layout
    options: Options
    # Whether the objective can join the solver in one kernel. If not, it stays outside, where
    # XLA has all its operations and a batch evaluates it for many lanes at once.
    light: bool

    def solver(self, params: list[Array], bar: bool = False) -> Solver:
        objective, options, dtype = self.objective, self.options, self.layout.dtype
        evaluate = functools.partial(evaluate_safely, objective) if options.unroll else objective
        method, search, gtol, xtol, ftol = cast_settings(
            (options.method, options.search, options.gtol, options.xtol, options.ftol), dtype
        )
        limits = options.maxiter, options.maxfev
        return Solver(
            evaluate=lambda x: evaluate(x, params),
            output=objective.output,
            method=method,
            search=search,
            stopping=Stopping(gtol, xtol, ftol, *limits, objective.x_eps, objective.value_eps),
            box=options.box,
            hess_inv0=options.hess_inv0,
            history=options.history,
            fuse=not self.light and not options.unroll,
            watch=watcher(options.callback, bar, self.layout, options.maxiter),
        )

    def detached(self) -> "Task":
        """The same task, with settings through which no derivative passes."""
        skeleton, arrays = take_apart(self.options)
        return dataclasses.replace(self, options=skeleton.fill(lax.stop_gradient(arrays)))

    def conclude(self, state: State) -> Result:
        x, value, grad, aux = state.point
        hess_inv = self.options.method.hess_inv(state.memory)
        return Result(
            x, value, grad, hess_inv, state.nit, state.nfev, state.status, aux, state.history
        )

    def run(self, x: Array, params: list[Array]) -> Result:
        solver = self.solver(params, bar=self.options.progress)
        state = solver.run(solver.start(x))
        if self.options.progress:
            close_run_bar(state)
        return self.conclude(state)

    def unroll(self, x: Array, params: list[Array]) -> Result:
        solver = self.solver(params)
        return self.conclude(run_unrolled(solver, solver.start(x), self.options.unroll))

    def differentiable(self, result: Result, params: list[Array]) -> Result:
        """`result` with its implicit derivatives."""
        point = Point(result.x, result.fun, result.jac, result.aux)
        x, value, grad, aux = attach(
            self.objective, params, self.options.box, point, result.success
        )
        return dataclasses.replace(result, x=x, fun=value, jac=grad, aux=aux)


def trace_task(
    fun: Callable[..., Any], layout: Layout, args: Skeleton, arrays: list[Any], options: Options
) -> tuple[Task, list[Array]]:
    """The task, and the arrays that `fun` closed over. Only the types of `arrays` are read."""

    def with_args(x: PyTree, *arrays: Array) -> Any:
        return fun(x, *args.fill(list(arrays)))

    objective, closed_over = trace(
        with_args, layout, arrays, options.has_aux, options.value_and_grad
    )
    light = fits_one_kernel(objective, objective.output.x, closed_over + arrays, most=LIGHT_ENTRIES)
    return Task(objective, layout, options, light), closed_over


def cast_settings(settings: PyTree, dtype: Any) -> PyTree:
    """Give numeric settings the dtype of the work, so that they never widen it."""
    skeleton, arrays = take_apart(settings)
    return skeleton.fill(
        [
            jnp.asarray(v, dtype) if jnp.issubdtype(jnp.result_type(v), jnp.floating) else v
            for v in arrays
        ]
    )


def map_unknowns(change: Callable[[Any], Any], result: Result) -> Result:
    """Apply `change` to each field that is shaped like the unknowns."""
    history = result.history
    if history is not None:
        history = dataclasses.replace(history, x=change(history.x))
    return dataclasses.replace(result, x=change(result.x), jac=change(result.jac), history=history)
