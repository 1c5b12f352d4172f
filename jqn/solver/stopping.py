"""When a run has stalled, and what a stall means.

A run *stalls* when its next step is negligible, its search fails, or it has been idle for a
while. A survey (see `survey.py`) then tells what is left to gain. If that is nothing, the run
has converged. If not, it takes the survey's Newton step, and next time restarts the method.
The third stall without progress ends it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import dot, max_norm
from jqn.results.status import Status
from jqn.solver.point import Point

# An unknown that nears 0 is measured against this share of its size at the start.
LEAST_SHARE = 1e-2
# A sum of many terms is off by several units in its last place.
NOISE_UNITS = 8
# Idle steps before a stall. One that also leaves x in place counts as IDLE_IN_PLACE of them.
PATIENCE, IDLE_IN_PLACE = 30, 10
# This many times farther out than the start, a falling objective counts as unbounded.
ESCAPE = 1e15
# The one scale that is assumed for f: where rounding stops a run, less than this may be left.
# In a log-likelihood or χ², it is a seventh of a standard error.
IMMATERIAL = 1e-2
# Steps down an exponential tail that make a run suspect that f has no minimum.
TAIL_STEPS = 4
# They count below this share of the first f: until then a hinge, which reaches 0, falls alike.
TAIL_SHARE = 1e-4


class Progress(NamedTuple):
    """What the stopping rule remembers. The state of `as_optax` stores it, so it cannot change."""

    start_size: Array  # of each unknown, but at most 1, and 1 where it was 0
    radius: Array  # of the start; NaN or infinite if the start is
    extent: Array  # the largest entry of any iterate; 0 while all were 0
    zero: Array  # an f this small has vanished beside its value at the start
    mark: Array  # f when it last fell by more than noise
    grad_mark: Array  # the gradient's size then, or when it last halved
    idle: Array
    restarts: Array  # stalls since the last progress

    def sizes(self, x: Array) -> Array:
        """The yardstick for a change in each unknown."""
        extent = jnp.where(self.extent > least_scale(x), self.extent, 1)
        return jnp.maximum(jnp.abs(x), LEAST_SHARE * jnp.minimum(self.start_size, extent))

    def sizes_at_stall(self, x: Array) -> Array:
        """`sizes`, but at least 1 in the last attempt: a tiny unknown may be tiny by chance."""
        return jnp.where(self.restarts >= 2, jnp.maximum(jnp.abs(x), 1), self.sizes(x))

    def retried(self, retry: Array) -> "Progress":
        restarts = self.restarts + retry.astype(jnp.int32)
        return self._replace(idle=jnp.where(retry, 0, self.idle), restarts=restarts)


class Evidence(NamedTuple):
    """What else a verdict rests on."""

    origin: Array  # the start
    first_value: Array
    tail: Array  # steps on which f fell as an exponential does, toward 0 at infinity
    promised: Array  # the value that the last survey's Newton step should reach; NaN for none
    gain: Array  # how far below f that was
    reach: Array  # the relative size of that step
    trusted: Array  # whether the method's memory holds what some survey measured


def least_scale(x: Array) -> float:
    """Below this, a size says nothing: its fourth power would underflow."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.25


def start_progress(x: Array) -> Progress:
    size = jnp.abs(x)
    start_size = jnp.where(size > least_scale(x), jnp.minimum(size, 1), 1)
    # A sum, since a max over NaNs is not NaN on every backend.
    radius = 1 + jnp.sum(size)
    zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
    return Progress(start_size, radius, zero, zero, zero, zero, none, none)


def start_evidence(x: Array) -> Evidence:
    zero = jnp.zeros((), x.dtype)
    return Evidence(
        x, zero, jnp.int32(0), jnp.full_like(zero, jnp.nan), zero, zero, jnp.array(False)
    )


def note_point(evidence: Evidence, point: Point, starting: Array) -> Evidence:
    """Note an accepted point."""
    first = jnp.where(starting, point.value, evidence.first_value)
    # On `f₀·exp(−m·x)`, the slope outward is f·log(f₀/f). Near a minimum of 0 it is far steeper,
    # and near any other it vanishes.
    outward, low = -dot(point.grad, point.x), (point.value > 0) & (point.value < TAIL_SHARE * first)
    depth = jnp.log(jnp.where(low, first, 1) / jnp.where(low, point.value, 1))
    tail = (outward > point.value * depth / 4) & (outward < 2 * point.value * depth)
    return evidence._replace(first_value=first, tail=evidence.tail + tail.astype(jnp.int32))


def is_on_a_tail(evidence: Evidence, progress: Progress, point: Point) -> Array:
    """Whether f has fallen like an exponential, to almost 0, with x as far out as it ever was."""
    vanished = jnp.abs(point.value) < TAIL_SHARE * evidence.first_value
    return (evidence.tail >= TAIL_STEPS) & vanished & (max_norm(point.x) > progress.extent / 2)


def is_endless(value: Array, slope: Array, beyond: Array, slack: Array) -> Array:
    """Whether f, with this outward `slope`, goes on toward 0: twice as far out it is `beyond`."""
    # A NaN is an underflow only if f is still falling or has vanished. Otherwise it is a wall.
    underflowed = jnp.isnan(beyond) & ((slope < -value / 4) | (value <= 0))
    return (value >= -slack) & ((beyond <= jnp.maximum(value, 0)) | underflowed)


@dataclasses.dataclass(frozen=True)
class Stopping:
    """The user's tolerances and limits, and the precision that the default tests follow."""

    gtol: Array | None
    xtol: Array | None
    ftol: Array | None
    maxiter: Array | int
    maxfev: Array | int
    x_eps: float
    value_eps: float

    @property
    def by_default(self) -> bool:
        return self.gtol is None and self.xtol is None and self.ftol is None

    @property
    def _eps(self) -> float:
        # Half-precision leaves must not make the tests lax for the leaves beside them.
        return min(self.x_eps, self.value_eps)

    @property
    def probe_share(self) -> float:
        """Of an unknown's size: far above rounding, yet so short that f is quadratic."""
        return max(1e-4, 12 * self.x_eps**0.5)

    @property
    def near(self) -> float:
        """A step of this relative size is well within a probe, where a survey can take over."""
        return max(1e-6, self._eps**0.5 / 3)

    def noise(self, value: Array) -> Array:
        return NOISE_UNITS * self.value_eps * jnp.abs(value)

    def floor(self, value: Array, evidence: Evidence) -> Array:
        """A fall in f that is rounding for sure, that of f or that of x."""
        return 2 * self.noise(value) + jnp.minimum(self._vanishing(value, evidence), self._eps**2)

    def _vanishing(self, value: Array, evidence: Evidence) -> Array:
        """Rounding x to its last digit costs about this much, unless the start was on a cliff."""
        return 32 * self.x_eps**2 * jnp.abs(evidence.first_value - value)

    def has_vanished(self, value: Array, evidence: Evidence) -> Array:
        """Whether f is 0 but for the rounding of x, as in a fit with no residual."""
        return jnp.abs(value) <= jnp.minimum(self._vanishing(value, evidence) / 8, self._eps / 8)

    def slack(self, value: Array, evidence: Evidence) -> Array:
        """`floor`, and more for a value that is small only because its terms cancel."""
        cancelled = NOISE_UNITS * self.noise(evidence.first_value)
        return 2 * self.floor(value, evidence) + jnp.minimum(cancelled, IMMATERIAL)

    def is_faint(self, slope: Array, value: Array, evidence: Evidence) -> Array:
        """Whether a slope over one probe is as small as at a smooth minimum, and so no kink."""
        return jnp.abs(slope) <= self._eps**0.75 * jnp.minimum(evidence.first_value - value, 1)

    def is_negligible(self, reach: Array, gain: Array, value: Array) -> Array:
        """Whether a step of this relative size, which promises `gain`, is not worth taking."""
        stuck = reach <= self._eps / 2
        if not self.by_default:
            return stuck
        # An unknown may be far from 0 beside its own uncertainty, so its size is not enough.
        idle = gain <= jnp.maximum(self.noise(value), IMMATERIAL / 16)
        return stuck | (idle & (reach <= max(1e-9, 16 * self._eps)))

    def hidden_gain(self, slopes: Array, value: Array) -> Array:
        """What `slopes` over a probe may yield, if they go on for a quarter of the unknowns' size.

        On a ridge of minima they are rounding, so only a gain that would be plain counts.
        """
        gain = slopes / (4 * self.probe_share)
        return jnp.where(gain > jnp.minimum(1e-2 * jnp.abs(value), 5 * IMMATERIAL), gain, 0)

    def is_immaterial(self, gain: Array, reach: Array, value: Array, evidence: Evidence) -> Array:
        """Whether a `gain` that rounding keeps out of reach may be left."""
        small = (gain <= IMMATERIAL) & (gain <= 1e-3 * jnp.abs(value))
        near = (reach <= self.near) & (gain <= IMMATERIAL + self._vanishing(value, evidence))
        return (gain <= self.floor(value, evidence)) | small | near

    def track(
        self, progress: Progress, point: Point, grad_size: Array, reach: Array, starting: Array
    ) -> Progress:
        """Note an accepted point, reached by a step of relative size `reach`."""
        value = point.value
        # At a singular minimum of 0, f can go on falling by a steady share for ever.
        counts = (jnp.abs(value) >= progress.zero) | (not self.by_default)
        fell = starting | (counts & (value < progress.mark - self.noise(value)))
        extent = max_norm(point.x)
        # On the way out along a plateau, the gradient can go on halving for ever.
        inside = extent <= 1.1 * progress.extent
        gained = fell | (counts & inside & (grad_size < progress.grad_mark / 2))
        in_place = reach <= (min(self._eps**0.5, self.near) if self.by_default else 8 * self._eps)
        idle = progress.idle + jnp.where(in_place, jnp.int32(IDLE_IN_PLACE), 1)
        return progress._replace(
            extent=jnp.maximum(progress.extent, extent),
            zero=jnp.where(starting, self._eps**2 * jnp.minimum(jnp.abs(value), 1), progress.zero),
            mark=jnp.where(fell, value, progress.mark),
            grad_mark=jnp.where(gained, grad_size, progress.grad_mark),
            idle=jnp.where(gained, 0, idle),
            restarts=jnp.where(fell, 0, progress.restarts),
        )

    def has_escaped(self, progress: Progress, point: Point) -> Array:
        """Whether x or f has run off, with room left before either overflows."""
        largest, size = float(jnp.finfo(point.value.dtype).max), max_norm(point.x)
        # An f that stays positive may just have an unknown in tiny units.
        far = (size > ESCAPE * progress.radius) & ((point.value < 0) | (size > largest**0.6))
        return far | (point.value < -(largest**0.8))

    def tolerances_met(
        self, old: Point, new: Point, grad_size: Array, moved: Array, stepped: Array
    ) -> list[tuple[Array, Status]]:
        """The user's own tests. `stepped` is false for a start or a cut-short step."""
        tests = []
        if self.gtol is not None:
            tests.append((moved & (grad_size <= self.gtol), Status.GTOL))
        elif not self.by_default:
            tests.append((moved & (grad_size == 0), Status.CONVERGED))
        if self.xtol is not None:
            small = max_norm(new.x - old.x) <= self.xtol * jnp.maximum(max_norm(new.x), 1)
            tests.append((stepped & small, Status.XTOL))
        if self.ftol is not None:
            size = jnp.maximum(jnp.maximum(jnp.abs(old.value), jnp.abs(new.value)), 1)
            tests.append(
                (stepped & (jnp.abs(old.value - new.value) <= self.ftol * size), Status.FTOL)
            )
        return tests


def first_status(tests: list[tuple[Array, Status]], status: Array) -> Array:
    """For a run that is still running, the status of the first test that holds."""
    found = status
    for holds, code in reversed(tests):
        found = jnp.where(holds, jnp.int32(code), found)
    return jnp.where(status == int(Status.RUNNING), found, status)
