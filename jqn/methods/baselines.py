"""Newton's method and steepest descent (Nocedal and Wright, 2006, chapter 3)."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jqn.common.lapack import one_at_a_time
from jqn.common.numerics import divide, dot, epsilon, norm
from jqn.common.settings import require_count, settings
from jqn.methods.base import MAX_DENSE_SIZE, Method, Site, require_dense_fits
from jqn.searches import LineSearch, Wolfe


@settings
class Newton(Method):
    """Newton's method with the autodiff Hessian: `d = −(∇²f + μI)⁻¹g`.

    μ is 0 where the Hessian is positive definite. Elsewhere it is raised until the sum is.
    It ignores `hess_inv0`.

    Attributes:
        max_size: the most unknowns for which the Hessian is allocated.

    Examples:
        >>> int(jqn.minimize(lambda x: 3 * (x - 2) ** 2, 0.0, method=jqn.Newton()).nit)
        1
    """

    max_size: int = dataclasses.field(default=MAX_DENSE_SIZE, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        require_count("max_size", self.max_size, 1, "the most unknowns for a dense matrix")

    def init(self, x: Array, hess_inv0: Array | None) -> tuple[()]:
        require_dense_fits(x.size, self.max_size, "Newton")
        return ()

    def direction(self, memory: tuple[()], site: Site) -> Array:
        return one_at_a_time(self._step)(site.hessian(), site.grad)

    def _step(self, hessian: Array, grad: Array) -> Array:
        # Where f is flat, or its Hessian is not finite, take a unit step downhill.
        usable = jnp.all(jnp.isfinite(hessian)) & jnp.any(hessian != 0)
        identity = jnp.eye(grad.size, dtype=grad.dtype)
        hessian = jnp.where(usable, hessian, identity)
        size = norm(hessian.ravel())
        shift = size * _relative_shift(lax.stop_gradient(hessian / size))
        newton = cho_solve((jnp.linalg.cholesky(hessian + shift * identity), True), grad)
        return -jnp.where(usable, newton, divide(grad, norm(grad)))


def _relative_shift(matrix: Array) -> Array:
    """A small μ that makes `matrix + μI` positive definite, for a matrix of norm 1."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def too_small(shift: Array) -> Array:
        pivots = jnp.diag(jnp.linalg.cholesky(matrix + shift * identity))
        return ~jnp.all(pivots > 0) & (shift <= 1)

    least = jnp.maximum(-jnp.min(jnp.diag(matrix)), 16 * epsilon(matrix))
    zero = jnp.zeros((), matrix.dtype)
    # Twice the first shift that works keeps the sum well away from singular.
    return 2 * lax.while_loop(too_small, lambda shift: jnp.maximum(4 * shift, least), zero)


@settings
class SteepestDescent(Method):
    """`d = −g`, or `−H₀g` with `hess_inv0`. It learns nothing, and is here for comparison.

    Examples:
        >>> round(float(jqn.minimize(jnp.cosh, 1.0, method=jqn.SteepestDescent()).fun), 4)
        1.0
    """

    def default_search(self) -> LineSearch:
        # Without curvature, only the search can find the length of a step.
        return Wolfe(c2=0.4)

    def init(self, x: Array, hess_inv0: Array | None) -> Array | None:
        return hess_inv0

    def direction(self, memory: Array | None, site: Site) -> Array:
        if memory is None:
            return -site.grad
        return -dot(memory, site.grad) if memory.ndim == 2 else -memory * site.grad

    def first_trial(self, memory: Array | None, guess: Array) -> Array:
        return guess if memory is None else jnp.ones_like(guess)
