"""What every fit has: named parameters with their errors, intervals and derived quantities."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.limits import limit_rule
from jqn.common.numerics import PyTree, divide, dot, full_precision
from jqn.common.programs import trace
from jqn.results.precision import can_switch_to_float64, in_float64
from jqn.results.reports import Report, Reported, verdict_columns
from jqn.results.result import Result
from jqn.results.text import entries_of, format_estimate, is_concrete

# The table lists each pair of parameters whose correlation is larger than this in size.
STRONG_CORRELATION = 0.9
LOWER_MINIMUM = (
    "A profile found a lower minimum, so an interval is NaN. Fit again from other starts."
)
_LOST_END = (
    "An end of an interval is NaN, since the fits along its profile failed, or rounding hid the "
    "rise in the cost. Bound the parameters to where the model is finite."
)
_FLOAT32_HIDES = (
    "Rounding in float32 may hide or spoil an error or an interval. Pass the data as float64, "
    "outside jit."
)
# An error of under this many last places of its value is not good to a few per cent.
FEW_PLACES = 1000

Shapes = tuple[tuple[int, ...], ...]


class Profiles(NamedTuple):
    """The profile intervals of the flattened parameters."""

    lower: Array
    upper: Array
    undercut: Array  # whether a profile fell below the fit's minimum


def by_name(names: tuple[str, ...], shapes: Shapes, vector: Array) -> dict[str, Array]:
    """The last axis of `vector`, cut into parameters of these shapes."""
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    parts = {
        name: vector[..., ends[k] : ends[k + 1]].reshape((*vector.shape[:-1], *shape))
        for k, (name, shape) in enumerate(zip(names, shapes, strict=True))
    }
    return {name: v[()] if isinstance(v, np.ndarray) else v for name, v in parts.items()}


def in_own_precision(method: Callable[..., Any]) -> Callable[..., Any]:
    """For a method that computes with JAX, which would round a fit's NumPy arrays to float32."""

    @functools.wraps(method)
    def wrapped(fit: "Estimates", *args: Any, **keywords: Any) -> Any:
        work = functools.partial(method, fit, *args, **keywords)
        is_wide = isinstance(fit.cov, np.ndarray) and fit.cov.dtype == np.float64
        return in_float64(work) if is_wide and can_switch_to_float64() else work()

    return wrapped


class Estimates(Reported):
    """The part that all kinds of fit share."""

    _GOODNESS: ClassVar[tuple[str, ...]]  # the properties that tables show

    cov: Array
    result: Result
    names: tuple[str, ...]
    _profiles: Profiles | None

    @property
    def x(self) -> Array:
        """The parameters, as one vector."""
        return self.result.x

    @property
    @in_own_precision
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

    @in_own_precision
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
            program, closed_over = trace(of_vector, x)
            with_limits = functools.partial(program.rewritten(limit_rule), closed_over)
            errors = jax.tree.map(lambda g: _deviation(g, *spread), jax.jacfwd(with_limits)(x))
            return program(closed_over, x), errors

        for _ in self.x.shape[:-1]:
            of_one = jax.vmap(of_one)
        return of_one(*map(jnp.asarray, (self.x, self.cov, self.stderr)))

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each data set: the parameters, their errors and intervals,
        the statistics and the verdict."""
        if not is_concrete(self.cov):
            raise TypeError("to_dataframe reads the numbers, so call it outside jit and vmap.")
        parts = {
            "" if title == "value" else f"_{title}": np.moveaxis(values, -1, 0)
            for title, values in self._estimates().items()
        }
        columns = [
            (entry + suffix, part[k])
            for k, entry in enumerate(self._entries)
            for suffix, part in parts.items()
        ]
        own = dict(columns[:: len(parts)])
        columns += [(name, getattr(self, name)) for name in self._GOODNESS]
        return self._as_frame(self.x.shape[:-1], columns + verdict_columns(self.result.status), own)

    def _joined(self, parts: Array) -> Array:
        """From real parts followed by imaginary ones, if the parameters are complex."""
        if not jnp.iscomplexobj(self.x):
            return parts
        n = self.x.shape[-1]
        if isinstance(parts, np.ndarray):
            return np.stack([parts[..., :n], parts[..., n:]], -1).view(self.x.dtype)[..., 0]
        return jax.lax.complex(parts[..., :n], parts[..., n:])

    @property
    def _layout(self) -> Shapes:
        return ((),) * len(self.names)

    def _by_name(self, vector: Array) -> dict[str, Array]:
        return by_name(self.names, self._layout, vector)

    @property
    def _entries(self) -> list[str]:
        """A name for each entry of `x`."""
        return [*itertools.chain(*map(entries_of, self.names, self._layout))]

    @property
    def _marks(self) -> tuple[Any, Any]:
        """Which entries are fixed, and which are on a bound; None if none can be."""
        raise NotImplementedError

    def _estimates(self) -> dict[str, np.ndarray]:
        """All that is known of each entry of `x`."""
        found = {"value": self.x, "error": self._joined(self.stderr)}
        if self._profiles is not None:
            found |= {"lower": self._profiles.lower, "upper": self._profiles.upper}
        return {title: np.asarray(values) for title, values in found.items()}

    def _report(self) -> Report | None:
        """A batch shows the medians over its successful fits."""
        if not (is_concrete(self.cov) and is_concrete(self.x)) or self.x.size == 0:
            return None
        kind, shown = "median " * (self.x.ndim > 1), np.asarray(self.success)
        if not shown.ndim:
            shown = np.isfinite(np.asarray(self.x)).all(-1) | (not kind)
        if not shown.any():
            return Report(self.result.message)

        def median(values: Any) -> Any:
            return np.median(np.asarray(values)[shown], axis=0) if np.ndim(values) else values

        def mark(k: int) -> str:
            for words, marks in zip(("fixed", "on a bound"), self._marks, strict=True):
                if count := 0 if marks is None else np.asarray(marks)[shown][:, k].sum():
                    return words if count == shown.sum() else f"{words} in {count}"
            return ""

        columns = {kind + title: median(values) for title, values in self._estimates().items()}
        rows = []
        for k, (value, error, *ends) in enumerate(zip(*columns.values(), strict=True)):
            value, *ends = (format_estimate(v, error) for v in (value, *ends))
            rows.append([self._entries[k], value, f"{error:.3g}", *ends, mark(k)])
        statistics = ", ".join(f"{v} {median(getattr(self, v)):.5g}" for v in self._GOODNESS)
        notes = [kind * bool(self.success.ndim) + statistics]
        stderr = np.asarray(self.stderr, float)
        with np.errstate(all="ignore"):
            correlations = median(np.asarray(self.cov) / stderr[..., None] / stderr[..., None, :])
        for (i, first), (j, second) in itertools.combinations(enumerate(self._entries), 2):
            if STRONG_CORRELATION < abs(correlations[i, j]) < np.inf:
                notes.append(
                    f"{kind}correlation of {first} and {second}: {correlations[i, j]:+.3f}"
                )
        header = ["parameter", *columns, ""]
        return Report(
            self.result.message, header, rows, (0, len(header) - 1), notes + self._causes()
        )

    def _causes(self) -> list[str]:
        """Why an error or an end of a successful fit is missing, or in doubt."""
        success = np.asarray(self.success)[..., None]
        undercut = lost = np.zeros((), bool)
        if self._profiles is not None:
            lower, upper, undercut = map(np.asarray, self._profiles)
            lost = (np.isnan(lower) | np.isnan(upper)) & success & ~undercut[..., None]
        errors = np.abs(self._joined(self.stderr))
        is_fine = errors < FEW_PLACES * np.finfo(np.float32).eps * np.abs(self.x)
        is_hidden = np.any(lost | ((np.isinf(errors) | (is_fine & (errors > 0))) & success))
        causes = {
            LOWER_MINIMUM: undercut.any(),
            _LOST_END: lost.any(),
            _FLOAT32_HIDES: is_hidden and self.cov.dtype == np.float32,
        }
        return [words for words, holds in causes.items() if holds]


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

    _GOODNESS = ("aic",)

    @property
    @in_own_precision
    def aic(self) -> Array:
        """Akaike's criterion: twice the negative log-likelihood, plus 2 for each free parameter."""
        return 2 * (self.result.fun + jnp.sum(~self._fixed, axis=-1, dtype=self.result.fun.dtype))

    @property
    def _layout(self) -> Shapes:
        return self._shapes

    @property
    def _marks(self) -> tuple[Any, Any]:
        return self._fixed, self._on_bound
