"""When SQP leaves f aside to become feasible, and when it returns. `parts.py` names the phases."""

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import FALSE, max_norm, when
from jqn.constrained import steps
from jqn.constrained.parts import OPTIMISING, RESTORING, Evaluation, SQPDescent, SQPSolver
from jqn.solver.constants import PATIENCE

# Restoration begins after this many elastic steps that barely lower the violation.
ELASTIC_PATIENCE = 2


def next_phase_if_stuck(state: SQPDescent, descending: Array) -> SQPDescent:
    """Turn to feasibility alone, where the run is stuck outside the constraints."""
    stuck = state.idle >= jnp.where(state.step.elastic, ELASTIC_PATIENCE, PATIENCE)
    stuck &= descending & state.running & ~state.feasible & (state.phase != RESTORING)
    return when(stuck, lambda: _with_next_phase(state), state)


def _with_next_phase(state: SQPDescent) -> SQPDescent:
    return state._replace(
        length=jnp.zeros_like(state.length),
        reset=~FALSE,
        forced=~FALSE,
        phase=jnp.where(state.step.elastic, RESTORING, state.phase + 1),
        weights=steps.restoration_weights(state.point, state.extent),
        restarts=state.restarts + 1,
        checked=FALSE,
        stalled=FALSE,
    )


def allowance_at(solver: SQPSolver, state: SQPDescent, new: Evaluation, extent: Array) -> Array:
    """The violation that each constraint may have at `new`."""
    allowance = new.allowance(extent, solver.feasibility)
    # An infeasible run may drift until its violation is lost in the rounding of x. That is no cure.
    drift = max_norm(new.x) / (100 * (1 + max_norm(state.best.x)))
    return allowance / jnp.where(
        (state.restarts > 0) & ~state.best.feasible, jnp.maximum(drift, 1), 1
    )


def returns_to_optimising(state: SQPDescent, phase_point: Evaluation, feasible: Array) -> Array:
    """At a feasible point; or in restoration, once the violation has fallen tenfold for each
    restart so far."""
    goal = state.start_value * 0.1 ** state.restarts.astype(phase_point.x.dtype)
    restored = (state.phase == RESTORING) & (state.length > 0) & (phase_point.value < goal)
    return (state.phase != OPTIMISING) & (feasible | restored)
