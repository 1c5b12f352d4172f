"""Global search: run from many starts, or hop from them, and pick the best."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jqn.calls.batch import minimize_batch, read_batch
from jqn.common.numerics import PyTree, is_key
from jqn.common.settings import require, require_count
from jqn.inputs.static import is_array
from jqn.inputs.unknowns import read_unknowns
from jqn.restarts.hopping import hop_and_verify, read_hopping
from jqn.restarts.starts import draw_in_box
from jqn.results.multistart import MultistartResult, merits, take_runs
from jqn.results.result import Result


def multistart(
    fun: Callable[..., Any],
    starts: PyTree,
    args: Any = (),
    *,
    key: Array | int | None = None,
    bounds: Any = None,
    merge_by: str = "x",
    merge_tol: float | None = None,
    hops: int | None = None,
    hop: Any = None,
    temperature: Any = None,
    target: Any = None,
    **options: Any,
) -> MultistartResult:
    """Minimise from many starts, and report the best result and the distinct minima.

    Args:
        fun: as for `minimize`.
        starts: one row for each start, or a count to draw inside `bounds` as a Latin hypercube.
            The results of earlier runs stand for their ends.
        args: further arguments of `fun`.
        key: the random key, or a seed, for the draw and the hops.
        bounds: as for `minimize`. To draw starts they must be finite, and shaped like x.
        merge_by: "x" takes nearby points for one minimum. "fun" takes equal values for one,
            which suits a problem with symmetries.
        merge_tol: the largest difference, in any entry, within one minimum. By default it
            follows from how well the runs have located their minima.
        hops: makes each start a walker of basin hopping, which moves and minimises this often.
        hop: the largest move of each unknown, as a number or a tree like x; or a function
            `hop(key, x)` that returns the moved x. By default its size adapts.
        temperature: a walker accepts a rise in f with the chance `exp(−rise/temperature)`. By
            default it adapts.
        target: the hopping ends once some walker has an f this low.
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
    if hops is None and any(v is not None for v in (hop, temperature, target)):
        raise ValueError("hop, temperature and target steer basin hopping. Pass hops too.")
    if isinstance(starts, int | np.integer):
        count = require_count("starts", starts, 1, "the number to draw")
        if options.get("fixed") is not None:
            raise ValueError(
                "fixed holds entries at their starts, which must not be drawn. Pass the starts."
            )
        starts = draw_in_box(count, _read_key(key, "draw starts"), bounds)
    starts = starts.x if isinstance(starts, Result) else starts
    layout, arrays = read_unknowns(starts, "starts", batched=True)
    if len(arrays[0]) == 0:
        raise ValueError("starts has no rows. Pass at least one start, or a count to draw.")
    starts = layout.build(list(map(jnp.asarray, arrays)))
    if hops is None:
        results = minimize_batch(fun, starts, args, bounds=bounds, **options)
    else:
        # Not the key of the draw, whose numbers the first hops would repeat.
        key = jax.random.fold_in(_read_key(key, "hop"), 2)
        problem, rows, spread = read_batch(fun, starts, args, bounds=bounds, **options)
        hopping = read_hopping(problem.objective.layout, key, hops, hop, temperature, target)
        results = hop_and_verify(problem, rows, spread, hopping)
    if options.get("mesh") is not None and jax.process_count() > 1:
        results = _on_every_process(results, options["mesh"])
    best = take_runs(results, jnp.argmin(merits(results)))
    return MultistartResult(best, results, starts, merge_by, merge_tol)


def _on_every_process(results: Result, mesh: Mesh) -> Result:
    """A whole copy for each process, since the minima are sorted out on the host."""
    everywhere = NamedSharding(Mesh(mesh.devices, mesh.axis_names), PartitionSpec())
    gather = jax.jit(lambda leaf: leaf, out_shardings=everywhere)
    return jax.tree.map(lambda leaf: gather(leaf) if is_array(leaf) else leaf, results)


def _read_key(key: Any, purpose: str) -> Array:
    """A whole number is taken as a seed."""
    if isinstance(key, int | np.integer):
        return jax.random.key(key)
    if not (is_array(key) and (key.shape == () if is_key(key) else key.dtype == np.uint32)):
        raise ValueError(f"To {purpose}, multistart needs a key, such as key=jax.random.key(0).")
    return key
