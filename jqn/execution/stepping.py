"""One iteration at a time, for a loop that the user writes."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import dot, in_any_lane, max_norm, select, when
from jqn.execution.stages import solver_for
from jqn.inputs.problem import Problem
from jqn.results.status import Status, is_success
from jqn.solver.box import Box
from jqn.solver.line import open_line
from jqn.solver.loop import Solver
from jqn.solver.point import Point
from jqn.solver.state import Phase, State
from jqn.solver.stopping import Progress


class Paused(NamedTuple):
    """A run that was put aside between two searches."""

    begun: Array
    value: Array
    grad: Array
    status: Array
    direction: Array  # of the next search
    step: Array  # its first trial
    memory: Any
    progress: Progress


def take_step(
    problem: Problem, value: Array, grad: Array, frozen: Array, paused: Paused
) -> tuple[Array, Paused]:
    """The move to the next iterate from `x0`, whose `value` and `grad` are known."""
    x = problem.objective.layout.join(problem.x0)
    begun = paused.begun & (paused.status != int(Status.NONFINITE_START))
    box = Box(jnp.where(frozen, x, -jnp.inf), jnp.where(frozen, x, jnp.inf))
    solver = dataclasses.replace(solver_for(problem), box=box, warm=begun)
    # Programs for optax pass a complex gradient conjugated or not, and LM needs more than it.
    given = not (solver.method._linearises or any(problem.objective.layout.is_complex))
    here = Point(x, value, grad, None) if given else solver.evaluate(x)

    def unfinished(state: State) -> Array:
        return state.running & ((state.nit == 0) | state.surveying)

    state = lax.while_loop(
        lambda state: in_any_lane(unfinished(state)),
        lambda state: _trip_if(unfinished(state), solver, state),
        _take_up(solver, paused._replace(begun=begun), here),
    )
    point, line = state.point, state.line
    return jnp.where(state.nit > 0, point.x - x, 0), Paused(
        jnp.array(True),
        point.value,
        point.grad,
        state.status,
        line.direction,
        line.step,
        state.memory,
        state.progress,
    )


def _trip_if(wanted: Array, solver: Solver, state: State) -> State:
    """Under `vmap`, a lane that has made its step pauses while the others search on."""
    after = solver.trip(
        state._replace(status=jnp.where(wanted, state.status, jnp.int32(Status.MAXITER)))
    )
    status, line = select(wanted, (after.status, after.line), (state.status, state.line))
    return after._replace(status=status, line=line)


def _take_up(solver: Solver, paused: Paused, here: Point) -> State:
    """The solver's state at `here`: where the last step left off, unless the problem changed."""
    assert solver.box is not None
    # A converged gradient is mostly rounding error, which differs between two compilations.
    share = jnp.where(
        is_success(paused.status), 16, jnp.asarray(solver.stopping.x_eps**0.5, here.x.dtype)
    )
    free = solver.box.lower < solver.box.upper
    grad, saved = jnp.where(free, here.grad, 0), jnp.where(free, paused.grad, 0)
    same = jnp.isfinite(paused.value) & jnp.all(jnp.abs(grad - saved) <= share * max_norm(saved))
    same &= jnp.all(free | (paused.direction == 0))

    fresh = solver.start(here.x, jax.eval_shape(lambda: here))
    # The start of the run is not stored. 0 is the likeliest way off a plateau.
    evidence = fresh.evidence._replace(origin=jnp.zeros_like(here.x), first_value=here.value)
    fresh = fresh._replace(
        memory=paused.memory,
        progress=select(paused.begun, paused.progress, fresh.progress),
        evidence=evidence,
    )
    direction, slope = paused.direction, dot(here.grad, paused.direction)
    reach = max_norm(direction / paused.progress.sizes(here.x))
    resumed = fresh._replace(
        phase=jnp.int32(Phase.SEARCHING),
        point=here,
        line=open_line(here.x, direction, slope, reach, paused.step, solver.search, solver.box),
        nfev=jnp.int32(1),
        status=paused.status,
    )
    return when(~same, lambda: solver.advance(fresh, here), resumed)
