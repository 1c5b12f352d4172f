"""Global search by restarts: draw starts, run them all, and sort out where they ended."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jqn._batch import minimize_batch
from jqn._bounds import read_box, shape_of_box
from jqn._numerics import PyTree
from jqn._settings import is_traced, require, require_count
from jqn.solver.result import Result
from jqn.solver.text import describe, format_table, format_vector, is_concrete
from jqn.solver.unknowns import is_array, read_unknowns


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class MultistartResult:
    """What `jqn.multistart` found, as a pytree. It prints as a table of the best minima.

    `minima`, `counts`, `labels` and `message` have sizes that depend on the data, so read
    them outside `jit`.

    Attributes:
        best: the lowest successful run. If all failed, the lowest of those: check `success`.
        results: every run, in the order of `starts`.
        starts: the starts, given or drawn.

    Example:
        >>> found = jqn.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, [-2.0, -1.5, 1.5])
        >>> print(found.minima.x.round(2), found.counts, found.labels)
        [-1.03  0.97] [2 1] [0 0 1]
    """

    best: Result
    results: Result
    starts: PyTree
    merge_by: str = dataclasses.field(metadata={"static": True})
    merge_tol: float | None = dataclasses.field(metadata={"static": True})

    @property
    def minima(self) -> Result:
        """One row for each distinct minimum, best first. Failed runs have none."""
        return _take(self.results, self._groups[0])

    @property
    def counts(self) -> np.ndarray:
        """How many starts reached each of `minima`."""
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self._groups[0]))

    @property
    def labels(self) -> np.ndarray:
        """For each start, its row in `minima`, or −1 if its run failed."""
        return self._groups[1]

    @property
    def message(self) -> str:
        """How many runs converged, and to how many minima."""
        converged, total = self.counts.sum(), len(self.labels)
        if converged == 0:
            return f"All {total} starts failed, so no minimum was found.\n{self.results.message}"
        return f"{converged} of {total} starts converged, to {len(self.counts)} distinct minima."

    def __repr__(self) -> str:
        if not is_concrete(self.best.fun) or self.best.fun.ndim:
            return describe(self)
        shown = _take(self.results, self._groups[0][:10])
        rows = [
            [f"{value:.8g}", str(count), format_vector(x)]
            for value, count, x in zip(
                np.asarray(shown.fun), self.counts, as_rows(shown.x), strict=False
            )
        ]
        return self.message + (
            "\n" + format_table(["f", "starts", "x"], rows, left=(2,)) if rows else ""
        )

    @functools.cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The best run of each minimum, and the minimum of each run."""
        from scipy.spatial import KDTree  # Here, since it is slow to import.

        if is_traced(self.results.fun) or self.results.fun.ndim != 1:
            raise TypeError("minima and counts vary in size: read them outside jit and vmap.")
        values = np.asarray(self.results.fun, float)
        runs = np.flatnonzero(np.asarray(self.results.success))
        runs = runs[np.argsort(values[runs], kind="stable")]
        leaders: list[int] = []
        labels = np.full(len(values), -1)
        if runs.size:
            places = self._places(runs)
            tree = KDTree(places, balanced_tree=False)
            for k, run in enumerate(runs):
                if labels[run] < 0:
                    near = runs[tree.query_ball_point(places[k], 1.0, p=np.inf)]
                    labels[near[labels[near] < 0]] = len(leaders)
                    leaders.append(int(run))
        return np.array(leaders, int), labels

    def _places(self, runs: np.ndarray) -> np.ndarray:
        """Where `runs` ended, in units within which two ends are one minimum."""
        single = self.results.fun.dtype == jnp.float32
        if self.merge_by == "fun":
            places = np.asarray(self.results.fun, float)[runs, None]
            unit = (1e-5 if single else 1e-8) * max(1, np.median(np.abs(places)))
        else:
            places, starts = as_rows(self.results.x)[runs], as_rows(self.starts)[runs]
            size, spread = np.maximum(np.median(np.abs(places), axis=0), 1), np.ptp(starts, axis=0)
            # Narrow starts show a small scale, unless the runs went far beyond them.
            spread = np.maximum(spread, np.max(np.abs(places - starts), axis=0))
            unit = (5e-3 if single else 1e-3) * np.where(spread > 0, np.minimum(size, spread), size)
        return places / (self.merge_tol or unit)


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

    Example:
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
    starts = layout.build(arrays)
    results = minimize_batch(fun, starts, args, bounds=bounds, **options)
    if options.get("mesh") is not None and jax.process_count() > 1:
        results = _on_every_process(results, options["mesh"])
    eligible = jnp.where(jnp.any(results.success), results.success, jnp.isfinite(results.fun))
    best = _take(results, jnp.argmin(jnp.where(eligible, results.fun, jnp.inf)))
    return MultistartResult(best, results, starts, merge_by, merge_tol)


def as_rows(tree: PyTree) -> np.ndarray:
    """A pytree with a leading axis as one matrix on the host."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree) if is_array(leaf)]
    return np.hstack([leaf.reshape(len(leaf), int(np.prod(leaf.shape[1:]))) for leaf in leaves])


def _take(results: Result, rows: Any) -> Result:
    return jax.tree.map(lambda leaf: leaf[rows] if is_array(leaf) else leaf, results)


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
    shares = (slices + jax.random.uniform(offset_key, slices.shape, layout.dtype)) / count
    return layout.unravel(box.project(box.lower + shares * (box.upper - box.lower)))
