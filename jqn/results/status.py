"""Why a run ended."""

import enum
from typing import Any

import jax


class Status(enum.IntEnum):
    """Why a run ended. The codes from 0 to 9 are kept for ways to converge.

    Examples:
        >>> result = jqn.minimize(jnp.cosh, 3.0, maxiter=1)
        >>> jqn.Status(int(result.status)).name
        'MAXITER'
    """

    RUNNING = -1
    CONVERGED = 0
    GTOL = 1
    XTOL = 2
    FTOL = 3
    ROUNDING_FLOOR = 4
    MAXITER = 10
    MAXFEV = 11
    LINE_SEARCH_FAILED = 12
    NONFINITE_START = 13
    UNBOUNDED = 14
    CALLBACK = 15
    INVALID_BOUNDS = 16
    ILL_CONDITIONED = 17
    NO_MINIMUM = 18
    INFEASIBLE = 19

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


def is_success(status: Any) -> Any:
    """Whether each code in `status` is a way to converge."""
    return (_converged_at_once if isinstance(status, jax.Array) else _converged)(status)


def _converged(status: Any) -> Any:
    return (status >= 0) & (status < int(Status.MAXITER))


# Outside `jit`, each operation would be compiled on its own.
_converged_at_once = jax.jit(_converged)


_MESSAGES = {
    Status.RUNNING: "Still running.",
    Status.CONVERGED: "Converged: the measured curvature leaves nothing to gain.",
    Status.GTOL: "Converged: no gradient entry exceeds gtol.",
    Status.XTOL: "Converged: the last step was within xtol.",
    Status.FTOL: "Converged: the last change in f was within ftol.",
    Status.ROUNDING_FLOOR: (
        "Converged as far as rounding allows. For more digits, use float64 or rescale the problem."
    ),
    Status.MAXITER: "Reached the iteration limit. Raise maxiter, or start again from result.x.",
    Status.MAXFEV: "Reached the evaluation limit. Raise maxfev, or start again from result.x.",
    Status.LINE_SEARCH_FAILED: (
        "The line search found no lower point, though the gradient is not small. x may be a "
        "minimum on a kink, as of abs or max. If f is smooth, look for a jump, NaNs nearby or a "
        "wrong gradient. With verify=False, rounding may also have put the tolerance out of reach."
    ),
    Status.NONFINITE_START: (
        "The start, or a value or gradient there, is not finite. Look for NaN in the data, which "
        'a curve fit skips with nan_policy="omit", and for a data set with no point left. Start '
        "where each function is smooth, and keep f within the dtype's range: float32 ends at 3e38, "
        "the square of 2e19."
    ),
    Status.UNBOUNDED: "The objective seems to fall without limit. Check its sign, or add bounds.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.INVALID_BOUNDS: "A lower bound or side exceeds its upper one, or is NaN. Correct it.",
    Status.ILL_CONDITIONED: (
        "Rounding hides the way to a lower point: the valley is too thin, an unknown too far from "
        "0, the start on a plateau, or f below the dtype's range: float32 ends at 1e-38, the "
        "square of 1e-19. Centre and scale the data, start closer, or use float64."
    ),
    Status.NO_MINIMUM: (
        "The objective has no finite minimum: it settles as an unknown grows without limit, as a "
        "classifier's loss does on separable data. Add a penalty or bounds."
    ),
    Status.INFEASIBLE: (
        "The constraints cannot be met near here, and x violates them least. Check them against "
        "each other and the bounds, or try other starts."
    ),
}
