"""Objectives that are sums of squares, and their robust losses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import PyTree
from jqn.common.settings import require
from jqn.inputs.static import is_data
from jqn.inputs.unknowns import is_typed_out


def _near_zero(z: Array, series: Array, ratio: Callable[[Array], Array]) -> Array:
    """`ratio(z)`, or its series where that is exact to rounding and `ratio` is 0/0."""
    small = z < float(jnp.finfo(z.dtype).eps) ** (1 / 3)
    return jnp.where(small, series, ratio(jnp.where(small, 1, z)))


def _huber(z: Array) -> Array:
    z = jnp.where(z > 1, z, 1)
    return (2 * jnp.sqrt(z) - 1) / z


# ρ(z)/z for each of SciPy's losses ρ, where z is a squared residual in units of `f_scale`.
LOSSES: dict[str, Callable[[Array], Array] | None] = {
    "linear": None,
    "soft_l1": lambda z: 2 / (1 + jnp.sqrt(1 + z)),
    "huber": _huber,
    "cauchy": lambda z: _near_zero(z, 1 - z / 2 + z**2 / 3, lambda z: jnp.log1p(z) / z),
    "arctan": lambda z: _near_zero(z, 1 - z**2 / 3, lambda z: jnp.arctan(z) / z),
}


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class SumOfSquares:
    """The objective `½ Σ c²·ρ(|r|²/c²)`, which is `cost` in `scipy.optimize.least_squares`.

    Every method takes it, and `method="lm"` needs it.

    Attributes:
        residuals: `residuals(x, *args)` returns r: an array or a pytree of them, real or complex.
            With `has_aux=True` it returns `(r, aux)`.
        loss: ρ: "linear" (so that the cost is `½ Σ |r|²`), "soft_l1", "huber", "cauchy" or
            "arctan". Each gives less weight to large residuals than the one before.
        f_scale: c, the size from which a residual counts as an outlier.

    Examples:
        >>> objective = jqn.SumOfSquares(lambda x, data: x - data, loss="huber")
        >>> data = jnp.array([0.9, 1.0, 1.1, 1.0, 50.0])
        >>> print(f"{jqn.minimize(objective, 0.0, data, method='lm').x:.3f}")
        1.250
    """

    residuals: Callable[..., PyTree]
    loss: str = "linear"
    f_scale: Any = 1.0

    def __post_init__(self) -> None:
        if not callable(self.residuals):
            raise TypeError(f"residuals must be a function (x, *args), not {self.residuals!r}.")
        if not isinstance(self.loss, str) or self.loss not in LOSSES:
            names = ", ".join(map(repr, LOSSES))
            raise ValueError(f"Unknown loss {self.loss!r}. Choose one of {names}.")
        remedy = "Use one positive number: the size of the largest residual that is no outlier."
        require("f_scale", self.f_scale, lambda c: (c.ndim == 0) & (c > 0) & (c < jnp.inf), remedy)

    def __call__(self, x: PyTree, *args: Any) -> Array:
        return half_square(plain_residuals(self, self.residuals(x, *args)))

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, str]]:
        return (self.f_scale,), (self.residuals, self.loss)

    @classmethod
    def tree_unflatten(cls, fixed: tuple[Any, str], leaves: Any) -> "SumOfSquares":
        # JAX rebuilds pytrees around placeholders, which must not meet the checks.
        objective = object.__new__(cls)
        vars(objective).update(residuals=fixed[0], loss=fixed[1], f_scale=leaves[0])
        return objective


def half_square(residuals: Array) -> Array:
    return jnp.sum(residuals**2) / 2


def plain_residuals(objective: SumOfSquares, found: PyTree) -> Array:
    """One real vector whose `half_square` is the cost, so that no method need know of losses."""
    leaves = [found] if is_typed_out(found) else jax.tree.leaves(found)
    if not leaves or not all(is_data(leaf) or is_typed_out(leaf) for leaf in leaves):
        raise TypeError(f"residuals must return an array or a pytree of arrays, not {found!r}.")
    pieces = []
    for leaf in leaves:
        r = jnp.ravel(jnp.asarray(leaf))
        if not jnp.issubdtype(r.dtype, jnp.inexact):
            raise TypeError(f"residuals must return floats, but returned {r.dtype}. Cast them.")
        parts = [r.real, r.imag] if jnp.iscomplexobj(r) else [r]
        if ratio := LOSSES[objective.loss]:
            unit = jnp.asarray(objective.f_scale, parts[0].dtype)
            weight = jnp.sqrt(ratio(sum((part / unit) ** 2 for part in parts)))  # type: ignore[arg-type]
            parts = [part * weight for part in parts]
        pieces += parts
    return jnp.concatenate(pieces)
