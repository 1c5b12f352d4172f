"""Minima to score against, found in float64 by code that shares nothing with jqn."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array


def polisher(loss: Callable[..., Array], unit: float = 1.0) -> Callable[..., float]:
    """`polish(x, data, lower, upper)`: the value at the minimum near x, by damped and projected
    Newton steps. It ignores a decrease of less than a billionth of `unit`."""
    value, slopes = jax.jit(loss), jax.jit(lambda *v: (jax.grad(loss)(*v), jax.hessian(loss)(*v)))

    def polish(x: np.ndarray, data: tuple[Any, ...], lower: Any = None, upper: Any = None) -> float:
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        lowest = float(value(x, *data))
        for _ in range(200):
            grad, hessian = map(np.asarray, slopes(x, *data))
            free = ~((x <= lower) & (grad > 0) | (x >= upper) & (grad < 0))
            scale = free / np.sqrt(np.abs(np.diag(hessian)) + 1e-300)
            curvatures, axes = np.linalg.eigh(scale[:, None] * hessian * scale)
            newton = scale * (
                axes @ ((scale * grad) @ axes / np.maximum(np.abs(curvatures), 1e-14))
            )
            # Projection can spoil Newton's step, but never a scaled gradient.
            steps = (step / 2**k for step in (newton, scale**2 * grad) for k in range(30))
            trials = (np.clip(x - step, lower, upper) for step in steps)
            better = next((v for v in trials if value(v, *data) < lowest - 1e-9 * unit), None)
            if better is None:
                break
            x, lowest = better, float(value(better, *data))
        return lowest

    return polish
