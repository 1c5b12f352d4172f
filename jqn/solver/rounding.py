"""The one model of rounding error.

A computed f is off by a few units in its last place. Rounding each unknown to its own last place
also raises a minimum by about `floor = ½ Σ ∇²fᵢᵢ·(ε·xᵢ)²`. If f is `½‖r‖²`, that is `½‖δr‖²`, and
the same δr moves f by up to `‖r‖‖δr‖ = 2√(f·floor)`: far more than a few units, where model and
data cancel. A descent assumes the first term alone until a curvature check has measured `floor`.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jqn.solver.constants import NOISE_ULPS


@dataclasses.dataclass(frozen=True)
class Precision:
    """The machine epsilons of the coarsest unknown and of the value."""

    x_eps: float
    value_eps: float

    @property
    def eps(self) -> float:
        # Half-precision leaves must not make the tests lax for the leaves beside them.
        return min(self.x_eps, self.value_eps)

    @property
    def near(self) -> float:
        """A descent stalls once its relative step is this short.

        In float64, 1e-4 would save under a tenth of the evaluations. But it repeats the check on a
        ridge of minima, and loses NIST's MGH17.
        """
        return max(1e-6, self.eps**0.5 / 3)

    @property
    def finishing(self) -> float:
        """From within this relative step, one Newton step finishes a run."""
        return 10 * self.near

    @property
    def negligible(self) -> float:
        """A relative step that is not worth an evaluation."""
        return max(1e-9, 16 * self.eps)

    @property
    def least_noise(self) -> float:
        """The relative error of any computed f."""
        return NOISE_ULPS * self.value_eps

    def relative_noise(self, value: Array, floor: Array) -> Array:
        """The relative error of `value`, where `floor` has been measured."""
        tiny = jnp.finfo(value.dtype).tiny
        return self.least_noise + jnp.minimum(2 * jnp.sqrt(floor / (jnp.abs(value) + tiny)), 1)


def error_from_floor(value: Array, floor: Array) -> Array:
    """What rounding x adds to the error of `value`."""
    size = jnp.abs(value)
    return floor + jnp.minimum(2 * jnp.sqrt(floor) * jnp.sqrt(size), size)
