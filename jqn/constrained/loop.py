"""A run of SQP: its start, what a verdict means in each phase, and its result."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import FALSE, ZERO, select
from jqn.constrained import descent as descents
from jqn.constrained.faces import hand_over
from jqn.constrained.parts import OPTIMISING, RESTORING, Best, Evaluation, SQPSolver
from jqn.results.result import Result
from jqn.results.state import STATE_VERSION, SolverState, SQPMemory
from jqn.results.status import Status, is_success
from jqn.solver import review as reviews
from jqn.solver.decision import first_status
from jqn.solver.review import Run, new_run


def start(solver: SQPSolver, x: Array, output: Evaluation, earlier: SolverState | None) -> Run:
    state = descents.start(solver, x, output)
    if earlier is not None:
        factor, multipliers = (jnp.asarray(v, x.dtype) for v in earlier.memory["SQP"])
        warm = state._replace(memory=factor, penalties=jnp.abs(multipliers), reset=FALSE)
        state = select(earlier.usable, warm, state)
    return new_run(state)


def review(solver: SQPSolver, run: Run) -> Run:
    """The shared review. A minimum of the violation, or a point that is not yet feasible, is no
    success."""
    before = run.descent
    # What was found in another phase says nothing of this one.
    nan: Any = np.nan
    forgotten = run.model._replace(value=nan, near=FALSE, unresolved=FALSE), ZERO
    model, failures = select(before.checked, (run.model, run.failures), forgotten)
    # A run that has seen a feasible point cannot call the problem infeasible.
    verdict = first_status([(before.best.feasible, Status.LINE_SEARCH_FAILED)], Status.INFEASIBLE)
    restoring = before.phase == RESTORING
    feasibility = restoring | ~before.feasible, first_status([(restoring, verdict)])
    return reviews.review(
        solver, run._replace(model=model, failures=failures), hand_over, feasibility
    )


def conclude(solver: SQPSolver, run: Run) -> Result:
    """The result, over the flattened unknowns and constraints."""
    state, point, kept = run.descent, run.descent.point, None
    multipliers = state.step.multipliers
    if solver.gtol is not None:
        by_gtol = state.status == np.int32(Status.GTOL)
        multipliers = jnp.where(by_gtol, descents.settled_multipliers(solver, state), multipliers)
    last = Best(point.x, point.value, point.grad, point.aux, multipliers, point.violation, FALSE)
    best = select(is_success(state.status), last, state.best)
    if solver.keep_state:
        usable = jnp.isfinite(jnp.sum(state.memory)) & (state.phase == OPTIMISING) & ~state.reset
        usable &= is_success(state.status) | (state.status == np.int32(Status.MAXITER))
        memory = {"SQP": SQPMemory(state.memory, best.multipliers)}
        kept = SolverState(jnp.int32(STATE_VERSION), best.x, memory, usable, usable & state.checked)
    return Result(
        x=best.x,
        fun=best.value,
        jac=best.grad,
        hess_inv=None,
        nit=state.nit,
        nfev=state.nfev,
        status=state.status,
        aux=best.aux,
        history=state.history,
        state=kept,
        multipliers=best.multipliers,
        violation=best.violation,
    )
