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
from jqn.solver.line import open_line
from jqn.solver.point import Point
from jqn.solver.state import Outcome, Phase, State
from jqn.solver.stopping import (
    PATIENCE,
    TAIL_STEPS,
    Stopping,
    first_status,
    is_endless,
    is_on_a_tail,
)
from jqn.solver.survey import OUTWARD, SPOT_CHECK


@dataclasses.dataclass(frozen=True)
class Stalls:
    """These phases, in the order in which a trip goes through them."""

    stopping: Stopping
    search: LineSearch
    box: Box | None
    # In a warm start, the method whose surveyed memory one probe may confirm.
    inheritor: Method | None

    def read_probe(self, state: State, new: Point) -> tuple[State, Outcome]:
        """Move to lower ground, take down a curvature, or try the probe at another length."""
        stopping, old, line = self.stopping, state.point, state.line
        progress, evidence = state.progress, state.evidence
        noise = stopping.floor(old.value, evidence) + progress.zero
        slack = stopping.slack(old.value, evidence) + progress.zero
        reading, survey, retry = surveys.read_probe(state.survey, line, old, new, noise, slack)
        regular = survey.probe >= 0
        lower, faint = regular & reading.lower, stopping.is_faint(line.slope0, old.value, evidence)
        rough = regular & reading.rough & ~faint
        probed = ~regular | reading.curved | reading.flat | (reading.rough & faint)
        survey = when(
            probed,
            lambda: surveys.take_down(survey, line, old, new, reading, self._held(old)),
            survey,
        )

        s, y = new.x - old.x, new.grad - old.grad
        outward = (state.survey.probe == OUTWARD) & ~jnp.asarray(line.is_bent())
        tests = [
            (outward & is_endless(old.value, line.slope0, new.value, slack), Status.NO_MINIMUM),
            (rough & (progress.restarts >= 2), Status.LINE_SEARCH_FAILED),
            (lower & (state.nit >= stopping.maxiter), Status.MAXITER),
            (self._confirms(state, s, y), Status.CONVERGED),
        ]
        status = first_status(tests, state.status)
        state = state._replace(
            line=retry, progress=progress.retried(rough), survey=survey, status=status
        )
        # Lower ground beyond the quadratic region shows that H was of no use there.
        fair = reading.quadratic & (dot(s, y) > 0)
        outcome = Outcome(
            accepted=state.running & lower,
            gave_up=jnp.array(False),
            instructive=regular & (reading.curved | (lower & fair)),
            afresh=state.running & (rough | (lower & ~fair)),
        )
        return state.led_to(Phase.PROBED, probed).led_to(Phase.SEARCHING, rough), outcome

    def conclude_survey(self, state: State, outcome: Outcome) -> tuple[State, Outcome]:
        """After the last probe: stop, take Newton's step, or restart the method."""
        finished = state.is_in(Phase.PROBED) & (state.survey.probe >= state.survey.probes)
        stalls, state = state.progress.restarts, when(finished, lambda: self._weigh(state), state)
        afresh = outcome.afresh | (finished & (stalls >= 1) & state.running)
        evidence = state.evidence._replace(trusted=state.evidence.trusted & ~afresh)
        return state._replace(evidence=evidence), outcome._replace(afresh=afresh)

    def _weigh(self, state: State) -> State:
        stopping, point, stalls = self.stopping, state.point, state.progress.restarts
        direction, gain = state.survey.newton(point.grad)
        reach = max_norm(direction / state.progress.sizes(point.x))
        hidden = stopping.hidden_gain(state.survey.doubt, point.value)
        # However short Newton's step is, a hidden gain lies far off.
        most, way = gain + hidden, jnp.where(hidden > 0, 1, reach)
        immaterial = stopping.is_immaterial(most, way, point.value, state.evidence)
        negligible = immaterial & stopping.is_negligible(reach, gain, point.value)
        vanished = stopping.has_vanished(point.value, state.evidence)
        tests = [
            (negligible & stopping.by_default, Status.CONVERGED),
            (negligible | ((immaterial | vanished) & (stalls >= 1)), Status.ROUNDING_FLOOR),
            (stalls >= 2, Status.ILL_CONDITIONED),
        ]
        one = jnp.ones_like(gain)
        return state._replace(
            phase=jnp.int32(Phase.SEARCHING),
            line=open_line(point.x, direction, -2 * gain, reach, one, self.search, self.box),
            progress=state.progress.retried(jnp.array(True)),
            evidence=state.evidence._replace(
                promised=point.value - most,
                gain=gain,
                reach=way,
                trusted=state.survey.is_complete,
            ),
            status=first_status(tests, state.status),
        )

    def look_for_stall(self, state: State, outcome: Outcome, aimed: Array, certain: Array) -> State:
        """At a stall, stop if the curvature is known and nothing is left. If not, survey."""
        stopping, line, evidence = self.stopping, state.line, state.evidence
        value, idle, gain = state.point.value, state.progress.idle, -line.slope0 / 2
        surveyed = ~jnp.isnan(evidence.promised)
        stepped = aimed & (outcome.accepted | evidence.trusted | certain)
        negligible = stepped & stopping.is_negligible(line.reach, gain, value)
        if stopping.by_default:
            # A sum of squares has no large constant, behind whose rounding a gain could hide.
            negligible |= certain & (gain <= stopping.noise(value)) & (line.reach <= stopping.near)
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
        # The slopes may still lead on where f no longer changes, so a longer step gets a few tries.
        tries = jnp.where(jnp.minimum(reach, line.reach) <= stopping.near, 1, 4)
        weary = gave_up | (idle >= jnp.where(hasty, tries, PATIENCE))
        stalled = state.is_in(Phase.SEARCHING) & (weary | aimless)
        done &= stalled & (surveyed | (evidence.tail < TAIL_STEPS))
        tests = [
            (done & negligible & stopping.by_default, Status.CONVERGED),
            (done, Status.ROUNDING_FLOOR),
        ]
        state = state._replace(status=first_status(tests, state.status))
        return state.led_to(Phase.STALLED, stalled)

    def plan_probe(self, state: State) -> State:
        """Turn the line along a survey's first or next direction."""
        point, evidence, held = state.point, state.evidence, self._held(state.point)
        first = jnp.where(is_on_a_tail(evidence, state.progress, point), OUTWARD, 0)
        if self.inheritor is not None:
            inherited = evidence.trusted & jnp.isnan(evidence.promised)
            first = jnp.where(inherited & (state.progress.idle < PATIENCE), SPOT_CHECK, first)
        blank = surveys.blank_survey(point.x, state.nfev)._replace(
            steps=state.survey.steps, changes=state.survey.changes, probe=first.astype(jnp.int32)
        )
        survey = select(state.phase == int(Phase.STALLED), blank, state.survey)
        survey = survey._replace(probe=surveys.next_index(survey, held))

        share = self.stopping.probe_share
        lengths = share * state.progress.sizes(point.x)
        level = self.stopping.noise(point.value) * share / 1e3
        move, limit = surveys.plan_probe(
            survey, point, evidence.origin, lengths, level, held, self.box
        )
        one, slope = jnp.ones_like(limit), dot(point.grad, move)
        line = open_line(point.x, move, slope, share * one, one, self.search, self.box)
        return state._replace(
            phase=jnp.int32(Phase.PROBING),
            line=state.line.along(line),
            survey=survey._replace(
                short=blank.short, long=blank.long, limit=limit, promising=blank.promising
            ),
        )

    def _held(self, point: Point) -> Array | None:
        return None if self.box is None else self.box.blocks(point.x, -point.grad)

    def _confirms(self, state: State, s: Array, y: Array) -> Array:
        """Whether a spot check finds that H still takes each entry of `y` back to about `s`."""
        if self.inheritor is None or not self.stopping.by_default:
            return jnp.array(False)
        site = Site(state.point.x, jnp.where(s == 0, 0, y), lambda: jnp.eye(s.size, dtype=s.dtype))
        miss = jnp.where(s == 0, 0, s + self.inheritor.direction(state.memory, site))
        return (state.survey.probe == SPOT_CHECK) & jnp.all(jnp.abs(miss) <= jnp.abs(s) / 2)
