"""The runs of a `multistart`, sorted into distinct minima."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn.common.numerics import PyTree
from jqn.common.settings import is_traced
from jqn.results.reports import Report, Reported
from jqn.results.result import Result
from jqn.results.text import as_rows, format_unknowns, is_concrete


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class MultistartResult(Reported):
    """What `jqn.multistart` found, as a pytree. It prints as a table of the best minima.

    `minima`, `counts`, `labels` and `message` have sizes that depend on the data, so read
    them outside `jit`.

    Attributes:
        best: the lowest successful run. If all failed, the lowest of those: check `success`.
        results: every run, in the order of `starts`.
        starts: the starts, given or drawn.

    Examples:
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
        return take_runs(self.results, self._groups[0])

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

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each of `minima`, and the `starts` that reached it."""
        table = self.minima.to_dataframe()
        table.insert(table.shape[1], "starts" + "_" * ("starts" in table), self.counts)
        return table

    def _report(self) -> Report | None:
        if not is_concrete(self.best.fun) or self.best.fun.ndim:
            return None
        values, ends = jax.device_get((self.results.fun, self.results.x))
        rows = [
            [f"{values[run]:.8g}", str(count), format_unknowns(take_runs(ends, run))]
            for run, count in zip(self._groups[0][:10], self.counts, strict=False)
        ]
        return Report(self.message, ["f", "starts", "x"], rows, left=(2,))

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
            places, starts = (_as_reals(tree)[runs] for tree in (self.results.x, self.starts))
            size, spread = np.maximum(np.median(np.abs(places), axis=0), 1), np.ptp(starts, axis=0)
            # Narrow starts show a small scale, unless the runs went far beyond them.
            spread = np.maximum(spread, np.max(np.abs(places - starts), axis=0))
            unit = (5e-3 if single else 1e-3) * np.where(spread > 0, np.minimum(size, spread), size)
        return places / (self.merge_tol or unit)


def take_runs(results: PyTree, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows] if hasattr(leaf, "shape") else leaf, results)


def _as_reals(tree: PyTree) -> np.ndarray:
    rows = as_rows(tree)
    return np.hstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows
