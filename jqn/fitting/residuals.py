"""From a model and one data set to residuals, whose squares a fit minimises."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jqn.common.numerics import dot
from jqn.fitting.counts import deviance_residuals, stabilised
from jqn.fitting.data import Data, Whitening
from jqn.inputs.mistakes import explained
from jqn.inputs.static import is_array


class ShapeError(ValueError):
    """The model returns the shape in `args`, which is not that of a data set."""

    def advice(self, whole: tuple[int, ...], batch_axes: int) -> str:
        """`whole` is the shape of `ydata`."""
        (ours,), remedy = self.args, "Make them agree."
        extra = len(whole) - len(ours)
        batched = f"batched={True if extra == 1 else extra}"
        if extra > 0 and whole[extra:] == ours:
            remedy = f"For a batch of data sets, pass {batched}."
        elif ours == whole:
            remedy = "If xdata has a row for each data set too, pass x_batched=True."
        elif len(ours) == 1 and ours[0] in whole:
            moved = f"np.moveaxis(ydata, {whole.index(ours[0])}, -1)"
            remedy = f"The points must lie along the last axis: pass {moved} and {batched}."
        theirs = whole[batch_axes:]
        return f"model returns shape {ours}, but a data set in ydata has shape {theirs}. {remedy}"


@dataclasses.dataclass(frozen=True)
class Residuals:
    """Gives the weighted residuals of a model, and as aux `y − model`.

    Attributes:
        kind: "normal", "poisson", or "fisher" for residuals whose JᵀJ is the Fisher information of
            counts.
        lengths: those of padded rows, if the model must not see the padding.
    """

    kind: str
    lengths: tuple[int, ...] = ()

    def __call__(
        self,
        model: Callable[..., Any],
        p: Array,
        data: Data,
        fixed: dict[int, Array],
        length_index: Any,
    ) -> tuple[Array, Array]:
        # A fixed parameter is data, so the model needs no derivative by it.
        values = [fixed.get(k, value) for k, value in enumerate(jnp.unstack(p))]
        y, omitted = data.y, data.omitted
        if any(getattr(v, "dtype", None) == np.float64 for v in jax.tree.leaves(data.x)):
            # Time stamps have kept their digits, so the whole model works in float64.
            values = [value.astype(jnp.result_type(value, np.float64)) for value in values]
        else:
            values = [value.astype(p.dtype) for value in values]
        if self.lengths:
            branches = [_on_first_points(model, length, len(y)) for length in self.lengths]
            predicted = lax.switch(length_index, branches, data.x, values)
        else:
            predicted = _predict(model, data.x, values, y.shape)
        real = jnp.finfo(y.dtype).dtype
        predicted = predicted.astype(
            jnp.result_type(real, 1j) if jnp.iscomplexobj(predicted) else real
        )
        gaps = y - predicted
        if self.kind == "normal":
            weighted = weighted_residuals(gaps, data)
        else:
            counts, means = y, jnp.broadcast_to(predicted, y.shape)
            if omitted is not None:
                counts, means = jnp.where(omitted, 1, counts), jnp.where(omitted, 1, means)
            weighted = (
                stabilised(means) if self.kind == "fisher" else deviance_residuals(means, counts)
            )
        if omitted is None:
            return weighted, gaps
        # With no point left any start would be a minimum, so let it fail.
        return jnp.where(jnp.all(omitted), jnp.nan, weighted), gaps


def weighted_residuals(gaps: Array, data: Data) -> Array:
    _, _, sigma, covariance, omitted = data
    if omitted is not None:
        gaps = jnp.where(omitted, 0, gaps)
    if sigma is not None:
        return gaps / (sigma if omitted is None else jnp.where(omitted, 1, sigma))
    if covariance is None:
        return gaps
    if isinstance(covariance, Whitening):
        return dot(covariance.matrix, gaps)
    # Each data set of this batch omits points of its own, and a factor for each would fill memory.
    if omitted is not None:
        unit = jnp.eye(gaps.size, dtype=covariance.dtype)
        covariance = jnp.where(omitted[:, None] | omitted[None, :], unit, covariance)
    return solve_triangular(jnp.linalg.cholesky(covariance), gaps, lower=True)


def _predict(model: Callable[..., Any], x: Any, values: list[Array], shape: Any) -> Array:
    predicted = jnp.asarray(explained(model, x, *values, name="model"))
    if predicted.shape not in (shape, (), (1,)):
        raise ShapeError(predicted.shape)
    return predicted


def _on_first_points(model: Callable[..., Any], length: int, padded: int) -> Callable[..., Array]:
    def predict(x: Any, values: list[Array]) -> Array:
        x = jax.tree.map(lambda v: v[..., :length] if is_array(v) else v, x)
        predicted = jnp.broadcast_to(_predict(model, x, values, (length,)), (length,))
        return jnp.pad(predicted, (0, padded - length))

    return predict
