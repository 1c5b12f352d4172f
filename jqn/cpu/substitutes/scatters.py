"""Scatters, as loops over their windows."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.programs import Rule
from jqn.common.unstable import JaxprEqn


def scatter_rule(equation: JaxprEqn) -> Rule | None:
    """For a scatter that has no batch axes of its own, and says what to do out of bounds."""
    axes, mode = equation.params["dimension_numbers"], equation.params["mode"]
    modes = lax.GatherScatterMode
    known = mode in (modes.CLIP, modes.FILL_OR_DROP, modes.PROMISE_IN_BOUNDS)
    if not known or axes.operand_batching_dims:
        return None
    combine = lax.add if equation.primitive.name == "scatter-add" else lambda old, new: new
    return functools.partial(_scatter, combine, axes, mode)


def _scatter(
    combine: Any, axes: Any, mode: Any, target: Array, indices: Array, updates: Array
) -> list[Array]:
    """One window of `updates` at a time."""
    sizes = iter(updates.shape[axis] for axis in axes.update_window_dims)
    window = [
        1 if axis in axes.inserted_window_dims else next(sizes) for axis in range(target.ndim)
    ]
    across = [axis for axis in range(updates.ndim) if axis not in axes.update_window_dims]
    windows = updates.transpose(*across, *axes.update_window_dims).reshape(-1, *window)

    def put(target: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        index, new = entry
        corner, inside = [jnp.zeros((), index.dtype)] * target.ndim, jnp.array(True)
        for k, axis in enumerate(axes.scatter_dims_to_operand_dims):
            corner[axis] = index[k]
            inside &= (index[k] >= 0) & (index[k] <= target.shape[axis] - window[axis])
        old = lax.dynamic_slice(target, corner, window, allow_negative_indices=False)
        new = combine(old, new)
        if mode == lax.GatherScatterMode.FILL_OR_DROP:
            new = jnp.where(inside, new, old)
        return lax.dynamic_update_slice(target, new, corner, allow_negative_indices=False), None

    entries = indices.reshape(len(windows), -1), windows
    if len(windows) == 1:
        return [put(target, (entries[0][0], windows[0]))[0]]
    return [lax.scan(put, target, entries)[0]]
