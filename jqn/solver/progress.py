"""What the descents of line searches and of SQP share: their limits, and their progress."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import FALSE, ZERO
from jqn.results.history import History, empty_history
from jqn.results.status import Status
from jqn.solver.box import Box
from jqn.solver.rounding import Precision

T = TypeVar("T")


@dataclass_transform(frozen_default=True, kw_only_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` an immutable pytree. Unlike a `NamedTuple`, it can inherit fields."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, kw_only=True)(cls))


@pytree
class Limits:
    """What confines a run, and when it ends."""

    precision: Precision
    box: Box | None = None
    max_step: Array | None = None  # for each unknown
    maxiter: Any
    maxfev: Any
    gtol: Array | None = None
    xtol: Array | None = None
    ftol: Array | None = None
    absolute_ftol: bool = False  # whether `ftol` bounds |Δf| itself, as in jax.scipy
    verify: bool = True  # whether a stall is checked, or simply fails
    history: int = 0
    keep_state: bool = False
    # Told whether there is a new iterate, and the state; answers whether to stop.
    watch: Callable[[Array, Any], Array] | None = None

    @property
    def by_default(self) -> bool:
        """Whether no tolerance was given."""
        return self.gtol is None and self.xtol is None and self.ftol is None

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


@pytree
class RunProgress:
    """How far a run has come."""

    extent: Array  # the largest size that each unknown has had
    radius: Array  # 1 + ‖x₀‖₁
    relative_noise: Array  # the relative error of f
    start_value: Array  # of the run
    descent_start_value: Array  # of this descent
    idle: Array  # accepted steps since f last fell by more than its error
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

    @property
    def is_due(self) -> Array:
        """Whether the run waits for a check."""
        return self.running & self.stalled

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


def first_progress(limits: Limits, x: Array) -> tuple[Array, RunProgress]:
    """The start, projected into the box, and the progress before its evaluation."""
    status: Any = np.int32(Status.RUNNING)
    if limits.box is not None:
        valid = limits.box.is_valid()
        x = jnp.where(valid, limits.box.project(x), x)
        status = jnp.where(valid, status, np.int32(Status.INVALID_BOUNDS))
    nan = x.dtype.type(np.nan)
    return x, RunProgress(
        extent=jnp.zeros_like(x),
        radius=1 + jnp.sum(jnp.abs(x)),
        relative_noise=x.dtype.type(limits.precision.least_noise),
        start_value=nan,
        descent_start_value=nan,
        idle=ZERO,
        nit=ZERO,
        nfev=ZERO,
        stalled=FALSE,
        status=status,
        history=empty_history(limits.history, x),
    )
