"""The phases of a trip that notice a stall, survey it, and end the run or send it on."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import dot, max_norm, select, when
from jqn.methods import Method, Site
from jqn.results.status import Status
from jqn.searches import LineSearch
from jqn.solver import survey as surveys
from jqn.solver.box import Box
from jqn.solver.line import Line, open_line
from jqn.solver.point import Point
from jqn.solver.state import Outcome, Phase, State
from jqn.solver.stopping import PATIENCE, TAIL_STEPS, Evidence, Stopping, first_status, is_on_a_tail
from jqn.solver.survey import NOT_BEGUN, OUTWARD, SPOT_CHECK


@dataclasses.dataclass(frozen=True)
class Stalls:
    """These phases, in the order in which a trip goes through them."""

    stopping: Stopping
    search: LineSearch
    box: Box | None
    # In a warm start, the method whose surveyed memory one probe may confirm.
    inheritor: Method | None

    def read_probe(
        self, state: State, line: Line, new: Point, outcome: Outcome
    ) -> tuple[State, Outcome]:
        """Move to lower ground, take down a curvature, or try the probe at another length."""
        stopping, old, progress = self.stopping, state.point, state.progress

        def read() -> tuple[surveys.Survey, Line, Array, Outcome]:
            noise = stopping.floor(old.value, state.evidence) + progress.zero
            slack = stopping.slack(old.value, state.evidence) + progress.zero
            reading, survey, retry = surveys.read_probe(state.survey, line, old, new, noise, slack)
            regular = survey.probe >= 0
            lower, rough = regular & reading.lower, regular & reading.rough
            probed = ~regular | reading.curved | reading.flat
            s, y = new.x - old.x, new.grad - old.grad
            survey = surveys.take_down(survey, line, old, new, reading)
            following = jnp.maximum(survey.probe + 1, 0)
            survey = survey._replace(probe=jnp.where(probed, following, survey.probe), due=probed)
            survey = survey._replace(probe=surveys.next_index(survey, self._held(old)))

            # Twice as far out f is no higher, or has underflowed into a NaN.
            endless = ~(new.value > jnp.maximum(old.value, 0)) & ~jnp.asarray(line.is_bent())
            tests = [
                ((state.survey.probe == OUTWARD) & endless, Status.NO_MINIMUM),
                (rough & (progress.restarts >= 2), Status.LINE_SEARCH_FAILED),
                (lower & (state.nit >= stopping.maxiter), Status.MAXITER),
                (self._confirms(state, s, y), Status.CONVERGED),
            ]
            status = first_status(tests, state.status)
            running = status == int(Status.RUNNING)
            # Lower ground beyond the quadratic region shows that H was of no use there.
            fair = reading.quadratic & (dot(s, y) > 0)
            found = Outcome(
                accepted=running & lower,
                gave_up=rough,
                instructive=regular & (reading.curved | (lower & fair)),
                afresh=running & (rough | (lower & ~fair)),
                probed=probed,
            )
            return survey, retry, status, found

        surveying = state.is_in(Phase.SURVEYING)
        unchanged = state.survey, state.line, state.status, outcome
        survey, retry, status, outcome = when(surveying, read, unchanged)
        rough = surveying & outcome.gave_up
        state = state._replace(
            phase=jnp.where(rough, jnp.int32(Phase.SEARCHING), state.phase),
            line=retry,
            progress=progress.retried(rough),
            survey=survey,
            status=status,
        )
        return state, outcome._replace(gave_up=outcome.gave_up & ~surveying)

    def conclude_survey(self, state: State, outcome: Outcome) -> tuple[State, Outcome]:
        """After the last probe: stop, take Newton's step, or restart the method."""
        stopping, point, stalls = self.stopping, state.point, state.progress.restarts
        finished = state.running & outcome.probed & (state.survey.probe >= state.survey.probes)

        def conclude() -> tuple[Line, Evidence, Array]:
            direction, gain = state.survey.newton(point.grad)
            reach = max_norm(direction / state.progress.sizes(point.x))
            most = gain + stopping.hidden_gain(state.survey.doubt, point.value)
            immaterial = stopping.is_immaterial(most, reach, point.value, state.evidence)
            negligible = immaterial & stopping.is_negligible(reach, gain, point.value)
            tests = [
                (negligible & stopping.by_default, Status.CONVERGED),
                (negligible | (immaterial & (stalls >= 1)), Status.ROUNDING_FLOOR),
                (stalls >= 2, Status.ILL_CONDITIONED),
            ]
            one = jnp.ones_like(gain)
            line = open_line(point.x, direction, -2 * gain, reach, one, self.search, self.box)
            complete = state.survey.is_complete
            found = {
                "promised": point.value - most,
                "gain": gain,
                "reach": reach,
                "trusted": complete,
            }
            return line, state.evidence._replace(**found), first_status(tests, state.status)

        line, evidence, status = when(
            finished, conclude, (state.line, state.evidence, state.status)
        )
        afresh = finished & (stalls >= 1) & (status == int(Status.RUNNING))
        trusted = evidence.trusted & ~(afresh | outcome.afresh)
        state = state._replace(
            phase=jnp.where(finished, jnp.int32(Phase.SEARCHING), state.phase),
            line=line,
            progress=state.progress.retried(finished),
            evidence=evidence._replace(trusted=trusted),
            status=status,
        )
        return state, outcome._replace(afresh=outcome.afresh | afresh)

    def look_for_stall(self, state: State, outcome: Outcome, aimed: Array, certain: Array) -> State:
        """At a stall, stop if the curvature is known and nothing is left. If not, survey."""
        stopping, line, evidence, survey = self.stopping, state.line, state.evidence, state.survey
        value, idle, gain = state.point.value, state.progress.idle, -line.slope0 / 2
        surveyed = ~jnp.isnan(evidence.promised)
        stepped = aimed & (outcome.accepted | evidence.trusted | certain)
        negligible = stepped & stopping.is_negligible(line.reach, gain, value)
        aimless = negligible | (aimed & ~(gain > 0))
        if stopping.by_default and state.point.x.size <= surveys.ALWAYS_COMPLETE:
            # Newton's step from a complete survey is a quicker finish than the method's own.
            aimless |= (
                stepped & ~(surveyed | evidence.trusted | certain) & (line.reach <= stopping.near)
            )
        gave_up = outcome.gave_up & (~outcome.accepted | (idle > 0))

        left = jnp.where(certain, gain, jnp.abs(value - evidence.promised))
        reach = jnp.where(certain, line.reach, evidence.reach)
        # Once f falls well past what a survey promised, the survey no longer describes it.
        current = evidence.promised - value <= evidence.gain / 2 + stopping.noise(value)
        done = (certain | current) & stopping.is_immaterial(left, reach, value, evidence)
        hasty = done & stopping.by_default & (reach <= stopping.probe_share)
        weary = gave_up | (idle >= jnp.where(hasty, 1, PATIENCE))
        stalled = state.is_in(Phase.SEARCHING) & (weary | aimless)
        done &= stalled & (surveyed | (evidence.tail < TAIL_STEPS))
        tests = [
            (done & negligible & stopping.by_default, Status.CONVERGED),
            (done, Status.ROUNDING_FLOOR),
        ]
        return state._replace(
            phase=jnp.where(stalled, jnp.int32(Phase.SURVEYING), state.phase),
            survey=survey._replace(
                probe=jnp.where(stalled, NOT_BEGUN, survey.probe), due=survey.due | stalled
            ),
            status=first_status(tests, state.status),
        )

    def launch_probe(self, state: State) -> State:
        """Open the line of a survey's first or next direction."""
        point, evidence, begins = state.point, state.evidence, state.survey.probe == NOT_BEGUN

        def launched() -> tuple[surveys.Survey, Line]:
            first = jnp.where(is_on_a_tail(evidence, state.progress, point), OUTWARD, 0)
            if self.inheritor is not None:
                inherited = evidence.trusted & jnp.isnan(evidence.promised)
                first = jnp.where(inherited & (state.progress.idle < PATIENCE), SPOT_CHECK, first)
            blank = surveys.blank_survey(point.x, state.nfev)
            survey = select(begins, blank._replace(probe=first.astype(jnp.int32)), state.survey)
            held = self._held(point)
            survey = survey._replace(probe=surveys.next_index(survey, held))
            share = self.stopping.probe_share
            lengths = share * state.progress.sizes(point.x)
            move, limit = surveys.plan_probe(
                survey, point, evidence.origin, lengths, held, self.box
            )
            one, slope = jnp.ones_like(limit), dot(point.grad, move)
            line = open_line(point.x, move, slope, share * one, one, self.search, self.box)
            fresh = {
                "short": blank.short,
                "long": blank.long,
                "promising": blank.promising,
                "due": blank.due,
            }
            return survey._replace(limit=limit, **fresh), line

        due = state.is_in(Phase.SURVEYING) & state.survey.due
        survey, line = when(due, launched, (state.survey, state.line))
        return state._replace(survey=survey, line=line)

    def _held(self, point: Point) -> Array | None:
        return None if self.box is None else self.box.blocks(point.x, -point.grad)

    def _confirms(self, state: State, s: Array, y: Array) -> Array:
        """Whether a spot check finds that H still takes each entry of `y` back to about `s`."""
        if self.inheritor is None or not self.stopping.by_default:
            return jnp.array(False)
        site = Site(state.point.x, jnp.where(s == 0, 0, y), lambda: jnp.eye(s.size, dtype=s.dtype))
        miss = jnp.where(s == 0, 0, s + self.inheritor.direction(state.memory, site))
        return (state.survey.probe == SPOT_CHECK) & jnp.all(jnp.abs(miss) <= jnp.abs(s) / 2)
