"""What a run hands to the next: a stored format."""

from typing import Any, NamedTuple

from jax import Array

STATE_VERSION = 1


class SolverState(NamedTuple):
    """What `keep_state=True` keeps and `state=` takes: named tuples and dicts of arrays.

    Users checkpoint it, so a change to any field here, or within one, needs a new version.

    Attributes:
        version: of this format.
        x: where the run ended, over the flattened unknowns.
        memory: what the method has learnt, under the method's name.
        usable: false if the run ended before the method had a scale, or with it not finite.
        surveyed: whether the curvature was measured near `x`. A later run does not read it.
    """

    version: Array
    x: Array
    memory: dict[str, Any]
    usable: Array
    surveyed: Array


class SQPMemory(NamedTuple):
    """The memory of a constrained run.

    Attributes:
        factor: L, where `L·Lᵀ` is the inverse of the Lagrangian's Hessian.
        multipliers: of all the constraints, as one vector.
    """

    factor: Array
    multipliers: Array


class Progress(NamedTuple):
    """What the state of `as_optax` keeps for the stopping rule. The names are part of that format.

    Attributes:
        start_size: the largest size that each unknown has had.
        radius: 1 + ‖x₀‖₁.
        extent: not used.
        zero: f at the start, or at the last curvature check.
        mark: f when it last fell by more than its rounding error.
        grad_mark: f at the start.
        idle: steps since then.
        restarts: descents in a row that made no progress.
    """

    start_size: Array
    radius: Array
    extent: Array
    zero: Array
    mark: Array
    grad_mark: Array
    idle: Array
    restarts: Array
