"""A fixed-size record of the iterates."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.linalg import row_of, with_row
from jqn.common.numerics import PyTree
from jqn.results.text import as_rows, describe, format_table, format_unknowns, is_concrete


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class History:
    """The first iterates of a run, the start in row 0. It prints as a table.

    Rows past the end of the run hold NaN, or under `jax.debug_nans` the largest float. Once it
    is full, later iterates are not kept.

    Attributes:
        x: the unknowns, each leaf with a leading axis.
        fun: the value.
        grad_norm: the Euclidean norm of the (projected) gradient.
        step_size: the α that led to the row; 0 in row 0.
        jac: the gradient, structured like `x`. It is NaN in a pickle from before 0.4.0.

    Examples:
        >>> print(jqn.minimize(lambda x: x**2, 1.0, hess_inv0=1.0, history=5).history)
        k  x    f  ‖g‖    α
        0  [1]  1    2    0
        1  [0]  0    0  0.5
    """

    x: PyTree
    fun: Array
    grad_norm: Array
    step_size: Array
    jac: PyTree = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "jac" not in state:
            state["jac"] = jax.tree.map(lambda v: v * np.nan if is_concrete(v) else v, state["x"])
        vars(self).update(state)

    def __repr__(self) -> str:
        if not is_concrete(self.fun) or self.fun.ndim != 1:
            return describe(self)
        points = as_rows(self.x)
        fun, grad_norm, step_size = map(np.asarray, (self.fun, self.grad_norm, self.step_size))
        rows = [
            [
                str(k),
                format_unknowns(points[k]),
                f"{fun[k]:.8g}",
                f"{grad_norm[k]:.4g}",
                f"{step_size[k]:.4g}",
            ]
            for k in np.flatnonzero(step_size < np.finfo(step_size.dtype).max)
        ]
        return "\n".join(format_table([["k", "x", "f", "‖g‖", "α"], *rows], left=(1,)))


class Iterate(NamedTuple):
    """What `callback` receives after each accepted step, as NumPy arrays.

    Examples:
        >>> def stop_early(iterate: jqn.Iterate) -> bool:
        ...     return iterate.nit == 2
        >>> jqn.minimize(jnp.cosh, 5.0, callback=stop_early).message
        'The callback stopped the run.'
    """

    x: PyTree
    fun: Any
    jac: PyTree
    nit: Any
    nfev: Any
    aux: PyTree


def empty_history(length: int, x: Array) -> History | None:
    if length == 0:
        return None
    # Under `jax.debug_nans`, a NaN among a program's results is an error.
    blank = jnp.finfo(x.dtype).max if jax.config.values["jax_debug_nans"] else jnp.nan
    column = jnp.full(length, blank, x.dtype)
    rows = jnp.full((length, x.size), blank, x.dtype)
    return History(rows, column, column, column, rows)


def record(history: History, moved: Array, nit: Array, *row: Array) -> History:
    """Write the fields of `row` to row `nit`, if the run `moved` and there is such a row."""
    keep = moved & (nit < len(history.fun))

    def write(rows: Array, new: Array) -> Array:
        return with_row(rows, nit, jnp.where(keep, new, row_of(rows, nit)))

    return jax.tree.map(write, history, History(*row))
