"""The tolerances that a user may give in place of the default rule."""

import jax.numpy as jnp
from jax import Array

from jqn.common.linalg import lengths_of
from jqn.common.numerics import max_norm, norm
from jqn.results.status import Status
from jqn.solver.parts import Descent, Solver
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
    if solver.xtol is not None:
        step = new.x - old.x
        if not solver.relative:
            small = max_norm(step) <= solver.xtol * jnp.maximum(max_norm(new.x), 1)
        elif D is None:
            small = jnp.all(jnp.abs(step) <= solver.xtol * jnp.abs(new.x))
        else:
            small = norm(D * step) <= solver.xtol * norm(D * new.x)
        tests.append((whole & small, Status.XTOL))
    if solver.ftol is not None:
        change = jnp.abs(old.value - new.value)
        size = jnp.maximum(jnp.abs(old.value), jnp.abs(new.value))
        if solver.relative:
            change = jnp.maximum(change, -line.slope0 / 2)  # the predicted decrease too
        else:
            size = jnp.maximum(size, 1)
        tests.append((whole & (change <= solver.ftol * size), Status.FTOL))
    return tests
