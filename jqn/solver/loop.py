"""A run of line searches: its start, what it hands to a review, and its result."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import FALSE, dot, max_norm, select
from jqn.methods.least_squares import inverse_gram
from jqn.results.result import Result
from jqn.results.state import STATE_VERSION, SolverState
from jqn.solver import descent as descents
from jqn.solver import review as reviews
from jqn.solver.constants import MAX_TRIALS, MOST_COMPLETE
from jqn.solver.face import Face, face_of_bounds
from jqn.solver.findings import Check, Subject, Thresholds
from jqn.solver.line import open_line
from jqn.solver.parts import Descent, Held, Point, Solver
from jqn.solver.review import Handover, Run, new_run
from jqn.solver.scales import check_sizes, present_extent


def start(solver: Solver, x: Array, output: Point, earlier: SolverState | None = None) -> Run:
    """The run from `x`, before its first evaluation. `output` has the shapes of one."""
    state = descents.start(solver, x, output)
    if earlier is not None:
        structure: Any
        leaves, structure = jax.tree.flatten(state.memory)
        kept = zip(jax.tree.leaves(earlier.memory), leaves, strict=True)
        memory = structure.unflatten([jnp.asarray(old, new.dtype) for old, new in kept])
        memory = select(earlier.usable, memory, state.memory)
        state = state._replace(memory=memory, reset=~earlier.usable)
    return new_run(state)


def conclude(solver: Solver, run: Run) -> Result:
    """The result, over the flattened unknowns."""
    state, point, kept = run.descent, run.descent.point, None
    if solver.keep_state:
        usable = jnp.isfinite(point.value)
        for leaf in jax.tree.leaves(state.memory):
            usable &= jnp.all(jnp.isfinite(leaf))
        memory = {type(solver.method).__name__: state.memory}
        kept = SolverState(jnp.int32(STATE_VERSION), point.x, memory, usable, run.model.near)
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
    point, box, oracle, precision = run.descent.point, solver.box, solver.oracle, solver.precision
    noise, columns = precision.least_noise * jnp.abs(point.value), point.columns
    extent = present_extent(run.descent.extent, point, run.descent.start_value)
    sizes = check_sizes(extent, point.grad, noise, box)
    face = _face(solver, point, sizes, noise)
    # A large constant in f can hide a real decrease, so only a tiny step is skipped. A sum of
    # squares has no such constant, so it may skip a longer one.
    negligible = precision.negligible if columns is None else precision.near

    def evaluate(x: Array, for_curvature: Array) -> tuple[Point, int]:
        held = None if point.residuals is None else Held(point.residuals, for_curvature)
        return oracle.differentiate(x, held).seen_from(point, solver.l1), 0

    subject = Subject(
        point,
        evaluate,
        oracle.cheap_to_compile,
        precision,
        box,
        sizes,
        face,
        Thresholds(noise, 2 * precision.eps * jnp.abs(point.grad), noise, 0, negligible),
        complete=point.x.size <= MOST_COMPLETE,
        held=FALSE if box is None else ~face.free & (box.lower < box.upper),
        precondition=solver.precondition,
    )
    if columns is not None:
        subject = subject._replace(whole_product=functools.partial(_with_gauss_newton, columns))
    return Handover(subject, functools.partial(_after_check, solver, run.descent, face))


def _with_gauss_newton(columns: Array, s: Array, y: Array) -> Array:
    """Where a model passes through 0 or infinity, `y` may not be finite, and JᵀJ·s must do."""
    return dot(columns, dot(s, columns)) + jnp.where(jnp.isfinite(y), y, 0)


def _face(solver: Solver, point: Point, sizes: Array, noise: Array) -> Face:
    x, box = point.x, solver.box
    if box is None:
        return face_of_bounds(sizes, np.ones(x.shape, bool), None)
    # An extent may be mere rounding error, over which any multiplier would look like 0.
    size = jnp.where(sizes < solver.precision.eps * max_norm(sizes), max_norm(sizes), sizes)
    level = (jnp.abs(point.grad) * size <= noise) & (box.lower < box.upper)
    inward = jnp.where(
        level, (x <= box.lower).astype(np.int32) - (x >= box.upper).astype(np.int32), 0
    )
    return face_of_bounds(sizes, ~box.active_set(x, point.grad) | level, inward)


def _after_check(
    solver: Solver, state: Descent, face: Face, check: Check, progressed: Array
) -> Descent:
    """The descent that goes on from the measured curvature."""
    (found, curvature, move, *_), point, box = check, state.point, solver.box
    memory, (steps, changes) = state.memory, curvature.pivots
    if solver.hess_inv0 is None:
        pairs = steps * face.basis[None], changes * face.dual[None]
        memory = solver.method.learn_curvature(memory, *pairs)
    if box is not None:
        move = jnp.where(box.blocks(point.x, move), 0, move)
    slope = dot(point.grad, move)
    # If Newton's step has led nowhere, restart the method where it stands: a step of 0.
    descends = progressed & (slope < 0)
    step = (descends | found.lower).astype(slope.dtype)
    line = open_line(solver, point.x, move, slope, step)
    return state._replace(
        # A lower point needs no search.
        line=line._replace(trials=jnp.where(found.lower, np.int32(MAX_TRIALS), line.trials)),
        memory=memory,
        reset=~descends | found.lower,
    )
