"""What a line search sees, and what it answers."""

import abc
from typing import Any, NamedTuple

from jax import Array


class Trial(NamedTuple):
    """One evaluation of `ϕ(α) = f(x + αd)`.

    Attributes:
        step: α.
        change: `ϕ(α) − ϕ(0)`. Where rounding hides it, it is estimated from the slopes.
        slope: `ϕ′(α)`.
        finite: False if the value or the gradient was not; `change` and `slope` are then 0.
        slope0: `ϕ′(0)`, which is negative.
        noise: the rounding error to allow in a value of ϕ.

    Examples:
        >>> trial = jqn.Trial(1.0, change=-0.3, slope=0.1, finite=True, slope0=-1.0, noise=0.0)
        >>> trial.falls_by(0.25), trial.falls_by(0.5)
        (True, False)
    """

    step: Array
    change: Array
    slope: Array
    finite: Array
    slope0: Array
    noise: Array

    def falls_by(self, share: Any) -> Array:
        """Armijo's condition: ϕ fell by `share` of what its first slope promised."""
        return self.finite & (self.change <= share * self.step * self.slope0) & (self.change < 0)


class LineSearch(abc.ABC):
    """Base class of line searches: given one trial, accept it or name the next step.

    The solver bounds the number of trials, and falls back on the lowest one.

    Examples:
        >>> class Thirds(jqn.LineSearch):
        ...     def judge(self, state, trial):
        ...         return trial.falls_by(1e-4), trial.step / 3, state
        >>> result = jqn.minimize(lambda x: (x - 2) ** 4, 0.5, line_search=Thirds())
        >>> round(float(result.x), 2)
        2.0
    """

    def init(self, slope0: Array) -> Any:
        """The state, a pytree of arrays, at the start of a line with slope `slope0`."""
        return ()

    @abc.abstractmethod
    def judge(self, state: Any, trial: Trial) -> tuple[Array, Array, Any]:
        """Return whether `trial` is accepted, the step to try if not, and the new state."""
