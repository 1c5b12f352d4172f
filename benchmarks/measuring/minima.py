"""Minima to score against, found in float64 by code that shares nothing with jqn."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array


def polisher(loss: Callable[..., Array]) -> Callable[..., float]:
    """`polish(x, data, lower)`: the value at the minimum near x, by damped Newton steps."""
    value, slopes = jax.jit(loss), jax.jit(lambda *v: (jax.grad(loss)(*v), jax.hessian(loss)(*v)))

    def polish(x: np.ndarray, data: tuple[Any, ...], lower: Any = None) -> float:
        lowest = float(value(x, *data))
        for _ in range(200):
            grad, hessian = map(np.asarray, slopes(x, *data))
            scale = np.abs(np.diag(hessian)) ** -0.5
            curvatures, axes = np.linalg.eigh(scale[:, None] * hessian * scale)
            step = scale * (axes @ ((scale * grad) @ axes / np.maximum(np.abs(curvatures), 1e-14)))
            trials = (
                np.maximum(x - step / 2**k, -np.inf if lower is None else lower) for k in range(30)
            )
            better = next((v for v in trials if value(v, *data) < lowest - 1e-9), None)
            if better is None:
                break
            x, lowest = better, float(value(better, *data))
        return lowest

    return polish
