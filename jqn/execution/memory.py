"""Refuse runs that cannot fit in memory. Left to try, they would hang or end the process."""

from collections.abc import Sequence
from typing import Any

import jax

from jqn.common.numerics import PyTree
from jqn.execution.stages import Stages


def require_room(stages: Stages, kept: Sequence[int] | None, count: Any, memory: float) -> None:
    """Check the least that `count` runs need: one method's memory, or the `kept` results."""
    results = jax.tree.leaves(stages.conclude.program.output)
    each = bytes_of(results if kept is None else [results[k] for k in kept])
    runs = count if isinstance(count, int) else 1
    method = bytes_of(stages.start.program.output.descent.memory)
    if max(each * runs, method) > memory:
        raise ValueError(
            f"This call needs {max(each * runs, method) / 1e9:,.1f} GB, but the machine allows "
            f"{memory / 1e9:,.1f} GB. The method keeps {method:,} bytes, and the results are "
            f"{runs:,} × {each:,} bytes. Lower history or the method's memory, take fewer starts "
            'at once, or trade a dense method, with its hess_inv, for method="lbfgs".'
        )


def bytes_of(shapes: PyTree) -> int:
    """The size of these arrays, but for any of a symbolic shape."""
    leaves = jax.tree.leaves(shapes)
    return sum(leaf.size * leaf.dtype.itemsize for leaf in leaves if isinstance(leaf.size, int))
