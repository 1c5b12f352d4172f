"""Bounds and the weights of an L1 penalty as users write them, checked and flattened."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqn.common.numerics import PyTree
from jqn.common.settings import is_traced
from jqn.inputs.static import is_array
from jqn.inputs.unknowns import Layout, is_typed_out
from jqn.solver.box import Box


class Bounds(NamedTuple):
    """A box for the unknowns: `lower ≤ x ≤ upper`.

    Each side is a scalar, an array, or a pytree that matches `x0` or a prefix of it. None or
    an infinity leaves a side open, and `lower == upper` fixes an unknown. Both may be traced.

    Examples:
        >>> result = jqn.minimize(lambda x: (x - 2) ** 2, 0.0, bounds=jqn.Bounds(upper=1.0))
        >>> float(result.x)
        1.0
    """

    lower: PyTree = None
    upper: PyTree = None


def as_bounds(bounds: Any) -> tuple[Bounds, bool]:
    """Any accepted form as `Bounds`, and whether it runs over the flattened unknowns."""
    if isinstance(bounds, Bounds):
        return bounds, False
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Bounds(np.ravel(bounds.lb), np.ravel(bounds.ub)), True
    if is_array(bounds) and bounds.ndim == 2 and bounds.shape[1] == 2:
        return Bounds(bounds[:, 0], bounds[:, 1]), True
    if isinstance(bounds, np.ndarray | Iterator):
        bounds = bounds.tolist() if isinstance(bounds, np.ndarray) else list(bounds)
    if isinstance(bounds, list | tuple) and bounds and all(map(_is_pair, bounds)):
        refuse_two_readings(bounds, "jqn.Bounds(lower, upper)", "a list of (low, high) tuples")
        lower = [-math.inf if low is None else _number(low) for low, _ in bounds]
        upper = [math.inf if high is None else _number(high) for _, high in bounds]
        return Bounds(_array(lower), _array(upper)), True
    raise TypeError(
        "bounds must be jqn.Bounds(lower, upper), a scipy.optimize.Bounds, or one (low, high) "
        f"pair for each unknown, but is {bounds!r}."
    )


def refuse_two_readings(bounds: Any, for_sides: str, for_pairs: str, as_pairs: bool = True) -> None:
    """For two unknowns, a pair for each looks like `(lower, upper)`. The call reads them
    `as_pairs` or not, and refuses what is written or valued like the other form."""
    if not (isinstance(bounds, list | tuple) and len(bounds) == 2 and all(map(_is_pair, bounds))):
        return
    kinds = type(bounds) is tuple, type(bounds[0]) is tuple
    is_other: Any = kinds == ((True, False) if as_pairs else (False, True))
    if not is_traced(*jax.tree.leaves(bounds)):
        pairs = np.array([[_number(v) for v in pair] for pair in bounds], float)
        ours, other = (pairs, pairs.T) if as_pairs else (pairs.T, pairs)
        fixes = np.any(ours[:, 0] == ours[:, 1])
        is_other = (is_other or fixes) and np.all(other[:, 0] < other[:, 1])
        is_other &= not np.array_equal(ours, other) and (
            as_pairs or np.all(ours[:, 0] <= ours[:, 1])
        )
    if is_other:
        raise ValueError(
            "bounds has two readings: as (lower, upper), and as a (low, high) pair for each of two "
            f"unknowns. For the first pass {for_sides}, and for the second {for_pairs}."
        )


def read_box(bounds: Any, layout: Layout) -> Box | None:
    if bounds is None:
        return None
    unknowns, layout = layout, layout.whole
    (lower, upper), flat = as_bounds(bounds)
    if flat and lower.size == 1:  # As in SciPy, one pair serves all unknowns.
        (lower, upper), flat = (lower[0], upper[0]), False
    if flat:
        sides = _read_flat(lower, layout), _read_flat(upper, layout)
    else:
        sides = _read_tree(lower, layout, -math.inf), _read_tree(upper, layout, math.inf)
    for index, (low, high) in enumerate(zip(*sides, strict=True)):
        if not is_traced(low, high):
            _require_order(low, high, sum(map(math.prod, layout.shapes[:index])))
    for low, high, is_complex in zip(*sides, layout.is_complex, strict=True):
        if is_complex and (is_traced(low, high) or np.isfinite([low, high]).any()):
            raise TypeError(
                "bounds limit a complex unknown, but complex numbers have no order. Give None "
                "for that leaf, or pass its parts, or its modulus and phase, as real unknowns."
            )
    return Box(*(_flatten(side, unknowns) for side in sides))


def read_like_x0(name: str, tree: Any, layout: Layout, default: float) -> list[Any]:
    """An array for each of the user's leaves, from the form of one side of `Bounds`."""
    try:
        return _read_tree(tree, layout.whole, default)
    except (TypeError, ValueError) as error:
        raise type(error)(re.sub("(Each side of )?bounds", name, str(error))) from None


def read_positive(name: str, tree: Any, layout: Layout, default: float) -> Any:
    """From that form, a positive number for each flattened unknown. None means the `default`."""
    leaves = read_like_x0(name, tree, layout, default)
    for leaf in layout.free_parts(leaves):
        if not is_traced(leaf) and not np.all((leaf > 0) & (leaf < np.inf) | (leaf == default)):
            raise ValueError(f"{name} is out of range. Use positive, finite numbers.")
    return _flatten(leaves, layout)


def read_weights(l1: Any, layout: Layout) -> Any:
    """The weight of each flattened unknown."""
    weights = read_like_x0("l1", l1, layout, 0.0)
    for weight, is_complex in zip(weights, layout.is_complex, strict=True):
        if not is_traced(weight) and not np.all((weight >= 0) & (weight < np.inf)):
            raise ValueError("l1 is out of range. Use finite weights of 0 or more.")
        if is_complex and (is_traced(weight) or np.any(weight)):
            raise TypeError("l1 penalises a complex unknown. Give None for that leaf.")
    return _flatten(weights, layout)


def _flatten(limits: list[Any], layout: Layout) -> Any:
    """One side over the flat vector. What is on the host stays there, and compiles nothing."""
    xp: Any = jnp if is_traced(*limits) else np
    limits = layout.free_parts(limits)
    parts = [xp.tile(v.ravel(), 1 + c) for v, c in zip(limits, layout.is_complex, strict=True)]
    with np.errstate(over="ignore"):
        flat = xp.concatenate([part.astype(layout.dtype) for part in parts])
    # Rounded as its unknown is, so that the unknown can lie exactly on it.
    return layout.rounded(flat)


def shape_of_box(bounds: Any) -> PyTree:
    """Zeros shaped like the unknowns of a finite box, for when there is no `x0` to ask."""
    sides = jax.tree.map(_array, as_bounds(bounds)[0], is_leaf=is_typed_out)
    limits = [limit for limit in jax.tree.leaves(sides) if not is_traced(limit)]
    if any(side is None for side in sides) or not all(np.isfinite(v).all() for v in limits):
        raise ValueError("Starts can be drawn only inside finite bounds. Close every side.")

    def detail(side: PyTree) -> tuple[bool, int]:
        return not is_array(side), sum(limit.size for limit in jax.tree.leaves(side))

    finer = max(sides, key=detail)
    return jax.tree.map(
        lambda limit: jnp.zeros(limit.shape, limit.dtype if limit.dtype == np.float32 else float),
        finer,
    )


def _is_pair(entry: Any) -> bool:
    if not (isinstance(entry, list | tuple) or (is_array(entry) and entry.ndim == 1)):
        return False
    return len(entry) == 2 and all(side is None or np.ndim(_number(side)) == 0 for side in entry)


def _number(side: Any) -> Any:
    """SciPy takes an array of one element for a number."""
    return side.reshape(()) if is_array(side) and side.size == 1 else side


def _array(value: Any) -> Any:
    """An array that stays concrete under `jit` if it can, so that it can be checked."""
    if is_traced(*jax.tree.leaves(value)):
        return jnp.asarray(value)
    if is_array(value) and value.dtype == np.float32:
        return np.asarray(value)
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex numbers have no order")
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"bounds must hold real numbers or None, not {value!r}.") from error


def _read_flat(side: Any, layout: Layout) -> list[Any]:
    side = _array(side)
    count = sum(map(math.prod, layout.shapes))
    if side.size != count:
        raise ValueError(
            f"bounds has {side.size} entries, but x0 has {count} unknowns. Give one "
            "(low, high) pair for each, or jqn.Bounds(low, high) for all."
        )
    ends = np.cumsum([0, *map(math.prod, layout.shapes)])
    return [side[ends[k] : ends[k + 1]].reshape(shape) for k, shape in enumerate(layout.shapes)]


def _read_tree(side: PyTree, layout: Layout, unbounded: float) -> list[Any]:
    """One array for each leaf of the unknowns."""
    limits: list[Any] = [None] * len(layout.shapes)

    def spread(part: PyTree, places: PyTree) -> None:
        if isinstance(places, _Place) or jax.tree_util.all_leaves([part]) or part is None:
            for place in jax.tree.leaves(places):
                if isinstance(place, _Place):
                    limits[place.index] = _fit(part, layout.shapes[place.index], unbounded)
            return
        if not jax.tree.leaves(places):
            return
        structure: Any
        children, structure = jax.tree.flatten(places, is_leaf=lambda node: node is not places)
        try:
            parts = structure.flatten_up_to(part)
        except ValueError as error:
            raise ValueError(
                f"Each side of bounds must match x0 or a prefix of it, but {part!r} does not "
                f"match {structure}."
            ) from error
        for child_part, child in zip(parts, children, strict=True):
            spread(child_part, child)

    spread(side, layout.build([_Place(index) for index in range(len(limits))]))
    return limits


class _Place:
    def __init__(self, index: int) -> None:
        self.index = index


def _fit(limit: Any, shape: tuple[int, ...], unbounded: float) -> Any:
    limit = _array(
        jax.tree.map(lambda v: unbounded if v is None else v, limit, is_leaf=lambda v: v is None)
    )
    try:
        return (jnp if is_traced(limit) else np).broadcast_to(limit, shape)
    except ValueError as error:
        raise ValueError(
            f"bounds has shape {limit.shape} where x0 has shape {shape}. Pass a scalar, or an "
            "array of that shape."
        ) from error


def _require_order(low: np.ndarray, high: np.ndarray, offset: int) -> None:
    wrong = np.flatnonzero(~((low <= high) & (low < np.inf) & (high > -np.inf)))
    if wrong.size:
        raise ValueError(
            f"bounds leave no room for unknown {offset + wrong[0]}: lower is {low.flat[wrong[0]]} "
            f"and upper is {high.flat[wrong[0]]}. Make lower <= upper; None leaves a side open."
        )
