"""One iteration at a time, for a loop that the user writes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import dot, max_norm, when
from jqn.results.state import Progress
from jqn.results.status import Status, is_success
from jqn.solver import loop
from jqn.solver.box import Box
from jqn.solver.decision import first_status
from jqn.solver.descent import advance, one_pass
from jqn.solver.line import open_line
from jqn.solver.parts import Point, Solver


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


def take_step(solver: Solver, here: Point, frozen: Array, paused: Paused) -> tuple[Array, Paused]:
    """The move from `here` to the next iterate. A stall there is settled in the same call."""
    x = here.x

    def fixing(unknowns: Array) -> Solver:
        box = Box(jnp.where(unknowns, x, -jnp.inf), jnp.where(unknowns, x, jnp.inf))
        return solver._replace(box=box)

    # An update of 0 for a gradient of 0 may mean a mask or a saddle. The search holds that unknown
    # fixed, and the curvature check treats it as free.
    solver, checker = fixing(frozen), fixing(frozen & (here.grad != 0))

    def step_and_review(carry: tuple[loop.Run, Array]) -> tuple[loop.Run, Array]:
        run = carry[0]
        state = lax.while_loop(
            lambda state: state.descending & (state.nit == run.descent.nit),
            lambda state: one_pass(solver, state),
            run.descent,
        )
        run = loop.review(checker, run._replace(descent=state))
        line = run.descent.line
        needs_frozen = state.stalled & line.is_last_trial & jnp.any(frozen & (line.direction != 0))
        run = run._replace(
            descent=run.descent._replace(
                line=line._replace(direction=jnp.where(frozen, 0, line.direction)),
                status=first_status(
                    [(needs_frozen, Status.LINE_SEARCH_FAILED), (~needs_frozen, run.descent.status)]
                ),
            )
        )
        return run, state.stalled & run.descent.running

    first = _resumed(solver, paused, here), jnp.array(True)
    run, _ = lax.while_loop(lambda carry: carry[1], step_and_review, first)
    state, point = run.descent, run.descent.point
    # `Progress` has the field names of the stored format.
    progress = paused.progress._replace(
        start_size=state.extent,
        radius=state.radius,
        zero=state.descent_start_value,
        mark=state.last_low,
        grad_mark=state.start_value,
        idle=state.idle,
        restarts=run.failures,
    )
    line = state.line.direction, state.line.step
    paused = Paused(
        jnp.array(True), point.value, point.grad, state.status, *line, state.memory, progress
    )
    return jnp.where(state.nit > 0, point.x - x, 0), paused


def _resumed(solver: Solver, paused: Paused, here: Point) -> loop.Run:
    """The run at `here`: where the last step left off, unless the problem has changed."""
    assert solver.box is not None
    begun, progress = paused.begun & (paused.status != int(Status.NONFINITE_START)), paused.progress
    # The problem is the same if ‖g − g_saved‖∞ ≤ tolerance·‖g_saved‖∞. A converged gradient is
    # mostly rounding error, which differs between two compilations.
    tolerance = jnp.where(
        is_success(paused.status), 16, jnp.asarray(solver.precision.x_eps**0.5, here.x.dtype)
    )
    free = solver.box.lower < solver.box.upper
    grad, saved = jnp.where(free, here.grad, 0), jnp.where(free, paused.grad, 0)
    same = jnp.isfinite(paused.value) & jnp.all(
        jnp.abs(grad - saved) <= tolerance * max_norm(saved)
    )
    same &= jnp.all(free | (paused.direction == 0))
    released = (saved != 0) & (paused.direction == 0)
    same &= ~(is_success(paused.status) & jnp.any(released))

    run = loop.start(solver, here.x, jax.eval_shape(lambda: here))
    fresh = run.descent._replace(
        memory=paused.memory,
        reset=~begun,
        extent=jnp.where(begun, progress.start_size, 0),
        radius=jnp.where(begun, progress.radius, run.descent.radius),
    )
    slope = dot(here.grad, paused.direction)
    resumed = fresh._replace(
        point=here,
        line=open_line(solver, here.x, paused.direction, slope, paused.step),
        start_value=progress.grad_mark,
        descent_start_value=progress.zero,
        last_low=progress.mark,
        idle=progress.idle,
        nfev=jnp.int32(1),
        status=paused.status,
    )
    state = when(~same, lambda: advance(solver, fresh, here), resumed)
    return run._replace(
        descent=state,
        # The stored format has no place for the start.
        origin=jnp.where(begun, 0, here.x),
        model=run.model._replace(
            value=jnp.where(same, progress.zero, jnp.nan), noise=here.x.dtype.type(jnp.inf)
        ),
        failures=jnp.where(same, progress.restarts, 0),
    )
