"""Limited-memory BFGS (Nocedal, 1980), in the compact form of Byrd, Nocedal and Schnabel (1994).

The usual two loops over the stored steps solve two triangular systems with R, where
`R[i, j] = sᵢᵀyⱼ` if step i is no later than step j. Keeping `R⁻¹` turns them into four
matrix-vector products, which need no slicing and far fewer kernels.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import divide, dot, epsilon, when
from jqn.common.settings import require_count, settings
from jqn.methods.base import Method, Site, Step


class LimitedMemory(NamedTuple):
    """The last steps, in a ring, and the diagonal `H₀ = scale·diag(diagonal)` beneath them.
    A preconditioner takes the place of that diagonal."""

    s: Array
    y: Array
    sy: Array  # of each row
    inverse: Array  # R⁻¹, in the order of the ring; 0 for a row that is not in use
    stored: Array  # steps so far, which tells the next row
    diagonal: Array
    scale: Array
    given: Array  # whether H₀ is the user's, and so never rescaled


@settings
class LBFGS(Method):
    """BFGS from the last `memory` steps alone, in O(memory·n) time and space.

    Examples:
        >>> result = jqn.minimize(lambda x: jnp.sum(jnp.cosh(x)), jnp.ones(10**4), method="lbfgs")
        >>> bool(result.success), result.hess_inv
        (True, None)
    """

    memory: int = 10

    def __post_init__(self) -> None:
        require_count("memory", self.memory, 1, "the number of steps to keep")

    def init(self, x: Array, hess_inv0: Array | None) -> LimitedMemory:
        if hess_inv0 is not None and hess_inv0.ndim == 2:
            raise ValueError("L-BFGS keeps no matrix. Pass hess_inv0 as a scalar or a diagonal.")
        rows = jnp.zeros((self.memory, x.size), x.dtype)
        return LimitedMemory(
            s=rows,
            y=rows,
            sy=jnp.zeros(self.memory, x.dtype),
            inverse=jnp.zeros((self.memory, self.memory), x.dtype),
            stored=jnp.int32(0),
            diagonal=jnp.ones_like(x)
            if hess_inv0 is None
            else jnp.broadcast_to(hess_inv0, x.shape),
            scale=jnp.ones((), x.dtype),
            given=jnp.asarray(hess_inv0 is not None),
        )

    def direction(self, memory: LimitedMemory, site: Site) -> Array:
        coefficients = dot(memory.inverse, dot(memory.s, site.grad))
        rest = _combine(coefficients, memory.y) - site.grad
        if site.precondition is None:
            rest *= memory.scale * memory.diagonal
        else:
            rest = memory.scale * site.precondition(jnp.where(site.active, 0, rest))
        coefficients = dot(memory.sy * coefficients + dot(memory.y, rest), memory.inverse)
        return rest - _combine(coefficients, memory.s)

    def learn(self, memory: LimitedMemory, step: Step) -> LimitedMemory:
        sy = dot(step.s, step.y)
        # Skip the pair unless sᵀy > ε·sᵀBs. Unlike |s|ᵀ|y|, sᵀBs is known already.
        curved = sy > epsilon(sy) * step.sBs
        return when(curved, lambda: self._store(memory, step, sy), memory)

    def _store(self, memory: LimitedMemory, step: Step, sy: Array) -> LimitedMemory:
        s, y = step.s, step.y
        if step.after is None or step.after.precondition is None:
            scale = jnp.where(memory.given, memory.scale, divide(sy, dot(y, memory.diagonal * y)))
        else:
            scale = divide(sy, dot(y, step.after.precondition(y)))
        row = lax.rem(memory.stored, jnp.int32(self.memory))
        rows = lax.dynamic_update_index_in_dim(memory.s, s, row, 0)
        # Dropping the oldest step drops its row and column of R⁻¹; the newest adds a column.
        new = jnp.arange(self.memory, dtype=row.dtype) == row
        kept = jnp.where(new[:, None] | new[None, :], 0, memory.inverse)
        column = divide(jnp.where(new, 1, -dot(kept, dot(rows, y))), sy)
        return memory._replace(
            s=rows,
            y=lax.dynamic_update_index_in_dim(memory.y, y, row, 0),
            sy=jnp.where(new, sy, memory.sy),
            inverse=jnp.where(new[None, :], column[:, None], kept),
            stored=memory.stored + 1,
            scale=scale,
        )

    def restart(self, memory: LimitedMemory, diagonal: Array) -> LimitedMemory:
        return memory._replace(
            inverse=jnp.zeros_like(memory.inverse),
            diagonal=diagonal,
            scale=jnp.ones_like(memory.scale),
            given=jnp.array(False),
        )


def _combine(coefficients: Array, rows: Array) -> Array:
    """`coefficients @ rows`. XLA spreads a sum of long rows over the cores, but not a product."""
    if len(rows) > 32 or rows.shape[1] < 2**12:
        return dot(coefficients, rows)
    return sum((coefficients[k] * rows[k] for k in range(1, len(rows))), coefficients[0] * rows[0])
