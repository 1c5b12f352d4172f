"""From a result over the flattened unknowns back to the user's structure."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree
from jqn.inputs.unknowns import Layout
from jqn.objective.function import conjugates
from jqn.objective.problem import Problem
from jqn.results.result import Result


def in_leaves(problem: Problem, result: Result) -> Result:
    """`result`, with an array for each leaf and each constraint in place of flat vectors."""
    if problem.objective.is_constrained:
        shapes = problem.objective.program.output.constraints.values
        parts = jnp.split(result.multipliers, np.cumsum([v.size for v in shapes]))[:-1]
        multipliers = [part.reshape(v.shape) for part, v in zip(parts, shapes, strict=True)]
        result = dataclasses.replace(result, multipliers=multipliers)
    return _map_unknowns(result, lambda x: point_of(problem, x), lambda g: gradient_of(problem, g))


def point_of(problem: Problem, flat: Array) -> list[Array]:
    layout = problem.objective.layout
    return layout.merged(layout.split(flat), problem.x0)


def gradient_of(problem: Problem, flat: Array) -> list[Array]:
    layout, held = problem.objective.layout, problem.options.held
    if held is not None:
        flat = jnp.where(jnp.broadcast_to(held, flat.shape), 0, flat)
    return layout.merged(conjugates(layout.split(flat)))


def as_user_pytrees(layout: Layout, result: Result, runaway: Any) -> Result:
    """The user's pytrees around those arrays. They may hold what no compiled program can return."""
    if layout.frozen and runaway is not None:
        runaway = np.asarray(runaway)
        runaway = np.where(runaway < 0, runaway, layout.frozen.flat_places[runaway])
    return _map_unknowns(result, layout.build, layout.build).with_runaway(runaway)


def _map_unknowns(
    result: Result, of_x: Callable[[Any], PyTree], of_jac: Callable[[Any], PyTree]
) -> Result:
    history = result.history
    if history is not None:
        history = dataclasses.replace(history, x=of_x(history.x), jac=of_jac(history.jac))
    return dataclasses.replace(result, x=of_x(result.x), jac=of_jac(result.jac), history=history)
