"""What `curve_fit` returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.results.result import Result
from jqn.results.text import describe, format_table, is_concrete


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """A fitted curve, as a pytree. For a batch, every leaf has a leading axis.

    It prints as a table, and unpacks as SciPy's `popt, pcov`.

    Attributes:
        cov: the covariance of the parameters; see `jqn.covariance`.
        residuals: `ydata − model(xdata, *x)`, not weighted; NaN at an omitted point.
        result: the `jqn.Result` of the run.
        names: of the parameters, from the model's signature.
    """

    cov: Array
    residuals: Array
    result: Result
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def x(self) -> Array:
        """The parameters."""
        return self.result.x

    @property
    def stderr(self) -> Array:
        """Their standard errors; infinite for one that the data do not determine."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def success(self) -> Array:
        return self.result.success

    def __iter__(self) -> Iterator[Array]:
        """`popt, pcov`, which leaves no place for a status: so one failed fit raises."""
        status = self.result.status
        if is_concrete(status) and status.ndim == 0 and not np.asarray(self.success):
            raise RuntimeError(
                f"Optimal parameters not found. {self.result.message} For the best point so far, "
                "keep the fit whole and read fit.x."
            )
        return iter((self.x, self.cov))

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __repr__(self) -> str:
        if not (is_concrete(self.cov) and is_concrete(self.x)) or self.x.size == 0:
            return describe(self)
        values = np.asarray(self.x).reshape(-1, len(self.names))
        errors = np.asarray(self.stderr).reshape(len(values), -1)
        header = ["parameter", "value", "error"]
        if self.x.ndim > 1:
            good = np.ravel(self.success)
            if not good.any():
                return self.result.message
            values, errors = values[good], errors[good]
            header = ["parameter", "median value", "median error"]
        columns = zip(
            self.names, np.median(values, axis=0), np.median(errors, axis=0), strict=False
        )
        rows = [[name, f"{value:.6g}", f"{error:.3g}"] for name, value, error in columns]
        return f"{self.result.message}\n{format_table(header, rows)}"
