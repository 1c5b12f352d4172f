"""What `curve_fit` returns."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.results.estimates import Estimates, Profiles, in_own_precision
from jqn.results.reports import Report
from jqn.results.result import Result
from jqn.results.text import is_concrete


class Statistics(NamedTuple):
    """What a fit's properties need, and its other fields do not tell."""

    stderr: Any
    points: Array  # that count; a complex one counts twice
    dof: Array
    chisqr: Array
    rsquared: Array
    fixed: Array | None = None  # for each parameter, if there are bounds
    on_bound: Array | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Estimates):
    """A fitted curve, as a pytree. For a batch, every leaf begins with the batch axes.

    It prints as a table, and unpacks as SciPy's `popt, pcov`.

    Attributes:
        cov: the covariance of the parameters, with zeros for one that is fixed.
        residuals: `ydata − model(xdata, *x)`, not weighted; NaN at a missing or masked point.
        result: the `jqn.Result` of the run.
        names: of the parameters, from the model's signature.
    """

    cov: Array
    residuals: Array
    result: Result
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    _statistics: Statistics | None = None
    _counts: bool = dataclasses.field(default=False, metadata={"static": True})
    _profiles: Profiles | None = None
    _failed_rows: Array | None = None  # of a fit with shared parameters

    _GOODNESS = "dof", "chisqr", "redchi", "aic", "bic", "rsquared"

    @property
    def stderr(self) -> Array:
        """The standard errors; infinite for one that the data do not determine."""
        return self._known.stderr

    @property
    def dof(self) -> Array:
        """m − k, for m points that have weight and k parameters that are not fixed."""
        return self._known.dof

    @property
    def chisqr(self) -> Array:
        """χ² = Σ(r/σ)², under any loss. For counts it is the deviance."""
        return self._known.chisqr

    @property
    @in_own_precision
    def redchi(self) -> Array:
        """χ²/(m − k)."""
        return self.chisqr / self._as_float(self.dof)

    @property
    @in_own_precision
    def aic(self) -> Array:
        """Akaike's criterion, m·log(χ²/m) + 2k. For counts it is the deviance plus 2k."""
        return self._criterion(2)

    @property
    @in_own_precision
    def bic(self) -> Array:
        """Schwarz's Bayesian criterion, which has k·log m in place of 2k."""
        return self._criterion(jnp.log(self._as_float(self._known.points)))

    @property
    def rsquared(self) -> Array:
        """1 − Σr²/Σ(y − ȳ)², not weighted."""
        return self._known.rsquared

    def _criterion(self, penalty: Any) -> Array:
        m = self._as_float(self._known.points)
        misfit = self.chisqr if self._counts else m * jnp.log(self.chisqr / m)
        return misfit + penalty * (m - self._as_float(self.dof))

    def _as_float(self, count: Array) -> Array:
        return count.astype(self.chisqr.dtype)

    @property
    def _known(self) -> Statistics:
        if self._statistics is not None:
            return self._statistics
        # A pickle of 0.2.0 has none, and no Σ(y − ȳ)² for `rsquared`.
        cost, stderr = self.result.fun, jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))
        points = jnp.sum(~jnp.isnan(self.residuals).reshape(*cost.shape, -1), axis=-1)
        return Statistics(stderr, points, points - stderr.shape[-1], 2 * cost, jnp.nan * cost)

    def __iter__(self) -> Iterator[Array]:
        """`popt, pcov`, which leaves no place for a status: so one failed fit raises."""
        status = self.result.status
        if is_concrete(status) and status.ndim == 0 and is_concrete(self.cov):
            if not np.asarray(self.success):
                raise RuntimeError(
                    f"Optimal parameters not found. {self.result.message} For the best point so "
                    "far, keep the fit whole and read fit.x."
                )
            self._warn_of_lost_variances()
        return iter((self.x, self.cov))

    def _warn_of_lost_variances(self) -> None:
        variances, stderr = np.diag(np.asarray(self.cov)), np.asarray(self.stderr)
        if np.isinf(stderr).any():
            from scipy.optimize import OptimizeWarning  # Here, since it is slow to import.

            words = "Covariance of the parameters could not be estimated: the data do not determine"
            words = " ".join([f"{words} them all. Add points, or fix one.", *self._causes()])
            warnings.warn(words, OptimizeWarning, 3)
        elif np.any(np.isinf(variances) | ((variances == 0) & (stderr > 0))):
            words = f"A variance is beyond the range of {self.cov.dtype}"
            warnings.warn(f"{words}. Read fit.stderr, or use float64.", RuntimeWarning, 3)

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, slice) and not (np.ndim(index) == 0 and -2 <= index < 2):
            raise IndexError(
                f"fit[{index!r}] does not exist, since a fit indexes as (popt, pcov). For some "
                "data sets of a batch, index fit.x or fit.to_dataframe(), or all leaves by "
                "jax.tree.map(lambda v: v[k], fit)."
            )
        return tuple(self)[index]

    @property
    def _marks(self) -> tuple[Any, Any]:
        return self._known.fixed, self._known.on_bound

    def _report(self) -> Report | None:
        report = super()._report()
        if report is None or self._failed_rows is None or not np.any(self._failed_rows):
            return report
        return report._replace(notes=[*report.notes, name_failed_rows(self._failed_rows)])


def name_failed_rows(failed: Any, most: int = 10) -> str:
    rows = [
        str(index[0] if len(index) == 1 else tuple(index)) for index in np.argwhere(failed).tolist()
    ]
    listed = ", ".join(rows[:most] + ["…"] * (len(rows) > most))
    return f"These data sets of the shared fit failed: {listed}. Mend them, or leave them out."
