"""A problem together with the parts that solve it, and the state of a run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.methods import Method
from jqn.results.history import History
from jqn.results.status import Status
from jqn.searches import LineSearch
from jqn.solver.box import Box
from jqn.solver.line import Line
from jqn.solver.orthants import orthant_box
from jqn.solver.point import Oracle, Point
from jqn.solver.rounding import Precision


class Descent(NamedTuple):
    """All that the inner loop carries. Each field costs time on every evaluation."""

    point: Point  # the best accepted
    line: Line  # its step gives the next x
    memory: Any  # the method's
    reset: Array  # whether the method restarts from the next accepted point
    extent: Array  # the largest size that each unknown has had
    radius: Array  # 1 + ‖x₀‖₁
    on_plateau: Array  # the unknowns with |x·g| < ε·max|x·g| at the start
    relative_noise: Array  # the relative error of f
    first_value: Array  # of this descent
    last_low: Array  # f when it last fell by more than its error
    idle: Array  # accepted steps since then
    tail: Array  # accepted steps down an exponential tail
    nit: Array
    nfev: Array
    stalled: Array
    status: Array
    history: History | None

    @property
    def running(self) -> Array:
        return self.status == np.int32(Status.RUNNING)

    @property
    def descending(self) -> Array:
        return self.running & ~self.stalled


class Solver(NamedTuple):
    """What stays the same throughout a run."""

    oracle: Oracle
    precision: Precision
    method: Method
    search: LineSearch
    maxiter: Any
    maxfev: Any
    gtol: Array | None = None
    xtol: Array | None = None
    ftol: Array | None = None
    relative: bool = False  # whether those three are free of units, as in MINPACK
    box: Box | None = None
    l1: Array | None = None  # the weight of each unknown
    hess_inv0: Array | None = None
    history: int = 0
    warm: bool = False  # whether the method may begin with an earlier run's memory
    begins_lean: bool = False  # whether a run in a batch begins with the loop of `easy_fits.py`
    # Told whether there is a new iterate, and the state; answers whether to stop.
    watch: Callable[[Array, Descent], Array] | None = None

    def at(self, point: Point) -> "Solver":
        """With the box that holds for a step from `point`."""
        if self.l1 is None or point.orthant is None:
            return self
        return self._replace(box=orthant_box(point.orthant, self.l1, self.box))

    @property
    def by_default(self) -> bool:
        """Whether no tolerance was given."""
        return self.gtol is None and self.xtol is None and self.ftol is None


def first_status(tests: list[tuple[Array, Any]], otherwise: Status = Status.RUNNING) -> Array:
    """The status of the first test that holds."""
    found: Any = np.int32(otherwise)
    for holds, code in reversed(tests):
        found = jnp.where(holds, np.int32(code) if isinstance(code, Status) else code, found)
    return found


def inside_box(box: Box | None, x: Array) -> tuple[Array, Array]:
    """The start, projected into the box, and the status with which a run begins."""
    if box is None:
        return x, first_status([])
    valid = box.is_valid()
    return jnp.where(valid, box.project(x), x), first_status([(~valid, Status.INVALID_BOUNDS)])
