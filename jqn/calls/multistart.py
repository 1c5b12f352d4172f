"""Global search by restarts: draw starts, run them all, and pick the best."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jqn.calls.batch import minimize_batch
from jqn.common.numerics import PyTree
from jqn.common.settings import require, require_count
from jqn.inputs.bounds import read_box, shape_of_box
from jqn.inputs.static import is_array
from jqn.inputs.unknowns import read_unknowns
from jqn.results.multistart import MultistartResult, take_runs
from jqn.results.result import Result


def multistart(
    fun: Callable[..., Any],
    starts: PyTree,
    args: Any = (),
    *,
    key: Array | None = None,
    bounds: Any = None,
    merge_by: str = "x",
    merge_tol: float | None = None,
    **options: Any,
) -> MultistartResult:
    """Minimise from many starts, and report the best result and the distinct minima.

    Args:
        fun: as for `minimize`.
        starts: one row for each start, or a count to draw inside `bounds` as a Latin hypercube.
        args: further arguments of `fun`.
        key: the random key for the draw.
        bounds: as for `minimize`. To draw starts they must be finite, and shaped like x.
        merge_by: "x" takes nearby points for one minimum. "fun" takes equal values for one,
            which suits a problem with symmetries.
        merge_tol: the largest difference, in any entry, within one minimum. By default it
            follows the dtype and the scale of the problem.
        **options: those of `minimize_batch`.

    Examples:
        >>> def wave(x):
        ...     return jnp.sin(3 * x[0]) + x[0] ** 2 / 10
        >>> found = jqn.multistart(wave, 64, key=jax.random.key(0), bounds=[(-3.5, 2.5)])
        >>> print(found.best.x.round(2), len(found.counts))
        [-0.51] 3
    """
    if merge_by not in ("x", "fun"):
        raise ValueError(f'Unknown merge_by {merge_by!r}. Choose "x" or "fun".')
    if merge_tol is not None:
        require("merge_tol", merge_tol, lambda tol: tol > 0, "Use a positive distance.")
    if isinstance(starts, int | np.integer):
        starts = _draw(require_count("starts", starts, 1, "the number to draw"), key, bounds)
    layout, arrays = read_unknowns(starts, "starts", batched=True)
    if len(arrays[0]) == 0:
        raise ValueError("starts has no rows. Pass at least one start, or a count to draw.")
    starts = layout.build(list(map(jnp.asarray, arrays)))
    results = minimize_batch(fun, starts, args, bounds=bounds, **options)
    if options.get("mesh") is not None and jax.process_count() > 1:
        results = _on_every_process(results, options["mesh"])
    eligible = jnp.where(jnp.any(results.success), results.success, jnp.isfinite(results.fun))
    merit = results.fun
    if results.violation is not None:
        merit = jnp.where(jnp.any(results.success), merit, results.violation)
    best = take_runs(results, jnp.argmin(jnp.where(eligible, merit, jnp.inf)))
    return MultistartResult(best, results, starts, merge_by, merge_tol)


def _on_every_process(results: Result, mesh: Mesh) -> Result:
    """A whole copy for each process, since the minima are sorted out on the host."""
    everywhere = NamedSharding(Mesh(mesh.devices, mesh.axis_names), PartitionSpec())
    gather = jax.jit(lambda leaf: leaf, out_shardings=everywhere)
    return jax.tree.map(lambda leaf: gather(leaf) if is_array(leaf) else leaf, results)


def _draw(count: int, key: Array | None, bounds: Any) -> PyTree:
    """A Latin hypercube: along every unknown, each of `count` equal slices holds one start."""
    if key is None:
        raise ValueError("To draw starts, multistart needs a key, such as key=jax.random.key(0).")
    if bounds is None:
        raise ValueError("To draw starts, multistart needs bounds. Pass them, or pass the starts.")
    layout, _ = read_unknowns(shape_of_box(bounds), "bounds")
    box = read_box(bounds, layout)
    assert box is not None
    order_key, offset_key = jax.random.split(key)
    slices = jnp.broadcast_to(jnp.arange(count, dtype=layout.dtype)[:, None], (count, layout.size))
    slices = jax.random.permutation(order_key, slices, axis=0, independent=True)
    fractions = (slices + jax.random.uniform(offset_key, slices.shape, layout.dtype)) / count
    return layout.unravel(box.project(box.lower + fractions * (box.upper - box.lower)))
