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
        surveyed: whether the memory holds the curvature that was measured at `x`.
    """

    version: Array
    x: Array
    memory: dict[str, Any]
    usable: Array
    surveyed: Array
