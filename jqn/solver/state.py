"""All that one run carries from trip to trip, and what one trip finds out."""

import enum
from typing import Any, NamedTuple

from jax import Array

from jqn.results.history import History
from jqn.results.status import Status
from jqn.solver.line import Line
from jqn.solver.point import Point
from jqn.solver.stopping import Evidence, Progress
from jqn.solver.survey import Survey


class Phase(enum.IntEnum):
    """What the next evaluation is for.

    STARTING leads to SEARCHING. A stall leads from there to SURVEYING, which ends the run, or
    leads back with lower ground, Newton's step or a restarted method.
    """

    STARTING = 0
    SEARCHING = 1
    SURVEYING = 2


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


class Outcome(NamedTuple):
    """What became of one evaluation."""

    accepted: Array  # it is the next iterate
    gave_up: Array  # the search ended without meeting its conditions, accepted or not
    instructive: Array  # the method should learn from it
    afresh: Array  # the method should restart
    probed: Array  # the survey is done with this direction
