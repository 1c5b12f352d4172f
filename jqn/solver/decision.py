"""The one table from what was measured to a status. It knows nothing of how that was done."""

import jax.numpy as jnp
from jax import Array

from jqn.results.status import Status
from jqn.solver.constants import IMMATERIAL
from jqn.solver.parts import first_status
from jqn.solver.verification import Findings


def is_immaterial(found: Findings, value: Array) -> Array:
    """Whether the predicted decrease is nothing beside f, or f itself is nothing but rounding."""
    size = jnp.abs(value)
    return (found.decrease <= IMMATERIAL * size) | (size <= found.zero_threshold)


def decide(
    found: Findings, value: Array, finished: Array, failures: Array, by_default: bool
) -> Array:
    """The status of a stalled run. The first row that holds decides.

    Args:
        found: by the last check.
        value: of f now.
        finished: whether Newton's step from that check has been taken, or is not worth taking.
        failures: descents in a row without progress. One began with Newton's step, and
            the next with a reset of the method.
        by_default: whether no tolerance was given. A given one has not been met.
    """
    immaterial = is_immaterial(found, value)
    converged = Status.CONVERGED if by_default else Status.ROUNDING_FLOOR
    return first_status(
        [
            (found.no_minimum, Status.NO_MINIMUM),
            (found.lower & (failures <= 2), Status.RUNNING),
            (found.lower, Status.LINE_SEARCH_FAILED),
            (
                immaterial & found.unresolved & (jnp.abs(value) > found.zero_threshold),
                Status.ILL_CONDITIONED,
            ),
            (immaterial & found.near & finished, converged),
            (immaterial & (failures >= 1) & ~found.kink, Status.ROUNDING_FLOOR),
            (failures < 2, Status.RUNNING),
            (found.kink, Status.LINE_SEARCH_FAILED),
        ],
        otherwise=Status.ILL_CONDITIONED,
    )
