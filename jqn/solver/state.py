"""All that one run carries from trip to trip, and what one trip finds out."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn.results.history import History
from jqn.results.status import Status
from jqn.solver.line import Line
from jqn.solver.point import Point
from jqn.solver.stopping import Evidence, Progress
from jqn.solver.survey import Survey


class Phase(enum.IntEnum):
    """What the next evaluation is for.

    STARTING leads to SEARCHING, and a stall from there to a survey. That ends the run, or leads
    back with lower ground, Newton's step or a restarted method.
    """

    STARTING = 0
    SEARCHING = 1
    STALLED = 2  # the first probe of a survey, which has yet to be planned
    PROBED = 3  # a later one, likewise
    PROBING = 4  # the planned probe, at its first length or another


class State(NamedTuple):
    """One run between two evaluations."""

    phase: Array
    point: Point  # the best accepted
    line: Line  # of the search or the probe; its step gives the next x
    memory: Any
    progress: Progress
    evidence: Evidence
    survey: Survey
    nit: Array
    nfev: Array
    status: Array
    history: History | None

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)

    def is_in(self, phase: Phase) -> Array:
        return self.running & (self.phase == int(phase))

    @property
    def surveying(self) -> Array:
        return self.running & (self.phase >= int(Phase.STALLED))

    def led_to(self, phase: Phase, condition: Array) -> "State":
        return self._replace(phase=jnp.where(condition, jnp.int32(phase), self.phase))


class Outcome(NamedTuple):
    """What became of one evaluation."""

    accepted: Array  # it is the next iterate
    gave_up: Array  # the search ended without meeting its conditions, accepted or not
    instructive: Array  # the method should learn from it
    afresh: Array  # the method should restart
