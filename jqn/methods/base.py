"""What a method sees, and what it answers."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn.searches import LineSearch, Wolfe


class Site(NamedTuple):
    """The point from which a method picks a direction.

    Attributes:
        x: the flattened unknowns.
        grad: the gradient, with 0 for each unknown that a bound holds.
        hessian: computes the Hessian, with the identity for each unknown that a bound holds.
    """

    x: Array
    grad: Array
    hessian: Callable[[], Array]


class Step(NamedTuple):
    """An accepted step, from which a method learns.

    Attributes:
        s: the change in x.
        y: the change in the gradient.
        sBs: `−α·sᵀg`, which is `sᵀH⁻¹s` when `s = −αHg`; 0 if a bound bent the step.
    """

    s: Array
    y: Array
    sBs: Array


class Linearisation(NamedTuple):
    """The residuals of a sum of squares, and in a row for each unknown their derivatives."""

    residuals: Array
    columns: Array
    lengths: Array  # of those rows


class Method(abc.ABC):
    """Base class of methods: give a direction from a gradient, and learn from a step.

    Only `direction` is required. For a new dense update, subclass `jqn.QuasiNewton` instead.

    Example:
        >>> class Jacobi(jqn.Method):
        ...     def direction(self, memory, site):
        ...         return -site.grad / jnp.diag(site.hessian())
        >>> round(float(jqn.minimize(jnp.cosh, 1.0, method=Jacobi()).fun), 4)
        1.0
    """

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

    def restart(self, memory: Any, diagonal: Array) -> Any:
        """The memory with which to begin afresh from `H = diag(diagonal)`.

        Called after a stall, and at the start unless the user gave `hess_inv0`.
        """
        return memory

    def hess_inv(self, memory: Any) -> Array | None:
        """The estimate of the inverse Hessian, if the method keeps one."""
        return None

    # The solver calls the rest. Only a method that works on residuals overrides them.

    _linearises: ClassVar[bool] = False

    def _check(self, unknowns: int, residuals: int | None) -> None:  # noqa: B027
        """Refuse an objective that does not suit the method."""

    def _steer(
        self, memory: Any, site: Site, linear: Linearisation | None, held: Array | None
    ) -> tuple[Array, Array]:
        """`direction`, and whether the curvature behind it is measured and not just estimated."""
        return self.direction(memory, site), jnp.array(False)

    def _inverse(self, memory: Any, linear: Linearisation | None, eps: float) -> Array | None:
        """`hess_inv`, where f is rounded to `eps`."""
        return self.hess_inv(memory)

    def _absorb(
        self,
        memory: Any,
        step: Step,
        before: Linearisation | None,
        after: Linearisation | None,
        taken: Array,
    ) -> Any:
        """`learn`, from a step that was `taken`, or else from a probe."""
        return self.learn(memory, step)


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
