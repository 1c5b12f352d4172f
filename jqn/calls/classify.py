"""What kind of point is this? The second-derivative test, with rounding in mind."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.lapack import one_at_a_time
from jqn.common.linalg import equilibrated
from jqn.common.numerics import PyTree, dot, max_norm, root
from jqn.derivatives.curvature import hessian_at, principal_curvatures
from jqn.execution.cache import call_compiled
from jqn.inputs.options import Form, read_tolerance
from jqn.inputs.unknowns import read_unknowns
from jqn.objective.function import Objective
from jqn.objective.problem import read_objective
from jqn.results.text import describe, format_unknowns, is_concrete

KINDS = ("minimum", "saddle", "maximum", "degenerate", "not stationary")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Classification:
    """What `jqn.classify` found, as a pytree.

    Attributes:
        code: the index of `kind` in ("minimum", "saddle", "maximum", "degenerate",
            "not stationary"), for use under `jit`.
        eigenvalues: those of the Hessian, ascending.

    Examples:
        >>> jqn.classify(lambda x: x**3, 0.0).kind
        'degenerate'
    """

    code: Array
    eigenvalues: Array

    @property
    def kind(self) -> Any:
        """The kind of point in words; for a batch, a list of them."""
        return np.array(KINDS)[np.asarray(self.code)].tolist()

    def __repr__(self) -> str:
        if not is_concrete(self.code) or self.code.ndim:
            return describe(self)
        return f"{self.kind}, with eigenvalues {format_unknowns(np.asarray(self.eigenvalues))}"


def classify(
    fun: Callable[..., Any], x: PyTree, args: Any = (), *, gtol: Any = None
) -> Classification:
    """Tell a minimum from a saddle, a maximum, a degenerate point and a non-stationary one.

    A point is degenerate when an eigenvalue cannot be told from 0 and the rest share a sign,
    so that second derivatives cannot decide. It forms the dense Hessian, and ignores bounds.

    Args:
        fun: `fun(x, *args)`, as for `minimize`.
        x: the point.
        args: further arguments of `fun`.
        gtol: the largest gradient entry of a stationary point. By default a point is
            stationary if Newton's step from it is negligible, whatever the units.

    Examples:
        >>> jqn.classify(lambda p: p[0] ** 2 - p[1] ** 2, [0, 0])
        saddle, with eigenvalues [-2, 2]
    """
    layout, arrays = read_unknowns(x, "x")
    objective, params, _ = read_objective(fun, layout, args, Form(forward=None))
    return call_compiled(_classify, objective, arrays, params, read_tolerance("gtol", gtol))


def _classify(
    objective: Objective, point: list[Array], params: list[Array], gtol: Any
) -> Classification:
    x, eps = objective.layout.join(point), objective.value_eps
    (_, value, grad, *_), hessian = objective(x, params), hessian_at(objective, x, params)
    # Scaling rows and columns keeps the signs of the eigenvalues, and takes units out of them.
    scale = equilibrated(hessian)
    found = principal_curvatures(objective, x, params, hessian, scale)
    curvatures, axes, rounding, newton, unstable = found
    flat, unsure, slopes = found.flat, found.flat | unstable, dot(scale * grad, axes)

    if gtol is None:
        # About the accuracy of a solve with a loose tolerance: 1e-4 in float64, 1e-3 in float32.
        near, size = max(1e-4, 3 * eps**0.5), max_norm(x / scale)
        # Newton's step is short beside x, or changes f by next to nothing.
        short = max_norm(newton / scale) <= near * (size + root(jnp.abs(value)))
        # Toward a flat minimum at 0, as of x⁴, Newton's step is never short beside x.
        short |= jnp.any(unstable) & (max_norm(newton) <= max_norm(x)) & (max_norm(x) <= eps**0.5)
        level = jnp.abs(slopes) <= rounding * size
        stationary = short & jnp.all(level | ~flat)
    else:
        stationary = max_norm(grad) <= gtol
    stationary &= jnp.isfinite(value) & jnp.all(jnp.isfinite(grad))
    up, down = jnp.any(~unsure & (curvatures > 0)), jnp.any(~unsure & (curvatures < 0))
    tests = {
        "not stationary": ~stationary,
        "saddle": up & down,
        "degenerate": jnp.any(unsure),
        "maximum": down,
    }
    code = jnp.select(list(tests.values()), list(map(KINDS.index, tests)), KINDS.index("minimum"))
    return Classification(code.astype(jnp.int32), one_at_a_time(jnp.linalg.eigvalsh)(hessian))
