"""What every fit has: named parameters with their errors, intervals and derived quantities."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree, divide, dot, full_precision
from jqn.results.result import Result
from jqn.results.text import describe, format_table, is_concrete

# The table lists each pair of parameters whose correlation is larger than this in size.
STRONG_CORRELATION = 0.9
LOWER_MINIMUM = (
    "A profile found a lower minimum, so an interval is NaN. Fit again from other starts."
)

Shapes = tuple[tuple[int, ...], ...]


class Profiles(NamedTuple):
    """The profile intervals of the flattened parameters."""

    lower: Array
    upper: Array
    undercut: Array  # whether a profile fell below the fit's minimum


def by_name(names: tuple[str, ...], shapes: Shapes, vector: Array) -> dict[str, Array]:
    """The last axis of `vector`, cut into parameters of these shapes."""
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    return {
        name: vector[..., ends[k] : ends[k + 1]].reshape((*vector.shape[:-1], *shape))
        for k, (name, shape) in enumerate(zip(names, shapes, strict=True))
    }


class Estimates:
    """The part that all kinds of fit share."""

    cov: Array
    result: Result
    names: tuple[str, ...]
    _profiles: Profiles | None

    @property
    def x(self) -> Array:
        """The parameters, as one vector."""
        return self.result.x

    @property
    def stderr(self) -> Array:
        """Their standard errors; infinite for one that the data do not determine."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def params(self) -> dict[str, Array]:
        """The parameters by name, in their order."""
        return self._by_name(self.x)

    @property
    def errors(self) -> dict[str, Array]:
        """Their standard errors by name. A complex one holds the errors of the two parts."""
        return self._by_name(self._joined(self.stderr))

    @property
    def intervals(self) -> dict[str, tuple[Array, Array]] | None:
        """The ends of each parameter's profile interval, or None unless `intervals=` was given."""
        if self._profiles is None:
            return None
        lower, upper = self._by_name(self._profiles.lower), self._by_name(self._profiles.upper)
        return {name: (lower[name], upper[name]) for name in self.names}

    @property
    def success(self) -> Array:
        """Whether the run converged."""
        return self.result.success

    def propagate(self, fun: Callable[[dict[str, Array]], PyTree]) -> tuple[PyTree, PyTree]:
        """`fun(params)` and its standard error, by the delta method. It maps over a batch.

        Examples:
            >>> fit = jqn.curve_fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1.0, 3.5, 4.5, 7.0])
            >>> value, error = fit.propagate(lambda p: p["a"] + 1.5 * p["b"])
            >>> print(f"{value:.2f} ± {error:.2f}")
            4.00 ± 0.24
        """
        if not callable(fun):
            raise TypeError(f"fun must be a function of the dict of parameters, not {fun!r}.")

        def of_vector(x: Array) -> PyTree:
            return fun(self._by_name(self._joined(x)))

        @full_precision()
        def of_one(x: Array, *spread: Array) -> tuple[PyTree, PyTree]:
            x = jnp.concatenate([x.real, x.imag]) if jnp.iscomplexobj(x) else x
            errors = jax.tree.map(lambda g: _deviation(g, *spread), jax.jacfwd(of_vector)(x))
            return of_vector(x), errors

        for _ in self.x.shape[:-1]:
            of_one = jax.vmap(of_one)
        return of_one(self.x, self.cov, self.stderr)

    def _joined(self, parts: Array) -> Array:
        """From real parts followed by imaginary ones, if the parameters are complex."""
        return jax.lax.complex(*jnp.split(parts, 2, axis=-1)) if jnp.iscomplexobj(self.x) else parts

    @property
    def _layout(self) -> Shapes:
        return ((),) * len(self.names)

    def _by_name(self, vector: Array) -> dict[str, Array]:
        return by_name(self.names, self._layout, vector)

    def _as_text(self, fixed: Any, on_bound: Any, goodness: tuple[str, ...]) -> str:
        """The table. A batch shows the medians over its successful fits."""
        if not (is_concrete(self.cov) and is_concrete(self.x)) or self.x.size == 0:
            return describe(self)
        x, kind = np.asarray(self.x), "median " * (self.x.ndim > 1)
        shown = (
            np.asarray(self.success) if self.success.ndim else np.isfinite(x).all(-1) | (not kind)
        )
        if not shown.any():
            return self.result.message

        def median(values: Any) -> Any:
            return np.median(np.asarray(values)[shown], axis=0) if np.ndim(values) else values

        def mark(k: int) -> str:
            for words, marks in (("fixed", fixed), ("on a bound", on_bound)):
                if count := 0 if marks is None else np.asarray(marks)[shown][:, k].sum():
                    return words if count == shown.sum() else f"{words} in {count}"
            return ""

        labels = [
            f"{name}{list(index) or ''}"
            for name, shape in zip(self.names, self._layout, strict=True)
            for index in np.ndindex(shape)
        ]
        columns = {"value": (x, ".6g"), "error": (self._joined(self.stderr), ".3g")}
        if self._profiles is not None:
            columns |= {
                "lower": (self._profiles.lower, ".6g"),
                "upper": (self._profiles.upper, ".6g"),
            }
        cells = [[format(v, form) for v in median(values)] for values, form in columns.values()]
        rows = [[label, *(cell[k] for cell in cells), mark(k)] for k, label in enumerate(labels)]
        header = ["parameter", *(kind + title for title in columns), ""]
        statistics = ", ".join(f"{name} {median(getattr(self, name)):.5g}" for name in goodness)
        lines = [self.result.message, format_table(header, rows, left=(0, len(header) - 1))]
        lines.append(kind * bool(self.success.ndim) + statistics)
        stderr = np.asarray(self.stderr, float)
        with np.errstate(all="ignore"):
            correlations = median(np.asarray(self.cov) / stderr[..., None] / stderr[..., None, :])
        for (i, first), (j, second) in itertools.combinations(enumerate(labels), 2):
            if STRONG_CORRELATION < abs(correlations[i, j]) < np.inf:
                lines.append(
                    f"{kind}correlation of {first} and {second}: {correlations[i, j]:+.3f}"
                )
        if self._profiles is not None and np.any(self._profiles.undercut):
            lines.append(LOWER_MINIMUM)
        return "\n".join(lines)


def _deviation(slopes: Array, cov: Array, stderr: Array) -> Array:
    """`√(gᵀ·cov·g)` for each row g. An error that is not finite counts only where g ≠ 0.

    The sum is taken in units of the errors, whose squares may be beyond the dtype's range.
    """
    if jnp.iscomplexobj(slopes):
        return jax.lax.complex(*(_deviation(g, cov, stderr) for g in (slopes.real, slopes.imag)))
    stderr = jax.lax.stop_gradient(stderr)
    units = jnp.where(jnp.isfinite(stderr), stderr, 0)
    scaled = divide(divide(jnp.where(jnp.isfinite(cov), cov, 0), units[:, None]), units[None, :])
    correlations = jnp.where(jnp.diag(jnp.diag(scaled) == 0), 1, scaled)
    terms = slopes * jnp.broadcast_to(units, slopes.shape)
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(terms), axis=-1))
    terms = divide(terms, size[..., None])
    variance = jnp.sum(dot(terms, correlations) * terms, axis=-1)
    lost = jnp.where((slopes != 0) & ~jnp.isfinite(stderr), stderr, 0)
    return size * jnp.sqrt(jnp.maximum(variance, 0)) + jnp.sum(lost, axis=-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class LikelihoodFit(Estimates):
    """What `max_likelihood` returns, as a pytree. For a batch, every leaf has a leading axis.

    Attributes:
        cov: the inverse Hessian over the flattened parameters, with zeros for one that is fixed.
        result: the `jqn.Result` of the run, whose `fun` is the negative log-likelihood.
        names: of the parameters, in the order of `p0`.
    """

    cov: Array
    result: Result
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    _shapes: Shapes = dataclasses.field(metadata={"static": True})
    _fixed: Array
    _on_bound: Array
    _profiles: Profiles | None = None

    @property
    def aic(self) -> Array:
        """Akaike's criterion: twice the negative log-likelihood, plus 2 for each free parameter."""
        return 2 * (self.result.fun + jnp.sum(~self._fixed, axis=-1, dtype=self.result.fun.dtype))

    @property
    def _layout(self) -> Shapes:
        return self._shapes

    def __repr__(self) -> str:
        if not is_concrete(self.result.fun):
            return describe(self)
        return self._as_text(self._fixed, self._on_bound, ("aic",))
