"""The tolerances and limits that a user may give."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.linalg import lengths_of
from jqn.common.numerics import T, max_norm, norm
from jqn.results.status import Status
from jqn.solver.parts import Descent, Solver, first_status
from jqn.solver.point import Point


def tolerances_met(
    solver: Solver, state: Descent, new: Point, grad: Array
) -> list[tuple[Array, Status]]:
    """A step that a bound or a failed search cut short does not count.

    The `relative` tests are those of MINPACK (Moré, Garbow and Hillstrom, 1980), which SciPy's
    `curve_fit` uses. D holds the lengths of the Jacobian's columns.
    """
    old, line, tests = state.point, state.line, []
    whole = (line.step > 0) & ~line.is_last_trial & ~line.is_projected
    D = lengths_of(new.columns) if solver.relative and new.columns is not None else None
    if solver.gtol is not None:
        # The cosine between the residuals and each column.
        scale = 1 if D is None else D * norm(new.residuals)
        tests.append((jnp.all(jnp.abs(grad) <= solver.gtol * scale), Status.GTOL))
    if not solver.relative:
        return tests + plain_step_tests(solver, old, new, whole)
    if solver.xtol is not None:
        step = new.x - old.x
        if D is None:
            small = jnp.all(jnp.abs(step) <= solver.xtol * jnp.abs(new.x))
        else:
            small = norm(D * step) <= solver.xtol * norm(D * new.x)
        tests.append((whole & small, Status.XTOL))
    if solver.ftol is not None:
        # Both the actual decrease and the predicted one.
        change = jnp.maximum(jnp.abs(old.value - new.value), -line.slope0 / 2)
        tests.append((whole & (change <= solver.ftol * old.value), Status.FTOL))
    return tests


def plain_step_tests(solver: Any, old: Any, new: Any, whole: Array) -> list[tuple[Array, Status]]:
    """The tests of `minimize` on a `whole` step between two points."""
    tests = []
    if solver.xtol is not None:
        small = max_norm(new.x - old.x) <= solver.xtol * jnp.maximum(max_norm(new.x), 1)
        tests.append((whole & small, Status.XTOL))
    if solver.ftol is not None:
        size = jnp.maximum(jnp.maximum(jnp.abs(old.value), jnp.abs(new.value)), 1)
        tests.append((whole & (jnp.abs(old.value - new.value) <= solver.ftol * size), Status.FTOL))
    return tests


def within_limits(solver: Any, before: T, after: T) -> T:
    """The state `after` a pass, ended if it has reached a limit or the callback says so."""
    old, new = cast(Descent, before), cast(Descent, after)
    limits = [
        (~new.stalled & (new.nit >= solver.maxiter), Status.MAXITER),
        (new.nfev >= solver.maxfev, Status.MAXFEV),
    ]
    new = new._replace(status=jnp.where(new.running, first_status(limits), new.status))
    if solver.watch is not None:
        stop = solver.watch(new.nit > old.nit, new) & new.running
        new = new._replace(status=jnp.where(stop, np.int32(Status.CALLBACK), new.status))
    return cast(T, new)
