"""A fixed-size record of the iterates."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._numerics import PyTree, norm, set_row
from jqn.solver.box import Box, free_part
from jqn.solver.objective import Point
from jqn.solver.text import describe, format_table, format_vector, is_concrete


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class History:
    """The first iterates of a run, the start in row 0. It prints as a table.

    Rows past the end of the run hold NaN. Once it is full, later iterates are not kept.

    Attributes:
        x: the unknowns, each leaf with a leading axis.
        fun: the value.
        grad_norm: the Euclidean norm of the (projected) gradient.
        step_size: the α that led to the row; 0 in row 0.

    Example:
        >>> print(jqn.minimize(lambda x: x**2, 1.0, hess_inv0=1.0, history=5).history)
        k  x    f  ‖g‖    α
        0  [1]  1    2    0
        1  [0]  0    0  0.5
    """

    x: PyTree
    fun: Array
    grad_norm: Array
    step_size: Array

    def __repr__(self) -> str:
        if not is_concrete(self.fun) or self.fun.ndim != 1:
            return describe(self)
        leaves = [np.asarray(v, float) for v in jax.tree.leaves(self.x) if is_concrete(v)]
        fun, grad_norm, step_size = map(np.asarray, (self.fun, self.grad_norm, self.step_size))
        rows = [
            [
                str(k),
                format_vector(np.concatenate([leaf[k].ravel() for leaf in leaves])),
                f"{fun[k]:.8g}",
                f"{grad_norm[k]:.4g}",
                f"{step_size[k]:.4g}",
            ]
            for k in np.flatnonzero(~np.isnan(step_size))
        ]
        return format_table(["k", "x", "f", "‖g‖", "α"], rows, left=(1,))


def empty_history(length: int, x: Array) -> History | None:
    if length == 0:
        return None
    column = jnp.full(length, jnp.nan, x.dtype)
    return History(jnp.full((length, x.size), jnp.nan, x.dtype), column, column, column)


def record(
    history: History | None, moved: Array, nit: Array, point: Point, box: Box | None, step: Array
) -> History | None:
    """Write `point` to row `nit`, if the run `moved` and there is such a row."""
    if history is None:
        return None
    row = History(point.x, point.value, norm(free_part(box, point.x, point.grad)), step)
    keep = moved & (nit < len(history.fun))
    return jax.tree.map(lambda rows, new: set_row(rows, nit, new, keep), history, row)
