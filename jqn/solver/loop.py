"""A run of line searches: its start, what it hands to a review, and its result."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import dot, max_norm, select
from jqn.methods.least_squares import inverse_gram
from jqn.results.result import Result
from jqn.results.state import STATE_VERSION, SolverState
from jqn.solver import descent as descents
from jqn.solver import review as reviews
from jqn.solver.constants import (
    EVALUATIONS_PER_DIRECTION,
    FEWEST_DIRECTIONS,
    MAX_TRIALS,
    MOST_COMPLETE,
)
from jqn.solver.curvature import coordinate_face
from jqn.solver.findings import Check, Subject
from jqn.solver.line import open_line
from jqn.solver.parts import Descent, Point, Solver
from jqn.solver.review import Handover, Run, new_run


def start(solver: Solver, x: Array, output: Point, earlier: SolverState | None = None) -> Run:
    """The run from `x`, before its first evaluation. `output` has the shapes of one."""
    state = descents.start(solver, x, output)
    no = state.stalled
    measured = no if solver.keep_state or solver.warm else None
    if earlier is not None:
        structure: Any
        leaves, structure = jax.tree.flatten(state.memory)
        kept = zip(jax.tree.leaves(earlier.memory), leaves, strict=True)
        memory = structure.unflatten([jnp.asarray(old, new.dtype) for old, new in kept])
        memory, measured = select(earlier.usable, (memory, earlier.surveyed), (state.memory, no))
        state = state._replace(memory=memory, reset=~earlier.usable)
    return new_run(state)._replace(measured=measured)


def conclude(solver: Solver, run: Run) -> Result:
    """The result, over the flattened unknowns."""
    state, point, kept = run.descent, run.descent.point, None
    if solver.keep_state:
        usable = jnp.isfinite(point.value)
        for leaf in jax.tree.leaves(state.memory):
            usable &= jnp.all(jnp.isfinite(leaf))
        memory = {type(solver.method).__name__: state.memory}
        kept = SolverState(jnp.int32(STATE_VERSION), point.x, memory, usable, run.measured)
    hess_inv = solver.method.hess_inv(state.memory)
    if hess_inv is None and point.columns is not None:
        hess_inv = inverse_gram(point.columns, solver.precision.value_eps, point.lengths)
    grad = point.grad
    if solver.l1 is not None:
        # At an unknown that stays at 0, the least subgradient is 0.
        grad = jnp.where(point.orthant == 0, 0, grad)
    return Result(
        x=point.x,
        fun=point.value,
        jac=grad,
        hess_inv=hess_inv,
        nit=state.nit,
        nfev=state.nfev,
        status=state.status,
        aux=point.aux,
        history=state.history,
        state=kept,
    )


def review(solver: Solver, run: Run) -> Run:
    return reviews.review(solver.at(run.descent.point), run, _hand_over)


def _hand_over(solver: Solver, run: Run) -> Handover:
    state = run.descent
    go_on = functools.partial(_after_check, solver, state)
    return Handover(
        _subject(solver, state), _max_directions(solver, run), state.start_sensitivity, go_on
    )


def _subject(solver: Solver, state: Descent) -> Subject:
    point, box, oracle, largest = state.point, solver.box, solver.oracle, max_norm(state.extent)
    # An unknown that has never left 0 has shown no scale of its own.
    typical = jnp.where(state.extent > 0, state.extent, jnp.where(largest > 0, largest, 1))
    # Nor has one that began at 0 and has barely moved. Take a length over which its slope shows.
    noise = solver.precision.least_noise * jnp.abs(point.value)
    length = jnp.minimum(16 * noise / jnp.abs(point.grad), jnp.maximum(largest, 1))
    unmoved = (state.start_sensitivity == 0) & (point.grad != 0)
    typical = jnp.where(unmoved & (typical < solver.precision.eps * length), length, typical)
    free = degenerate = None
    if box is not None:
        fixed = box.lower == box.upper
        typical = jnp.where(fixed, typical, jnp.minimum(typical, box.upper - box.lower))
        # An extent may be mere rounding error, over which any multiplier would look like 0.
        size = jnp.where(typical < solver.precision.eps * largest, largest, typical)
        level = (jnp.abs(point.grad) * size <= noise) & ~fixed
        free = ~box.active_set(point.x, point.grad) | level
        degenerate = ((point.x <= box.lower) | (point.x >= box.upper)) & level
    columns = point.columns
    return Subject(
        point,
        lambda x: (oracle.differentiate(x, point.residuals).seen_from(point, solver.l1), 0),
        oracle.cheap_to_compile,
        solver.precision,
        box,
        lambda held: coordinate_face(typical, None if free is None else free & ~held),
        degenerate,
        None if columns is None else lambda s: dot(columns, dot(s, columns)),
    )


def _after_check(solver: Solver, state: Descent, check: Check, progressed: Array) -> Descent:
    """The descent that goes on from the measured curvature."""
    (found, curvature, move, *_), point, box = check, state.point, solver.box
    memory = state.memory
    if solver.hess_inv0 is None:
        memory = solver.method.learn_curvature(memory, curvature.positive_steps, curvature.changes)
    if box is not None:
        move = jnp.where(box.blocks(point.x, move), 0, move)
    slope = dot(point.grad, move)
    # If Newton's step has led nowhere, restart the method where it stands: a step of 0.
    descends = progressed & (slope < 0)
    step = (descends | found.lower).astype(slope.dtype)
    line = open_line(point.x, move, slope, step, solver.search, box)
    return state._replace(
        # A lower point needs no search.
        line=line._replace(trials=jnp.where(found.lower, np.int32(MAX_TRIALS), line.trials)),
        memory=memory,
        reset=~descends | found.lower,
    )


def _max_directions(solver: Solver, run: Run) -> Array | None:
    """How many directions to measure; None for all."""
    n, count = run.descent.point.x.size, run.descent.nfev // EVALUATIONS_PER_DIRECTION
    count = jnp.clip(count, FEWEST_DIRECTIONS, MOST_COMPLETE) if n > MOST_COMPLETE else jnp.int32(n)
    if solver.warm and solver.method.hess_inv(run.descent.memory) is not None:
        # A matrix that an earlier run measured, and that still leads to a stall, needs a sample.
        return jnp.where(run.measured & jnp.isnan(run.model.value), 2, count)
    return count if n > MOST_COMPLETE else None
