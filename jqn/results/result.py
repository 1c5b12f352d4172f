"""What a run returns."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree
from jqn.results.history import History
from jqn.results.reports import Report, Reported, verdict_columns
from jqn.results.state import SolverState
from jqn.results.status import Status, is_success
from jqn.results.text import (
    as_rows,
    entries_of,
    format_unknowns,
    is_concrete,
    named_leaves,
    names_of,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result(Reported):
    """The outcome of a run, as a pytree. For a batch, every leaf has a leading axis.

    Attributes:
        x: the best accepted point, with the structure and dtypes of `x0`.
        fun: the value at `x`.
        jac: the gradient at `x`, structured like it.
        hess_inv: the estimate of the inverse Hessian over the flattened unknowns, or None.
            For LM it is `(JᵀJ)⁻¹`, with infinities for an unknown that J does not determine.
        nit: accepted steps.
        nfev: evaluations of the value and gradient.
        status: a `jqn.Status` code.
        aux: what `fun` returned beside its value at `x`, or None.
        history: a `jqn.History`, or None.
        state: with `keep_state=True`, what a later call takes as `state=`; else None.
        multipliers: with `constraints`, a list with an array λ for each, such that
            `∇f + Σ λ·∇c = 0` in the free unknowns; else None.
        violation: with `constraints`, the most by which one is violated; else None.

    Examples:
        >>> print(jqn.minimize(lambda x: (x - 1) ** 2 + 3, 0.0, gtol=1e-5, hess_inv0=0.5))
        Converged: no gradient entry exceeds gtol.
          status  GTOL
             fun  3
               x  [1]
        max|jac|  0
             nit  1
            nfev  2
    """

    x: PyTree
    fun: Array
    jac: PyTree
    hess_inv: Array | None
    nit: Array
    nfev: Array
    status: Array
    aux: PyTree
    history: History | None
    state: SolverState | None = None
    multipliers: Any = None
    violation: Array | None = None

    @property
    def success(self) -> Array:
        """Whether a convergence test was met. `x`, `fun` and `jac` are then finite."""
        return is_success(self.status)

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, how many runs ended in each way."""
        if not is_concrete(self.status):
            raise TypeError("message is text, so read it outside jit and vmap; inside, use status.")
        if self.status.ndim == 0:
            return self._explained(Status(int(self.status)))
        counts = collections.Counter(np.asarray(self.status).ravel().tolist())
        return "\n".join(
            f"{count} of {self.status.size}: {self._explained(Status(code))}"
            for code, count in counts.most_common()
        )

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each run: its unknowns, `fun`, counts and verdict."""
        if not is_concrete(self.status):
            raise TypeError("to_dataframe reads the numbers, so call it outside jit and vmap.")
        shape = self.status.shape
        unknowns: dict[str, Any] = {}
        for name, leaf in named_leaves(self.x).items():
            entries = entries_of(name, leaf.shape[len(shape) :])
            columns = np.moveaxis(np.asarray(leaf).reshape(*shape, len(entries)), -1, 0)
            unknowns.update(zip(entries, columns, strict=True))
        fields = ["fun", *["violation"] * (self.violation is not None), "nit", "nfev"]
        others = [(name, getattr(self, name)) for name in fields] + verdict_columns(self.status)
        return self._as_frame(shape, [*unknowns.items(), *others], unknowns)

    @property
    def runaway(self) -> Any:
        """For `message`: the place of the unknown that grows in each run, or −1."""
        return getattr(self, "_runaway", -1)

    def with_runaway(self, places: Any) -> "Result":
        """It is no leaf, so that results from inside and outside `jit` have one structure."""
        if places is not None:
            object.__setattr__(self, "_runaway", places)
        return self

    def _explained(self, status: Status) -> str:
        if status != Status.NO_MINIMUM:
            return status.message
        ended = np.asarray(self.status) == status
        places = np.broadcast_to(self.runaway, ended.shape)[ended]
        words = "What grows is"
        if np.any(places < 0):
            places = np.argmax(np.abs(as_rows(self.x, ended.ndim)), axis=-1)[ended]
            words = "The largest unknown is"
        names = names_of(self.x, ended.ndim, np.unique(places)[:3].tolist())
        return f"{status.message} {words} {' or '.join(names)}."

    def _report(self) -> Report | None:
        if not (is_concrete(self.status) and is_concrete(self.fun)) or self.status.size == 0:
            return None
        rows = self._summary_of_batch() if self.status.ndim else self._summary()
        return Report(self.message, (), [(f"{name:>8}", text) for name, text in rows.items()], (1,))

    def _summary(self) -> dict[str, str]:
        return {
            "status": Status(int(self.status)).name,
            "fun": f"{float(self.fun):.8g}",
            "x": format_unknowns(self.x),
            **(
                {"max|jac|": f"{np.max(np.abs(as_rows(self.jac, 0))):.3g}"}
                if self.violation is None
                else {"violated": f"{float(self.violation):.3g}"}
            ),
            "nit": str(self.nit),
            "nfev": str(self.nfev),
        }

    def _summary_of_batch(self) -> dict[str, str]:
        def spread(values: Array) -> str:
            finite = np.sort(np.asarray(values, float)[np.isfinite(np.asarray(values, float))])
            if finite.size == 0:
                return "none finite"
            return f"least {finite[0]:.8g}, median {np.median(finite):.8g}, most {finite[-1]:.8g}"

        return {"fun": spread(self.fun), "nit": spread(self.nit), "nfev": spread(self.nfev)}
