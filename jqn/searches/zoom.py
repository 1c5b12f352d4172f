"""Bracket a minimiser along the line, then zoom in on it: the Wolfe and exact searches.

The outline is that of algorithms 3.5 and 3.6 in Nocedal and Wright (2006), and the safeguards
follow Moré and Thuente (1994).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import divide, epsilon, root, select
from jqn.common.settings import is_traced, require, settings
from jqn.searches.base import LineSearch, Trial

# An interpolated step may differ from the last by a few powers of ten, as a first step is often
# that far off.
MIN_FRACTION, MAX_EXTRAPOLATION = 1e-4, 1e3


class End(NamedTuple):
    """One end of a bracket."""

    step: Array
    change: Array
    slope: Array


class Bracket(NamedTuple):
    """An interval that holds an acceptable step. `lo` may lie beyond `hi`."""

    lo: End  # the lowest trial that fell enough
    hi: End  # its step is negative until the bracket closes
    width: Array  # when it last halved, or grew
    slow: Array  # whether the last trial failed to shrink it well


@settings
class Wolfe(LineSearch):
    """The strong Wolfe search: `ϕ(α) ≤ ϕ(0) + c₁αϕ′(0)` and `|ϕ′(α)| ≤ c₂|ϕ′(0)|`.

    A smaller `c2` gives more accurate steps for more evaluations. Both may be traced.

    Examples:
        >>> result = jqn.minimize(lambda x: (x - 2) ** 2, 0.0, line_search=jqn.Wolfe(c2=0.1))
        >>> round(float(result.x), 4)
        2.0
    """

    c1: Any = 1e-4
    c2: Any = 0.9

    def __post_init__(self) -> None:
        remedy = "The Wolfe conditions need 0 < c1 <= c2 < 1; try c1=1e-4, c2=0.9."
        require("c1", self.c1, lambda c: (c > 0) & (c < 1), remedy)
        why = "From 1 on, the test on the slope no longer ensures positive curvature."
        require("c2", self.c2, lambda c: (c > 0) & (c < 1), f"{remedy} {why}")
        if not is_traced(self.c1):
            require("c2", self.c2, lambda c: c >= np.asarray(self.c1), remedy)

    def init(self, slope0: Array) -> Bracket:
        return _open(slope0)

    def judge(self, state: Bracket, trial: Trial) -> tuple[Array, Array, Bracket]:
        return _zoom(state, trial, self.c1, self.c2)


@settings
class Exact(LineSearch):
    """The exact search: α is a local minimiser of ϕ below ϕ(0), to rounding on a quadratic.

    Examples:
        >>> int(jqn.minimize(lambda x: 3 * (x - 2) ** 2, 0.0, line_search=jqn.Exact()).nit)
        1
    """

    def init(self, slope0: Array) -> Bracket:
        return _open(slope0)

    def judge(self, state: Bracket, trial: Trial) -> tuple[Array, Array, Bracket]:
        # A slope cannot be trusted to its last digits.
        return _zoom(state, trial, 0.0, epsilon(trial.slope) ** 0.8)


def _open(slope0: Array) -> Bracket:
    zero = jnp.zeros_like(slope0)
    return Bracket(End(zero, zero, slope0), End(zero - 1, zero, zero), zero, jnp.array(False))


def _zoom(bracket: Bracket, trial: Trial, c1: Any, c2: Any) -> tuple[Array, Array, Bracket]:
    # A trial above an earlier one has crossed a minimiser, even if it meets both conditions.
    too_long = ~trial.falls_by(c1) | (trial.change > bracket.lo.change + trial.noise)
    accept = ~too_long & (jnp.abs(trial.slope) <= -c2 * trial.slope0)
    return accept, *_narrow(bracket, trial, too_long)


def _narrow(bracket: Bracket, trial: Trial, too_long: Array) -> tuple[Array, Bracket]:
    """The next step and bracket after a rejected trial."""
    old, here = bracket.lo, End(trial.step, trial.change, trial.slope)
    passed_minimiser = (here.slope > 0) == (here.step > old.step)
    lo = select(too_long, old, here)
    hi = select(too_long, here, select(passed_minimiser, old, bracket.hi))
    closed = hi.step >= 0

    # Steps below are fractions of the way from the old low end to this trial.
    width = here.step - old.step
    cubic, cautious = _minimisers(old, here, trial.noise)
    back = jnp.where(too_long, cautious, cubic)
    # With no model, as after a NaN: a first trial may be off by any power of ten.
    fallback = jnp.where(old.step > 0, 0.5, jnp.full_like(back, 0.1))
    back = jnp.where(
        trial.finite & (back > 0) & (back < 1), jnp.maximum(back, MIN_FRACTION), fallback
    )
    # In a closed bracket, go at most ⅔ of the way to `hi` (Moré and Thuente). In an open one, grow
    # by 4 widths if the cubic has no minimiser ahead.
    limit = jnp.where(closed, 1 + 0.66 * divide(hi.step - here.step, width), 5)
    onward = jnp.where(closed, jnp.minimum(cubic, limit), jnp.clip(cubic, 1.1, MAX_EXTRAPOLATION))
    onward = jnp.where(cubic > 1, onward, limit)
    step = old.step + jnp.where(too_long | passed_minimiser, back, onward) * width

    width = jnp.abs(hi.step - lo.step)
    slow = (bracket.hi.step >= 0) & (width > 0.66 * bracket.width)
    step = jnp.where(slow & bracket.slow, (lo.step + hi.step) / 2, step)
    return step, Bracket(lo, hi, jnp.where(slow, bracket.width, width), slow)


def _minimisers(a: End, b: End, noise: Array) -> tuple[Array, Array]:
    """Where ϕ is lowest, as fractions of the way from `a` to `b`; 0 if nowhere.

    First by the cubic through both values and slopes; then for a `b` that overshot, where
    the cubic stays too far out.
    """
    width = b.step - a.step
    start, end, rise = a.slope * width, b.slope * width, b.change - a.change
    # Slopes keep their digits where values lose theirs. So if the rise is within noise of the
    # trapezoid rule's, take that, which makes the model quadratic.
    mean = (start + end) / 2
    rise = jnp.where(jnp.abs(rise - mean) <= noise, mean, rise)
    per_size = divide(1, jnp.abs(start) + jnp.abs(end) + jnp.abs(rise))
    start, end, rise = start * per_size, end * per_size, rise * per_size

    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
    discriminant = square**2 - 3 * cube * start
    cubic = jnp.where(discriminant > 0, divide(-start, square + root(discriminant)), 0)

    excess, slope_change = rise - start, end - start
    parabola = divide(-start, 2 * excess)  # leaves out the slope at b
    # Past a cubic's growth, fit `start·t + excess·tᵖ`, which follows even an exponential rise.
    beyond_cubic = (end > 0) & (excess > 0) & (start < 0) & (slope_change > 3 * excess)
    power = jnp.where(beyond_cubic, divide(-start, slope_change), 1) ** divide(
        excess, slope_change - excess
    )
    return cubic, jnp.where(beyond_cubic, power, jnp.minimum(cubic, (cubic + parabola) / 2))
