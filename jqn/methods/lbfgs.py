"""Limited-memory BFGS."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._numerics import divide, dot, set_row
from jqn._settings import require_count, settings
from jqn.methods.base import Method, Site, Step
from jqn.methods.formulas import has_curvature


class LimitedMemory(NamedTuple):
    """The last steps, in a ring, and the diagonal `H₀ = scale·diag(diagonal)` beneath them."""

    s: Array
    y: Array
    rho: Array  # 1/sᵀy of each row
    stored: Array  # steps since the start or the last restart
    diagonal: Array
    scale: Array
    given: Array  # whether H₀ is the user's, and so never rescaled


@settings
class LBFGS(Method):
    """BFGS from the last `memory` steps alone, in O(memory·n) time and space.

    Example:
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
        diagonal = jnp.ones_like(x) if hess_inv0 is None else jnp.broadcast_to(hess_inv0, x.shape)
        rows, rho = jnp.zeros((self.memory, x.size), x.dtype), jnp.zeros(self.memory, x.dtype)
        given = jnp.asarray(hess_inv0 is not None)
        return LimitedMemory(rows, rows, rho, jnp.int32(0), diagonal, jnp.ones((), x.dtype), given)

    def direction(self, memory: LimitedMemory, site: Site) -> Array:
        def row(age: Array) -> tuple[Array, Array, Array]:
            index = (memory.stored - 1 - age) % self.memory
            return memory.s[index], memory.y[index], memory.rho[index]

        def remove(q: Array, age: Array) -> tuple[Array, Array]:
            s, y, rho = row(age)
            share = rho * dot(s, q)
            return q - share * y, share

        def restore(r: Array, taken: tuple[Array, Array]) -> tuple[Array, None]:
            s, y, rho = row(taken[0])
            return r + (taken[1] - rho * dot(y, r)) * s, None

        ages = jnp.arange(self.memory, dtype=jnp.int32)
        q, shares = lax.scan(remove, -site.grad, ages)
        return lax.scan(restore, memory.scale * memory.diagonal * q, (ages, shares), reverse=True)[
            0
        ]

    def learn(self, memory: LimitedMemory, step: Step) -> LimitedMemory:
        curved = has_curvature(step.s, step.y)
        index = memory.stored % self.memory

        def store(rows: Array, new: Array) -> Array:
            return set_row(rows, index, new, curved)

        sy = dot(step.s, step.y)
        scale = divide(sy, dot(step.y, memory.diagonal * step.y))
        return memory._replace(
            s=store(memory.s, step.s),
            y=store(memory.y, step.y),
            rho=store(memory.rho, divide(jnp.ones_like(sy), sy)),
            stored=jnp.where(curved, memory.stored + 1, memory.stored),
            scale=jnp.where(curved & ~memory.given, scale, memory.scale),
        )

    def restart(self, memory: LimitedMemory, diagonal: Array) -> LimitedMemory:
        rho, scale = jnp.zeros_like(memory.rho), jnp.ones_like(memory.scale)
        return memory._replace(rho=rho, diagonal=diagonal, scale=scale, given=jnp.array(False))
