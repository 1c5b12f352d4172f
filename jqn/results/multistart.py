"""The runs of a `multistart`, sorted into distinct minima."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree, epsilon
from jqn.common.settings import is_traced
from jqn.results.minima import group
from jqn.results.reports import Report, Reported
from jqn.results.result import Result
from jqn.results.status import Status
from jqn.results.text import format_unknowns, is_concrete


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class MultistartResult(Reported):
    """What `jqn.multistart` found, as a pytree. It prints as a table of the best minima.

    `minima`, `counts`, `labels`, `unseen` and `message` need arrays whose sizes depend on the
    data, so read them outside `jit`.

    Attributes:
        best: the lowest run that succeeded, or whose f settled with no finite minimum. If there is
            none, the lowest of all: check `success`.
        results: every run, or each walker's lowest, in the order of `starts`.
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
    def lowest(self) -> Result:
        """The lowest feasible run, whatever its status. A minimum on a kink shows only here."""
        runs = self.results
        eligible = jnp.isfinite(runs.fun)
        if runs.violation is not None:
            allowed = jnp.max(runs.violation, where=runs.success, initial=epsilon(runs.fun) ** 0.5)
            eligible &= (runs.violation <= allowed) & (runs.status != int(Status.INFEASIBLE))
        values = jnp.where(jnp.any(eligible), jnp.where(eligible, runs.fun, jnp.inf), merits(runs))
        return take_runs(runs, jnp.argmin(values))

    @property
    def unseen(self) -> float:
        """The chance that one more start finds a new minimum: the share of starts that were alone
        in reaching theirs (Good, 1953)."""
        return float(np.sum(self.counts == 1) / len(self.labels))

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
            return (
                f"All {total} starts failed, so no minimum was found. The lowest run reached "
                f"{float(self.lowest.fun):.8g}. It is in .lowest.\n{self.results.message}"
            )
        lines = [f"{converged} of {total} starts converged, to {len(self.counts)} distinct minima."]
        if self.unseen:
            lines.append(
                f"The chance that one more start finds a new one is about {self.unseen:.2g}."
            )
        lowest, least = self.lowest, float(self.results.fun[self._groups[0][0]])
        # A run that was stopped just short of the best minimum may be lower by rounding.
        if lowest.fun < least - 32 * epsilon(lowest.fun) * abs(least):
            lines.append(
                f"A run that ended as {Status(int(lowest.status)).name} reached the lower value "
                f"{float(lowest.fun):.8g}. It is in .lowest."
            )
        return "\n".join(lines)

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
        if is_traced(self.results.fun) or self.results.fun.ndim != 1:
            raise TypeError("minima and counts vary in size: read them outside jit and vmap.")
        return group(self.results, self.starts, self.merge_by, self.merge_tol)


def merits(runs: Result) -> Array:
    """The values by which the best run is chosen, with ∞ for one that is not eligible. If no run
    has settled, all that have a value are, and under constraints the violation decides."""
    has_settled = runs.success | (runs.status == int(Status.NO_MINIMUM))
    otherwise = runs.fun if runs.violation is None else runs.violation
    otherwise = jnp.where(jnp.isfinite(runs.fun), otherwise, jnp.inf)
    return jnp.where(jnp.any(has_settled), jnp.where(has_settled, runs.fun, jnp.inf), otherwise)


def take_runs(results: PyTree, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows] if hasattr(leaf, "shape") else leaf, results)
