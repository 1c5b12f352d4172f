"""Numbers and tables as short text."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jqn.common.settings import is_traced


def is_concrete(value: Any) -> bool:
    """Whether `value` is an array whose numbers can be read now."""
    return isinstance(value, jax.Array | np.ndarray | np.generic) and not is_traced(value)


def as_rows(tree: Any, leading: int = 1) -> np.ndarray:
    """The arrays of a pytree side by side on the host, flattened after their `leading` axes."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree) if is_concrete(leaf)]
    flat = [v.reshape(*v.shape[:leading], math.prod(v.shape[leading:])) for v in leaves]
    return np.concatenate([v.astype(complex if v.dtype.kind == "c" else float) for v in flat], -1)


def names_of(tree: Any, leading: int, places: Sequence[int]) -> list[str]:
    """For these `places` among the flattened unknowns, names such as `x['w'][0, 2]`. A complex
    array has its real parts first, and then its imaginary ones."""
    names, first = {}, 0
    for path, leaf in jax.tree.leaves_with_path(tree):
        if is_concrete(leaf):
            shape = leaf.shape[leading:]
            size, parts = math.prod(shape), 1 + np.iscomplexobj(leaf)
            for place in (k for k in places if first <= k < first + parts * size):
                index = ", ".join(map(str, np.unravel_index((place - first) % size, shape)))
                names[place] = f"x{jax.tree_util.keystr(path)}" + f"[{index}]" * bool(shape)
            first += parts * size
    return [names[place] for place in places]


def describe(record: Any) -> str:
    """A dataclass by the shapes of its arrays, for when its numbers are unknown or too many."""

    def outline(leaf: Any) -> Any:
        return f"{leaf.dtype}{list(leaf.shape)}" if hasattr(leaf, "dtype") else leaf

    fields = (
        f"{field.name}={jax.tree.map(outline, getattr(record, field.name))}"
        for field in dataclasses.fields(record)
        if field.name not in ("history", "state") and not field.name.startswith("_")
    )
    return f"{type(record).__name__}({', '.join(fields)})".replace("'", "")


def named_leaves(tree: Any) -> dict[str, Any]:
    """The arrays of the unknowns by short names, such as `layers.0.weight`."""

    def name_of(path: Any) -> str:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        return name if name[:1].isidentifier() else f"x{jax.tree_util.keystr(path)}"

    return {name_of(path): v for path, v in jax.tree.leaves_with_path(tree) if is_concrete(v)}


def entries_of(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}{list(index) or ''}" for index in np.ndindex(shape)]


def format_unknowns(tree: Any, most: int = 6) -> str:
    """The first entries of the first leaves, by name if the unknowns are no lone array."""

    def vector(leaf: Any) -> str:
        entries = [f"{value:.6g}" for value in as_rows(leaf, 0)[:most]]
        return f"[{', '.join(entries + ['…'] * (leaf.size > most))}]"

    if is_concrete(tree):
        return vector(tree)
    leaves = list(named_leaves(tree).items())
    parts = [f"{name}={vector(v) if v.ndim else vector(v)[1:-1]}" for name, v in leaves[:most]]
    return ", ".join(parts + ["…"] * (len(leaves) > most))


def format_estimate(value: Any, error: Any) -> str:
    """With six digits, or as many as reach the second digit of the error."""
    with np.errstate(all="ignore"):
        needed = np.floor(np.log10(np.abs(value))) - np.floor(np.log10(np.abs(error))) + 2
    most = np.finfo(np.result_type(value, np.float32)).precision
    return f"{value:.{int(np.clip(needed, 6, most)) if np.isfinite(needed) else 6}g}"


def format_table(rows: Sequence[Sequence[str]], left: Sequence[int]) -> list[str]:
    """Lines whose columns are aligned right, but for those in `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if index in left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
