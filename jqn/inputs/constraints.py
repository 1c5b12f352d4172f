"""Constraints as users write them, turned into one vector between two sides."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree, dot
from jqn.common.settings import is_traced
from jqn.inputs.mistakes import explained
from jqn.inputs.static import is_array

# A step's subproblem is dense, and takes time in proportion to the cube of these.
MAX_UNKNOWNS, MAX_CONSTRAINTS = 256, 512


class Constraint(NamedTuple):
    """The condition `lower ≤ fun(x, *args) ≤ upper`. Equal sides make an equality.

    Attributes:
        fun: gets the objective's `args`, and returns a real number or an array.
        lower: a number, or an array like the result of `fun`. None or an infinity leaves it open.
        upper: likewise. Both sides may be traced, and derivatives reach them.

    Examples:
        >>> disc = jqn.Constraint(lambda x: x @ x, upper=2)
        >>> result = jqn.minimize(jnp.sum, [0.0, 0.5], constraints=disc)
        >>> print(result.x.round(3), result.multipliers[0].round(3))
        [-1. -1.] 0.5
    """

    fun: Callable[..., Any]
    lower: Any = -np.inf
    upper: Any = np.inf


class ConstraintValues(NamedTuple):
    """What the constraints give at a point. Each list has an array for each constraint."""

    values: list[Array]
    lower: list[Array]
    upper: list[Array]


def read_constraints(given: Any) -> tuple[Constraint, ...]:
    """One constraint or several, in jqn's form or any of SciPy's."""
    if given is None:
        return ()
    several = isinstance(given, list | tuple) and not isinstance(given, Constraint)
    return tuple(map(_as_constraint, given if several else [given]))


def _as_constraint(given: Any) -> Constraint:
    if isinstance(given, Constraint) and callable(given.fun):
        return given
    if isinstance(given, Mapping) and callable(given.get("fun")):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f'A dict in constraints needs "type": "eq" or "ineq", not {kind!r}.')
        own = given.get("args", ())
        return Constraint(lambda x, *_: given["fun"](x, *own), 0, 0 if kind == "eq" else np.inf)
    if hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun")):
        # SciPy ignores it for an equality.
        if np.any(given.keep_feasible & np.not_equal(given.lb, given.ub)):
            raise ValueError(
                "constraints cannot have keep_feasible, since steps may leave them. Only bounds "
                "always hold: use those, or define fun outside the constraints too."
            )
        fun = given.fun if hasattr(given, "fun") else lambda x: _product(given.A, x)
        return Constraint(lambda x, *_: fun(x), given.lb, given.ub)
    raise TypeError(
        "constraints must be jqn.Constraint(fun, lower, upper), one of SciPy's three forms, or a "
        f"list of those, but holds {given!r}."
    )


def _product(matrix: Any, x: PyTree) -> Array:
    flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x) if is_array(leaf)])
    if matrix.shape[1] != flat.size:
        raise ValueError(
            f"A LinearConstraint in constraints has {matrix.shape[1]} columns, but x0 has "
            f"{flat.size} unknowns. Give it one for each."
        )
    dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    return dot(jnp.asarray(dense, flat.dtype), flat)


def evaluate_constraints(
    constraints: tuple[Constraint, ...], x: PyTree, args: tuple[Any, ...], unknowns: int
) -> ConstraintValues:
    found = ConstraintValues([], [], [])
    for k, (fun, lower, upper) in enumerate(constraints):
        name = f"constraints[{k}]"
        values = _real(name, explained(fun, x, *args, name=f"{name}.fun"))
        low, high = (
            _side(name, *pair, values.shape) for pair in ((lower, -np.inf), (upper, np.inf))
        )
        if not is_traced(low, high) and not np.all(
            (low <= high) & (low < np.inf) & (high > -np.inf)
        ):
            raise ValueError(
                f"{name} leaves no room. Make lower <= upper; None leaves a side open."
            )
        for column, array in zip(found, (values, low, high), strict=True):
            column.append(array)
    count = sum(values.size for values in found.values)
    if unknowns > MAX_UNKNOWNS or count > MAX_CONSTRAINTS:
        raise ValueError(
            f"constraints has {count:,} entries for {unknowns:,} unknowns, but jqn takes up to "
            f"{MAX_CONSTRAINTS} of them, for up to {MAX_UNKNOWNS} unknowns. Pass simple limits as "
            "bounds, which have no such limit, or use a sparse solver."
        )
    return found


def _real(name: str, values: Any) -> Array:
    remedy = f"{name}.fun must return a real number or array, to compare with lower and upper"
    try:
        array = jnp.asarray(values)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{remedy}, but returned a {type(values).__name__}.") from error
    if array.dtype.kind in "bc":
        raise TypeError(f"{remedy}, but returned {array.dtype}.")
    return array


def _side(name: str, side: Any, far: float, shape: tuple[int, ...]) -> Any:
    side = jax.tree.map(lambda v: far if v is None else v, side, is_leaf=lambda v: v is None)
    xp: Any = jnp if is_traced(*jax.tree.leaves(side)) else np
    array = xp.asarray(side, float)
    try:
        return xp.broadcast_to(array.reshape(()) if array.size == 1 else array, shape)
    except ValueError as error:
        raise ValueError(
            f"A side of {name} has shape {array.shape}, but its fun returns {shape}. Pass a "
            "number, or an array of that shape."
        ) from error


def refuse_what_sqp_lacks(options: dict[str, Any]) -> None:
    method = options["method"] or "bfgs"
    unsupported = {
        "method": not (isinstance(method, str) and method.lower() in ("bfgs", "slsqp")),
        "diff": options["diff"] == "unroll",
        **{name: options[name] is not None for name in ("line_search", "hess_inv0", "l1")},
    }
    for name, given in unsupported.items():
        if given:
            raise ValueError(
                f"constraints have a solver of their own, which does not take this {name}. Leave "
                f"{name} out."
            )
