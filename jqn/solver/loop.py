"""The loop. Each trip evaluates the objective once, whether it starts, searches or probes.

A search nested in the loop would make every lane of a batch wait for the slowest at each
iteration, and would compile the objective more than once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._numerics import divide, dot, in_any_lane, max_norm, rarely, select, when
from jqn.methods import Method, Step
from jqn.searches import LineSearch, Trial
from jqn.solver import line as lines
from jqn.solver.box import Box, free_part
from jqn.solver.direction import downhill
from jqn.solver.history import History, empty_history, record
from jqn.solver.kernel import fastest
from jqn.solver.line import Line
from jqn.solver.objective import Point
from jqn.solver.scaling import first_diagonal
from jqn.solver.status import Status
from jqn.solver.stopping import PATIENCE, Progress, Stopping, first_status, start_progress


class State(NamedTuple):
    """All that one run carries from trip to trip."""

    point: Point  # the best accepted
    line: Line
    probing: Array  # whether the line is the stopping rule's probe, and no search
    memory: Any
    progress: Progress
    nit: Array
    nfev: Array
    status: Array
    history: History | None

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)


@dataclasses.dataclass(frozen=True)
class Solver:
    """One problem and the parts that solve it. A trip leaves a finished run's result as it is."""

    evaluate: Callable[[Array], Point]
    output: Point  # the shapes and dtypes of an evaluation
    method: Method
    search: LineSearch
    stopping: Stopping
    box: Box | None = None
    hess_inv0: Array | None = None
    history: int = 0
    fuse: bool = False  # try to compile all of a trip but the evaluation as one kernel
    # Told whether there is a new iterate, and the state; answers whether to stop.
    watch: Callable[[Array, State], Array] | None = None

    def run(self, state: State) -> State:
        return lax.while_loop(lambda state: in_any_lane(state.running), self.trip, state)

    def start(self, x: Array) -> State:
        """The state whose first trip evaluates `x`."""
        status = jnp.int32(Status.RUNNING)
        if self.box is not None:
            x = jnp.where(self.box.is_valid(), self.box.project(x), x)
            status = first_status([(~self.box.is_valid(), Status.INVALID_BOUNDS)], status)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self.output)
        zero, none = blank.value, jnp.int32(0)
        return State(
            point=blank._replace(x=x, value=zero + jnp.nan),
            line=self._line(x, jnp.zeros_like(x), zero, zero, zero),
            probing=jnp.array(False),
            memory=self.method.init(x, self.hess_inv0),
            progress=start_progress(x),
            nit=none,
            nfev=none,
            status=status,
            history=empty_history(self.history, x),
        )

    def resume(self, point: Point, progress: Progress, direction: Array, step: Array) -> Line:
        """The line of a run that was put aside between two searches."""
        reach = max_norm(direction / progress.sizes(point.x))
        return self._line(point.x, direction, dot(point.grad, direction), reach, step)

    def trip(self, state: State) -> State:
        x = state.line.trial_point(state.point.x, self.box)
        # A finished lane of a batch is still evaluated, so keep it at its own point.
        new = self.evaluate(jnp.where(state.running, x, state.point.x))
        return fastest(self.advance, state, new) if self.fuse else self.advance(state, new)

    def advance(self, state: State, new: Point) -> State:
        """Take in the evaluation that `state` asked for, and choose the next."""
        stopping, old, running = self.stopping, state.point, state.running
        starting, probed = running & (state.nfev == 0), running & state.probing
        searching = running & ~starting & ~probed
        nfev = state.nfev + running.astype(jnp.int32)

        # Judge the trial.
        noise = stopping.noise(old.value)
        trial = lines.measure(state.line, old, new, self.box, noise, state.progress.mark + noise)
        verdict, line = lines.judge(state.line, trial, self.search, nfev >= stopping.maxfev - 1)
        escaped = searching & (trial.change < 0) & stopping.has_escaped(state.progress, new)
        accepted, gave_up = (searching & verdict.accept) | escaped, searching & verdict.gave_up

        # Move there, and learn.
        moved = accepted | starting
        point = select(moved, new, old)
        nit = state.nit + accepted.astype(jnp.int32)
        memory = when(accepted, lambda: self._learn(state, new), state.memory)
        grad_size = max_norm(free_part(self.box, point.x, point.grad))
        reach = trial.step * state.line.reach
        tracked = stopping.track(state.progress, new, grad_size, reach, starting)
        progress = select(moved, tracked, state.progress)

        # A probe ends the run or restarts the method.
        status = rarely(probed, lambda: self._read_probe(state, new, trial), state.status)
        restart = probed & (status == int(Status.RUNNING))
        progress = select(restart, progress.restarted(), progress)
        afresh = restart | (starting & (nit == 0)) if self.hess_inv0 is None else restart
        memory = when(afresh, lambda: self._restart(afresh, memory, progress, point), memory)

        # Take the next line, or probe in its place after a stall.
        turn = moved | restart
        line = rarely(turn, lambda: self._aim(point, memory, progress, trial, accepted), line)
        weary = (progress.idle >= PATIENCE) | (gave_up & (~accepted | (progress.idle > 0)))
        aimless = ~(line.slope0 < 0) | (stopping.is_negligible(line.reach) & accepted)
        stalled = running & (weary | (turn & aimless))
        line = rarely(stalled, lambda: self._probe(point, progress), line)

        finite = jnp.isfinite(
            new.value + dot(new.grad, state.line.direction) + state.progress.radius
        )
        stepped = accepted & ~gave_up & ~jnp.asarray(state.line.is_bent())
        tests = [
            (starting & ~finite, Status.NONFINITE_START),
            (escaped, Status.UNBOUNDED),
            *stopping.tolerances_met(old, new, grad_size, moved, stepped),
            (turn & (~stalled | restart) & (nit >= stopping.maxiter), Status.MAXITER),
            (nfev >= stopping.maxfev, Status.MAXFEV),
        ]
        status = jnp.where(status == int(Status.RUNNING), first_status(tests, status), status)
        history = record(state.history, moved, nit, point, self.box, trial.step)
        state = State(point, line, stalled, memory, progress, nit, nfev, status, history)
        if self.watch is None:
            return state
        stop = self.watch(accepted, state) & state.running
        return state._replace(status=first_status([(stop, Status.CALLBACK)], status))

    def _learn(self, state: State, new: Point) -> Any:
        old, line = state.point, state.line
        s, y = new.x - old.x, new.grad - old.grad
        if self.box is not None:
            # The method then sees a problem in the free unknowns alone.
            y = jnp.where(line.direction == 0, 0, y)
        sBs = jnp.where(line.is_bent(), 0, -line.step * (line.step * line.slope0))
        return self.method.learn(state.memory, Step(s, y, sBs))

    def _aim(
        self, point: Point, memory: Any, progress: Progress, last: Trial, accepted: Array
    ) -> Line:
        direction, slope = downhill(self.method, memory, point, self.box, self.evaluate)
        guess = jnp.where(accepted, divide(2 * last.change, slope), 0)
        step = self.method.first_trial(memory, guess)
        # Without curvature nothing was learnt, and a backtracking search cannot lengthen a step.
        step = jnp.where(
            accepted & (last.slope <= last.slope0), jnp.maximum(step, 2 * last.step), step
        )
        reach = max_norm(direction / progress.sizes(point.x))
        # A method with no idea of scale starts with a step of the unknowns' own size.
        step = jnp.where(step > 0, step, divide(jnp.ones_like(step), reach))
        return self._line(point.x, direction, slope, reach, step)

    def _probe(self, point: Point, progress: Progress) -> Line:
        move = self.stopping.probe(progress, point.x, free_part(self.box, point.x, point.grad))
        one = jnp.ones_like(point.value)
        return self._line(point.x, move, -one, one, one)

    def _read_probe(self, state: State, new: Point, trial: Trial) -> Array:
        old = state.point
        grad = free_part(self.box, old.x, old.grad)
        y = jnp.where(grad == 0, 0, new.grad - old.grad)
        return self.stopping.read_probe(state.progress, grad, new.x - old.x, y, trial.finite)

    def _restart(self, afresh: Array, memory: Any, progress: Progress, point: Point) -> Any:
        def diagonal() -> Array:
            grad = free_part(self.box, point.x, point.grad)
            return first_diagonal(progress, point.x, grad, self.box)

        return self.method.restart(memory, rarely(afresh, diagonal, point.x))

    def _line(self, x: Array, direction: Array, slope: Array, reach: Array, step: Array) -> Line:
        wall = None if self.box is None else jnp.min(self.box.distances(x, direction))
        zero = jnp.zeros_like(slope)
        return Line(
            direction, slope, reach, wall, step, jnp.int32(0), zero, zero, self.search.init(slope)
        )
