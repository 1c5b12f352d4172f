"""When to stop, and with which status.

A run *stalls* when its next step is negligible, its search fails, or it has been idle for a
while. H may be to blame, so a stall alone proves nothing. One more evaluation, the *probe*,
moves every unknown downhill by a small share of its size. If the gradient is tiny beside its
change over that move, x is that much closer to a stationary point, whatever the scale of f.
If not, the method restarts. The third stall without progress ends the run.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._numerics import dot, irregular, max_norm
from jqn.solver.objective import Point
from jqn.solver.status import Status

# An unknown that nears 0 is measured against this share of its size at the start.
LEAST_SHARE = 1e-2
# A sum of many terms is off by several units in its last place.
NOISE_UNITS = 8
# Idle steps before a stall. One that also leaves x in place counts as IDLE_IN_PLACE of them.
PATIENCE, IDLE_IN_PLACE = 30, 10
# Between a kink, where a probe changes the gradient by its own size, and a smooth minimum.
FLOOR_RATIO = 1 / 16
# This many times farther out than the start, a falling objective counts as unbounded.
ESCAPE = 1e15


class Progress(NamedTuple):
    """What the stopping rule remembers."""

    start_size: Array  # of each unknown, but at most 1, and 1 where it was 0
    radius: Array  # of the start; NaN or infinite if the start is
    extent: Array  # the largest entry of any iterate; 0 while all were 0
    zero: Array  # an f this small has vanished beside its value at the start
    mark: Array  # f when it last fell by more than noise
    grad_mark: Array  # the gradient's size then, or when it last halved
    idle: Array
    restarts: Array  # since the last progress

    def sizes(self, x: Array) -> Array:
        """The yardstick for a change in each unknown."""
        extent = jnp.where(self.extent > least_scale(x), self.extent, 1)
        return jnp.maximum(jnp.abs(x), LEAST_SHARE * jnp.minimum(self.start_size, extent))

    def sizes_at_stall(self, x: Array) -> Array:
        """`sizes`, but at least 1 in the last attempt: a tiny unknown may be tiny by chance."""
        return jnp.where(self.restarts >= 2, jnp.maximum(jnp.abs(x), 1), self.sizes(x))

    def restarted(self) -> "Progress":
        return self._replace(idle=jnp.int32(0), restarts=self.restarts + 1)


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

    def noise(self, value: Array) -> Array:
        return NOISE_UNITS * self.value_eps * jnp.abs(value)

    def is_negligible(self, reach: Array) -> Array:
        """Whether a step of this relative size is not worth taking."""
        # Eleven digits leave room for H to be wrong. float32 has none to spare.
        return reach <= (max(1e-11, 8 * self._eps) if self.by_default else self._eps)

    def track(
        self, progress: Progress, point: Point, grad_size: Array, reach: Array, starting: Array
    ) -> Progress:
        """Note an accepted point, reached by a step of relative size `reach`."""
        value = point.value
        # At a singular minimum of 0, f can go on falling by a steady share for ever.
        counts = (jnp.abs(value) >= progress.zero) | (not self.by_default)
        fell = starting | (counts & (value < progress.mark - self.noise(value)))
        gained = fell | (counts & (grad_size < progress.grad_mark / 2))
        in_place = reach <= (self._eps**0.5 if self.by_default else 8 * self._eps)
        idle = progress.idle + jnp.where(in_place, jnp.int32(IDLE_IN_PLACE), 1)
        return progress._replace(
            extent=jnp.maximum(progress.extent, max_norm(point.x)),
            zero=jnp.where(starting, self._eps**2 * jnp.minimum(jnp.abs(value), 1), progress.zero),
            mark=jnp.where(fell, value, progress.mark),
            grad_mark=jnp.where(gained, grad_size, progress.grad_mark),
            idle=jnp.where(gained, 0, idle),
            restarts=jnp.where(fell, 0, progress.restarts),
        )

    def has_escaped(self, progress: Progress, point: Point) -> Array:
        """Whether x or f has run off, with room left before either overflows."""
        depth = float(jnp.finfo(point.value.dtype).max) ** 0.8
        return (max_norm(point.x) > ESCAPE * progress.radius) | (point.value < -depth)

    def tolerances_met(
        self, old: Point, new: Point, grad_size: Array, moved: Array, stepped: Array
    ) -> list[tuple[Array, Status]]:
        """The tests that need no probe. `stepped` is false for a start or a cut-short step."""
        if self.gtol is None:
            tests = [(moved & (grad_size == 0), Status.CONVERGED)]
        else:
            tests = [(moved & (grad_size <= self.gtol), Status.GTOL)]
        if self.xtol is not None:
            small = max_norm(new.x - old.x) <= self.xtol * jnp.maximum(max_norm(new.x), 1)
            tests.append((stepped & small, Status.XTOL))
        if self.ftol is not None:
            size = jnp.maximum(jnp.maximum(jnp.abs(old.value), jnp.abs(new.value)), 1)
            tests.append(
                (stepped & (jnp.abs(old.value - new.value) <= self.ftol * size), Status.FTOL)
            )
        return tests

    def probe(self, progress: Progress, x: Array, grad: Array) -> Array:
        """The move that tests a stall: far above rounding, yet so short that f is quadratic."""
        share = self.x_eps**0.25
        share = jnp.where(progress.restarts >= 2, max(share, 1e-2), jnp.asarray(share, x.dtype))
        return -share * progress.sizes_at_stall(x) * irregular(x) * jnp.sign(grad)

    def read_probe(
        self, progress: Progress, grad: Array, s: Array, y: Array, finite: Array
    ) -> Array:
        """The status after a probe `s` that changed the projected gradient `grad` by `y`."""
        # Entry by entry, so that a stiff unknown cannot vouch for the others. Times the
        # probe's share, this allows a distance of ε^0.6: some margin over a negligible step.
        ratio = self.x_eps**0.35
        stationary = finite & jnp.all(jnp.abs(grad) <= ratio * jnp.abs(y))
        # In two norms, since the scaled one overlooks an unknown that is tiny by chance.
        bottomed = -dot(grad, s) <= FLOOR_RATIO * dot(y, s)
        bottomed &= max_norm(grad) <= FLOOR_RATIO * max_norm(y)
        return first_status(
            [
                (stationary & self.by_default, Status.CONVERGED),
                (finite & bottomed & (progress.restarts >= 1), Status.ROUNDING_FLOOR),
                (progress.restarts >= 2, Status.LINE_SEARCH_FAILED),
            ],
            jnp.int32(Status.RUNNING),
        )


def first_status(tests: list[tuple[Array, Status]], otherwise: Array) -> Array:
    """The status of the first test that holds."""
    for holds, status in reversed(tests):
        otherwise = jnp.where(holds, jnp.int32(status), otherwise)
    return otherwise
