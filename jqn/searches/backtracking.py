"""Searches that test values alone: those of Armijo (1966) and Goldstein (1965)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn.common.settings import require, settings
from jqn.searches.base import LineSearch, Trial


@settings
class Armijo(LineSearch):
    """Backtracking: multiply α by `shrink` until `ϕ(α) ≤ ϕ(0) + c₁αϕ′(0)`.

    Examples:
        >>> result = jqn.minimize(lambda x: (x - 2) ** 2, 0.0, line_search=jqn.Armijo(shrink=0.3))
        >>> round(float(result.x), 4)
        2.0
    """

    c1: Any = 1e-4
    shrink: Any = 0.5

    def __post_init__(self) -> None:
        require("c1", self.c1, lambda c: (c > 0) & (c < 1), "Armijo needs 0 < c1 < 1; try 1e-4.")
        require("shrink", self.shrink, lambda r: (r > 0) & (r < 1), "Use 0 < shrink < 1.")

    def judge(self, state: tuple[()], trial: Trial) -> tuple[Array, Array, tuple[()]]:
        return trial.falls_by(self.c1), self.shrink * trial.step, state


@settings
class Goldstein(LineSearch):
    """Double or bisect α until `ϕ(0) + (1 − c)αϕ′(0) ≤ ϕ(α) ≤ ϕ(0) + cαϕ′(0)`.

    Examples:
        >>> result = jqn.minimize(lambda x: (x - 2) ** 2, 0.0, line_search=jqn.Goldstein(c=0.1))
        >>> round(float(result.x), 4)
        2.0
    """

    c: Any = 0.25

    def __post_init__(self) -> None:
        require("c", self.c, lambda c: (c > 0) & (c < 0.5), "Goldstein needs 0 < c < 0.5.")

    def init(self, slope0: Array) -> tuple[Array, Array]:
        """The longest step that was too short, and the shortest too long; 0 for none."""
        return jnp.zeros_like(slope0), jnp.zeros_like(slope0)

    def judge(
        self, state: tuple[Array, Array], trial: Trial
    ) -> tuple[Array, Array, tuple[Array, Array]]:
        too_long = ~trial.falls_by(self.c)
        too_short = ~too_long & (trial.change < (1 - self.c) * trial.step * trial.slope0)
        short = jnp.where(too_short, trial.step, state[0])
        long = jnp.where(too_long, trial.step, state[1])
        step = jnp.where(long > 0, (short + long) / 2, 2 * trial.step)
        return ~too_long & ~too_short, step, (short, long)
