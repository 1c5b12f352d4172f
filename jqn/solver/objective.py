"""The user's function, traced once into a pure function of a flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr

from jqn._numerics import PyTree
from jqn.solver.unknowns import Layout, is_array


class Point(NamedTuple):
    """One evaluation of the objective."""

    x: Array
    value: Array
    grad: Array
    aux: PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A traced objective. All that it reads besides x comes in as `params`: first the arrays
    that the function closed over, then those of its arguments. Derivatives reach both."""

    jaxpr: Jaxpr
    closed_over: int
    output: Point  # the shapes and dtypes of an evaluation
    x_eps: float  # the rounding unit of the coarsest unknown
    value_eps: float

    def __call__(self, x: Array, params: list[Array]) -> Point:
        split = self.closed_over
        leaves = jax.core.eval_jaxpr(self.jaxpr, params[:split], x, *params[split:])
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)


def trace(
    fun: Callable[..., Any],
    layout: Layout,
    arrays: list[Any],
    has_aux: bool = False,
    value_and_grad: bool = False,
) -> tuple[Objective, list[Array]]:
    """Trace `fun(x, *arrays)`, and return it with the arrays that it closed over."""
    value_dtypes = []

    def read(output: Any) -> tuple[Array, PyTree]:
        value, aux = _pair(output, "has_aux", "(value, aux)") if has_aux else (output, None)
        value = _scalar(value)
        value_dtypes.append(value.dtype)
        return value.astype(layout.dtype), aux

    def evaluate(x: Array, *arrays: Array) -> Point:
        def call(x: Array) -> Any:
            return fun(layout.unravel(x), *arrays)

        if value_and_grad:
            output, grad = _pair(call(x), "value_and_grad", "(value, gradient)")
            (value, aux), grad = read(output), layout.ravel(grad, "The gradient that fun returns")
        else:
            (value, aux), grad = jax.value_and_grad(lambda x: read(call(x)), has_aux=True)(x)
        return Point(layout.rounded(x), value, grad, aux)

    x = jnp.zeros(layout.size, layout.dtype)
    jaxpr, consts, output = trace_apart(evaluate, x, *arrays)
    x_eps = max(float(jnp.finfo(dtype).eps) for dtype in layout.dtypes)
    # Half-precision unknowns rarely mean half-precision sums, but float32 ones mean float32 sums.
    value_eps = min(x_eps, float(jnp.finfo(jnp.float32).eps))
    if jnp.issubdtype(value_dtypes[0], jnp.floating):
        value_eps = max(value_eps, float(jnp.finfo(value_dtypes[0]).eps))
    return Objective(jaxpr, len(consts), output, x_eps, value_eps), consts


def trace_apart(fun: Callable[..., Any], *inputs: PyTree) -> tuple[Jaxpr, list[Any], PyTree]:
    """The program of `fun`, the arrays that it closes over, and the shapes that it returns."""
    closed, output = jax.make_jaxpr(fun, return_shape=True)(*inputs)
    # A newer JAX keeps those arrays in the program too, where a tracer among them would leak.
    jaxpr = closed.jaxpr.replace(constvars=closed.jaxpr.constvars)
    return jaxpr, list(closed.consts), output


def _pair(output: Any, option: str, form: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {option}=True, fun must return {form}. Do so, or drop {option}.")
    return output[0], output[1]


def _scalar(value: Any) -> Array:
    if isinstance(value, tuple | list):
        raise TypeError(
            f"fun must return a real scalar, but returned a {type(value).__name__}. Pass "
            "has_aux=True for (value, aux), or value_and_grad=True for (value, gradient)."
        )
    if not (is_array(value) or isinstance(value, int | float)):
        raise TypeError(f"fun must return a real scalar, but returned {type(value).__name__}.")
    array = jnp.asarray(value)
    if array.size != 1:
        raise ValueError(
            f"fun must return a scalar, but returned shape {array.shape}. "
            "Reduce it, as with jnp.sum(residuals**2)."
        )
    if not jnp.issubdtype(array.dtype, jnp.floating) and not isinstance(value, int):
        raise TypeError(
            f"fun must return a real floating-point scalar, but returned {array.dtype}. "
            "For a complex value, take jnp.real or jnp.abs."
        )
    return array.reshape(())
