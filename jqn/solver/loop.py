"""One trip of the loop: take in one evaluation, and choose the next.

The search and the survey are state machines within the one loop. Nested in it, they would make
every lane of a batch wait for the slowest, and would compile the objective more than once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import divide, dot, max_norm, norm, when, when_with_data
from jqn.methods import Method, Step
from jqn.results.history import empty_history, record
from jqn.results.status import Status
from jqn.searches import LineSearch, Trial
from jqn.solver import line as lines
from jqn.solver.box import Box, free_part
from jqn.solver.direction import downhill
from jqn.solver.point import Point
from jqn.solver.scaling import first_diagonal
from jqn.solver.stalls import Stalls
from jqn.solver.state import Outcome, Phase, State
from jqn.solver.stopping import Stopping, first_status, note_point, start_evidence, start_progress
from jqn.solver.survey import blank_survey


@dataclasses.dataclass(frozen=True)
class Solver:
    """One problem and the parts that solve it. A trip leaves a finished run's result as it is."""

    evaluate: Callable[[Array], Point]
    method: Method
    search: LineSearch
    stopping: Stopping
    box: Box | None = None
    hess_inv0: Array | None = None
    history: int = 0
    # Whether the run takes up an earlier one's memory, and whether that is of any use.
    warm: Array | None = None
    # Told whether there is a new iterate, and the state; answers whether to stop.
    watch: Callable[[Array, State], Array] | None = None

    @property
    def stalls(self) -> Stalls:
        checked = None if self.warm is None else self.method
        return Stalls(self.stopping, self.search, self.box, checked)

    def start(self, x: Array, output: Point) -> State:
        """The state whose first trip evaluates `x`. `output` has the shapes of an evaluation."""
        status = jnp.int32(Status.RUNNING)
        if self.box is not None:
            x = jnp.where(self.box.is_valid(), self.box.project(x), x)
            status = first_status([(~self.box.is_valid(), Status.INVALID_BOUNDS)], status)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), output)
        zero, none = blank.value, jnp.int32(0)
        return State(
            phase=jnp.int32(Phase.STARTING),
            point=blank._replace(x=x, value=jnp.full_like(zero, jnp.nan)),
            line=lines.open_line(x, blank.x, zero, zero, zero, self.search, self.box),
            memory=self.method.init(x, self.hess_inv0),
            progress=start_progress(x),
            evidence=start_evidence(x),
            survey=blank_survey(x, none),
            nit=none,
            nfev=none,
            status=status,
            history=empty_history(self.history, x),
        )

    def trip(self, state: State) -> State:
        state, x = self.request(state)
        return self.advance(state, self.evaluate(x))

    def request(self, state: State) -> tuple[State, Array]:
        """Where to evaluate. A finished lane of a batch is still evaluated, so it stays put."""
        due = state.surveying & (state.phase != int(Phase.PROBING))
        state = when(due, lambda: self.stalls.plan_probe(state), state)
        x = state.line.trial_point(state.point.x, self.box)
        return state, jnp.where(state.running, x, state.point.x)

    def advance(self, before: State, new: Point) -> State:
        """Take in the evaluation that was requested, and decide what the next is for."""
        state = before._replace(nfev=before.nfev + before.running.astype(jnp.int32))
        trial = self.measure(state, new)
        state, outcome = lax.cond(
            state.surveying,
            lambda: self.stalls.conclude_survey(*self.stalls.read_probe(state, new)),
            lambda: self.judge(state, new, trial),
        )
        state = self.learn(state, before, new, outcome)
        state = self.move(state, before, new, trial, outcome)
        state = when(outcome.afresh, lambda: self.restart(state), state)
        state, aimed, certain = self.aim(state, before, trial, outcome)
        state = self.stalls.look_for_stall(state, outcome, aimed, certain)
        state = self.apply_limits(state)
        return self._report(state, outcome)

    def measure(self, state: State, new: Point) -> Trial:
        """The evaluation as a point on the line."""
        noise = self.stopping.noise(state.point.value)
        ceiling = state.progress.mark + noise
        return lines.measure(state.line, state.point, new, self.box, noise, ceiling)

    def judge(self, state: State, new: Point, trial: Trial) -> tuple[State, Outcome]:
        """Ask the search about its trial."""
        stopping, searching = self.stopping, state.is_in(Phase.SEARCHING)
        hurry = state.nfev >= stopping.maxfev - 1
        verdict, line = lines.judge(state.line, trial, self.search, hurry)
        escaped = (trial.change < 0) & stopping.has_escaped(state.progress, new)
        accepted = searching & (verdict.accept | escaped)
        afresh = state.is_in(Phase.STARTING) & (self.hess_inv0 is None)
        if self.warm is not None:
            afresh &= ~self.warm
        outcome = Outcome(accepted, searching & verdict.gave_up, accepted, afresh)
        return state._replace(line=line), outcome

    def learn(self, state: State, before: State, new: Point, outcome: Outcome) -> State:
        """Teach the method a step or a probe."""
        old, line, searched = before.point, before.line, before.is_in(Phase.SEARCHING)

        def taught() -> Any:
            s, y = new.x - old.x, new.grad - old.grad
            if self.box is not None:
                # The method then sees a problem in the free unknowns alone.
                y = jnp.where(
                    jnp.where(searched, line.direction == 0, self.box.blocks(old.x, -old.grad)),
                    0,
                    y,
                )
            sBs = jnp.where(line.is_bent(), 0, -line.step * (line.step * line.slope0))
            # A probe is no step of the method's, so it says nothing of the scale of H.
            step = Step(s, y, jnp.where(searched, sBs, dot(s, y)))
            return self.method._absorb(state.memory, step, old.linear, new.linear, searched)

        # A given H is changed by nothing but the method's own steps, as in the textbooks.
        instructive = outcome.instructive if self.hess_inv0 is None else outcome.accepted
        return state._replace(memory=when(instructive, taught, state.memory))

    def move(
        self, state: State, before: State, new: Point, trial: Trial, outcome: Outcome
    ) -> State:
        """Go to an accepted point or to the start, and apply the tests that it may meet."""
        stopping, starting, accepted = self.stopping, before.is_in(Phase.STARTING), outcome.accepted
        moved, nit = accepted | starting, state.nit + accepted.astype(jnp.int32)
        grad = free_part(self.box, new.x, new.grad)
        grad_size, reach = max_norm(grad), trial.step * before.line.reach
        point, progress, evidence = when(
            moved,
            lambda: (
                new,
                stopping.track(state.progress, new, grad_size, reach, starting),
                note_point(state.evidence, new, starting),
            ),
            (state.point, state.progress, state.evidence),
        )
        finite = jnp.isfinite(new.value + dot(new.grad, before.line.direction) + progress.radius)
        stepped = accepted & before.is_in(Phase.SEARCHING) & ~outcome.gave_up
        stepped &= ~jnp.asarray(before.line.is_bent())
        tests = [
            (starting & ~finite, Status.NONFINITE_START),
            (accepted & stopping.has_escaped(progress, new), Status.UNBOUNDED),
            *stopping.tolerances_met(before.point, new, grad_size, moved, stepped),
        ]
        history = state.history
        if history is not None:
            history = record(history, moved, nit, new.x, new.value, norm(grad), trial.step)
        return state.led_to(Phase.SEARCHING, moved)._replace(
            point=point,
            progress=progress,
            evidence=evidence,
            nit=nit,
            status=first_status(tests, state.status),
            history=history,
        )

    def restart(self, state: State) -> State:
        """Give the method a diagonal H that suits the point."""
        x, grad = state.point.x, free_part(self.box, state.point.x, state.point.grad)
        diagonal = first_diagonal(state.progress, x, grad, self.box)
        return state._replace(memory=self.method.restart(state.memory, diagonal))

    def aim(
        self, state: State, before: State, last: Trial, outcome: Outcome
    ) -> tuple[State, Array, Array]:
        """Open the method's next line. Also tell whether one was opened, and whether the method
        is certain of the curvature behind it."""
        point, accepted = state.point, outcome.accepted & ~outcome.afresh

        def opened() -> tuple[lines.Line, Array]:
            direction, slope, certain = downhill(
                self.method, state.memory, point, self.box, self.evaluate
            )
            guess = jnp.where(accepted, divide(2 * last.change, slope), 0)
            step = self.method.first_trial(state.memory, guess)
            # Without curvature nothing was learnt, and backtracking cannot lengthen a step.
            blind = accepted & (last.slope <= last.slope0)
            step = jnp.where(blind, jnp.maximum(step, 2 * last.step), step)
            reach = max_norm(direction / state.progress.sizes(point.x))
            # A method with no idea of scale starts with a step of the unknowns' own size.
            step = jnp.where(step > 0, step, divide(jnp.ones_like(step), reach))
            line = lines.open_line(point.x, direction, slope, reach, step, self.search, self.box)
            return line, certain

        due = outcome.accepted | outcome.afresh | before.is_in(Phase.STARTING)
        line, certain = when_with_data(due, opened, (state.line, jnp.array(False)))
        return state._replace(line=line), due, certain

    def apply_limits(self, state: State) -> State:
        """A run at its last iteration may still finish a survey, but begins no search."""
        searching = state.is_in(Phase.SEARCHING)
        tests = [
            (searching & (state.nit >= self.stopping.maxiter), Status.MAXITER),
            (state.nfev >= self.stopping.maxfev, Status.MAXFEV),
        ]
        return state._replace(status=first_status(tests, state.status))

    def _report(self, state: State, outcome: Outcome) -> State:
        if self.watch is None:
            return state
        stop = self.watch(outcome.accepted, state)
        return state._replace(status=first_status([(stop, Status.CALLBACK)], state.status))
