"""Equal accuracy: each solver runs at the loosest tolerance that solves enough of a batch."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

REQUIRED_RATE = 0.99
# What a fit may leave to gain, as a share of max(1, |f|).
GAIN_GOAL = {"float64": 1e-6, "float32": 1e-4}
TOLERANCES = tuple(np.geomspace(1e-1, 1e-12, 23).tolist())


class Setting(NamedTuple):
    tol: float
    rate: float  # of runs solved

    def __str__(self) -> str:
        return f"{self.rate:.1%}" + f" at {self.tol:.0e}" * bool(self.tol)


def calibrate(rate_at: Callable[[float], float], ladder: Iterable[float], tight: float) -> Setting:
    """The first tolerance of `ladder` that solves enough, or else the one that solves most."""
    best = Setting(np.nan, -1.0)
    for tol in ladder:
        rate = rate_at(tol)
        # Past `tight`, a tolerance that gains nothing means stuck runs.
        if 0 < rate <= best.rate and tol < tight:
            break
        best = Setting(tol, rate) if rate > best.rate else best
        if rate >= REQUIRED_RATE:
            break
    return best


def pacemaker(settings: Mapping[str, Setting], seconds: Mapping[str, float]) -> str:
    """The fastest of `settings`. One that never reaches the goal counts only if none does."""
    return min(settings, key=lambda name: (-min(settings[name].rate, REQUIRED_RATE), seconds[name]))


def gain_judge(
    fun: Callable[[Array, Any], Array], data: Any, goal: float
) -> Callable[[Array], float]:
    """The share of fits, one for each row, that Newton's step would improve by at most `goal`."""
    gains = gains_left(fun, data)
    return lambda x: float(np.mean(gains(x) <= goal))


def gains_left(fun: Callable[[Array, Any], Array], data: Any) -> Callable[[Array], np.ndarray]:
    """What Newton's step would gain in each fit, as a share of max(1, |f|)."""

    def of_one(row: tuple[Array, Any]) -> tuple[Array, ...]:
        return *jax.value_and_grad(fun)(*row), jax.hessian(fun)(*row)

    @jax.jit
    @jax.default_matmul_precision("highest")
    def derivatives(*rows: Any) -> tuple[Array, ...]:
        # On a CPU, batched factorisations can wait on each other for ever.
        in_turn = functools.partial(jax.lax.map, of_one)
        return jax.lax.platform_dependent(rows, cpu=in_turn, default=jax.vmap(of_one))

    def of_each(x: Array) -> np.ndarray:
        value, grad, hessian = (np.asarray(v, float) for v in derivatives(x, data))
        curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian))
        # A symmetry of the model gives a curvature of 0.
        curvatures = np.maximum(np.abs(curvatures), 1e-4 * curvatures[:, -1:] + 1e-30)
        gain = np.sum(np.einsum("bi,bij->bj", grad, axes) ** 2 / curvatures, axis=1) / 2
        return gain / np.maximum(np.abs(value), 1)

    return of_each
