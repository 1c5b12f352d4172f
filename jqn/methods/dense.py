"""What all methods with a dense inverse Hessian share."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn.common.numerics import divide, dot, select
from jqn.common.settings import require_count, settings
from jqn.methods.base import MAX_DENSE_SIZE, Method, Site, Step, require_dense_fits
from jqn.methods.formulas import has_curvature


class Secant(NamedTuple):
    """The data of one update.

    Attributes:
        s: the change in x.
        y: the change in the gradient.
        Hy: `H @ y`.
        sBs: `sᵀH⁻¹s`. If the step was projected it is the least possible, `(sᵀy)²/yᵀHy`.
        textbook: whether H stems from the user's `hess_inv0`, so that no heuristic should apply.

    Examples:
        >>> class MyBFGS(jqn.QuasiNewton):
        ...     def update(self, H, secant: jqn.Secant):
        ...         return jqn.updates.bfgs(H, secant.s, secant.y)
        >>> round(float(jqn.minimize(jnp.cosh, 1.0, method=MyBFGS()).fun), 4)
        1.0
    """

    s: Array
    y: Array
    Hy: Array
    sBs: Array
    textbook: Array


class DenseMemory(NamedTuple):
    """H, and how far to trust its scale."""

    H: Array
    age: Array  # updates since the solver last chose H, or GIVEN


GIVEN = -1  # H is the user's, and is never rescaled
MEASURED = 2**20  # H is from a curvature check, and so as old as can be


@settings
class QuasiNewton(Method):
    """Base class of methods that keep the inverse Hessian H as a dense matrix.

    A subclass writes `update` and inherits the start, the scaling, restarts and bounds.

    Attributes:
        max_size: the most unknowns for which H is allocated.

    Examples:
        >>> class MyDFP(jqn.QuasiNewton):
        ...     def update(self, H, secant):
        ...         return jqn.updates.dfp(H, secant.s, secant.y)
        >>> round(float(jqn.minimize(jnp.cosh, 1.0, method=MyDFP()).fun), 4)
        1.0
    """

    max_size: int = dataclasses.field(default=MAX_DENSE_SIZE, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        require_count("max_size", self.max_size, 1, "the most unknowns for a dense matrix")

    @abc.abstractmethod
    def update(self, H: Array, secant: Secant) -> Array:
        """The next H, or H itself where the update is not safe."""

    def init(self, x: Array, hess_inv0: Array | None) -> DenseMemory:
        require_dense_fits(x.size, self.max_size, type(self).__name__)
        if hess_inv0 is None:
            return DenseMemory(jnp.eye(x.size, dtype=x.dtype), jnp.int32(0))
        H = hess_inv0 if hess_inv0.ndim == 2 else jnp.diag(jnp.broadcast_to(hess_inv0, x.shape))
        return DenseMemory(H, jnp.int32(GIVEN))

    def direction(self, memory: DenseMemory, site: Site) -> Array:
        return -dot(memory.H, site.grad)

    def first_trial(self, memory: DenseMemory, guess: Array) -> Array:
        # The 1% lets a converging run settle on α = 1.
        return jnp.where((memory.age > 0) & (guess > 0), jnp.minimum(1.01 * guess, 1), 1)

    def learn(self, memory: DenseMemory, step: Step) -> DenseMemory:
        (H, age), s, y, sBs = memory, step.s, step.y, step.sBs
        Hy = dot(H, y)
        sy, yHy = dot(s, y), dot(y, Hy)
        # How far H falls short: by equation 6.20 of Nocedal and Wright (2006), or else along s.
        by_y = (age == 0) | (sBs == 0)
        shortfall = divide(jnp.where(by_y, sy, sBs), jnp.where(by_y, yHy, sy))
        sBs = jnp.where(sBs == 0, sy * shortfall, sBs)
        curved = has_curvature(s, y) & (age != GIVEN)
        scale = jnp.where(curved, self._rescaling(age, s.size, shortfall), 1)
        H = self.update(scale * H, Secant(s, y, scale * Hy, divide(sBs, scale), age == GIVEN))
        return DenseMemory(H, age + curved.astype(age.dtype))

    def learn_curvature(self, memory: DenseMemory, steps: Array, changes: Array) -> DenseMemory:
        n = steps.shape[1]
        if len(steps) < n:
            return memory
        # With n conjugate steps as its rows, SᵀS is the inverse Hessian. It needs no rescaling.
        complete = jnp.all(jnp.any(steps != 0, axis=1))
        return select(complete, DenseMemory(dot(steps.T, steps), jnp.int32(MEASURED)), memory)

    def restart(self, memory: DenseMemory, diagonal: Array) -> DenseMemory:
        return DenseMemory(jnp.diag(diagonal), jnp.int32(0))

    def hess_inv(self, memory: DenseMemory) -> Array:
        return memory.H

    def _rescaling(self, age: Array, n: int, shortfall: Array) -> Array:
        """The factor for H before an update, while much of H is still the solver's guess.

        The first step sees mostly the stiffest direction. Fitting H to it suits a well-scaled
        problem, but leaves H far too small for the rest of a badly scaled one, and updates
        mend a small H slowly. So the factor errs high, and a young H grows whenever a step
        falls well short. Growing for ever would cost the superlinear finish.
        """
        young = age.astype(shortfall.dtype) * self._self_correction() <= 2 * n + 2
        later = jnp.where(young & (shortfall > 1.5), shortfall, 1)
        return jnp.where((age == 0) & (shortfall > 0), 3 * shortfall, later)

    def _self_correction(self) -> Any:
        """How fast the update mends a small H by itself, from 0 (DFP) to 1 (BFGS)."""
        return 1.0
