"""What a method sees, and what it answers."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import dot, when
from jqn.searches import LineSearch, Wolfe


@dataclasses.dataclass(frozen=True)
class Site:
    """A point as a method sees it: a problem in the unknowns outside the active set.

    Attributes:
        x: the flattened unknowns.
        grad: the gradient, with 0 in the active set.
        hessian: computes the Hessian, with the identity in the active set.
        value: of the objective.
        active: for each unknown, whether a bound keeps it from moving.
        residuals: the vector r of a `SumOfSquares`, if the method `needs_jacobian`.
        jacobian: of those residuals, m×n, with columns of 0 in the active set.
        column_norms: the Euclidean length of each of those columns.
        precondition: the function that the user gave as `hess_inv0`, over flat vectors; or None.

    Examples:
        >>> class Jacobi(jqn.Method):
        ...     def direction(self, memory, site: jqn.Site):
        ...         return -site.grad / jnp.diag(site.hessian())
        >>> round(float(jqn.minimize(jnp.cosh, 1.0, method=Jacobi()).fun), 4)
        1.0
    """

    x: Array
    grad: Array
    hessian: Callable[[], Array]
    value: Any = None
    active: Any = None
    residuals: Any = None
    jacobian: Any = None
    column_norms: Any = None
    precondition: Any = None


@dataclasses.dataclass(frozen=True)
class Step:
    """An accepted step, from which a method learns.

    Attributes:
        s: the change in x.
        y: the change in the gradient.
        sBs: `−α·sᵀg`, which is `sᵀH⁻¹s` when `s = −αHg`; 0 if the step was projected.
        before: the `Site` at which it began.
        after: the `Site` at which it ended.

    Examples:
        >>> class BarzilaiBorwein(jqn.Method):
        ...     def init(self, x, hess_inv0):
        ...         return jnp.ones((), x.dtype)
        ...     def direction(self, scale, site):
        ...         return -scale * site.grad
        ...     def learn(self, scale, step: jqn.Step):
        ...         sy = step.s @ step.y
        ...         return jnp.where(sy > 0, step.s @ step.s / sy, scale)
        >>> round(float(jqn.minimize(jnp.cosh, 1.0, method=BarzilaiBorwein()).fun), 4)
        1.0
    """

    s: Array
    y: Array
    sBs: Array
    before: Any = None
    after: Any = None


class Method(abc.ABC):
    """Base class of methods: give a direction from a gradient, and learn from a step.

    Only `direction` is required. For a new dense update, subclass `jqn.QuasiNewton` instead.

    Examples:
        >>> class GaussNewton(jqn.Method):
        ...     needs_jacobian = True
        ...     def direction(self, memory, site):
        ...         return -jnp.linalg.lstsq(site.jacobian, site.residuals)[0]
        >>> squares = jqn.SumOfSquares(lambda x: x**2 - 4)
        >>> round(float(jqn.minimize(squares, 1.0, method=GaussNewton()).x), 4)
        2.0
    """

    # Whether sites have residuals and their Jacobian. The objective must then be a `SumOfSquares`.
    needs_jacobian: ClassVar[bool] = False

    def default_search(self) -> LineSearch:
        """The search that suits this method."""
        return Wolfe()

    def init(self, x: Array, hess_inv0: Array | None) -> Any:
        """The memory, a pytree of arrays, at the start `x`. Not all methods need `hess_inv0`."""
        return ()

    @abc.abstractmethod
    def direction(self, memory: Any, site: Site) -> Array:
        """The direction to search. The solver reverses one that leads uphill."""

    def first_trial(self, memory: Any, guess: Array) -> Array:
        """The first α to try. `guess` would repeat the last decrease, and is 0 at the start."""
        return jnp.ones_like(guess)

    def learn(self, memory: Any, step: Step) -> Any:
        """The memory after an accepted step."""
        return memory

    def learn_curvature(self, memory: Any, steps: Array, changes: Array) -> Any:
        """The memory after a curvature check, whose secant pairs are the rows of these arrays.

        They are conjugate and have `sᵀy = 1`, or else are 0. By default each goes to `learn`, as a
        step with no sites, unless the method `needs_jacobian`.
        """

        def learn_pair(memory: Any, pair: tuple[Array, Array]) -> tuple[Any, None]:
            sy = dot(*pair)
            return when(sy > 0, lambda: self.learn(memory, Step(*pair, sy)), memory), None

        return memory if self.needs_jacobian else lax.scan(learn_pair, memory, (steps, changes))[0]

    def restart(self, memory: Any, diagonal: Array) -> Any:
        """The memory with which to begin again from `H = diag(diagonal)`.

        Called after a stall, and at the start unless the user gave `hess_inv0`.
        """
        return memory

    def hess_inv(self, memory: Any) -> Array | None:
        """The estimate of the inverse Hessian, if the method keeps one."""
        return None


def require_dense_fits(n: int, max_size: int, name: str) -> None:
    """Refuse an n×n matrix past the limit, before it is allocated."""
    if n > max_size:
        raise ValueError(
            f"x0 has {n:,} unknowns, so {name} would keep a dense matrix of {n * n:,} entries, "
            f'past its limit of {max_size:,} unknowns. Use method="lbfgs" (L-BFGS), which needs '
            f"O(n) memory, or raise the limit with method=jqn.{name}(max_size={n})."
        )


# 200 MB a matrix in float64. Beyond it L-BFGS is nearly always faster.
MAX_DENSE_SIZE = 5000
