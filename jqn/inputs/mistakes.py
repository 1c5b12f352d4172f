"""The mistakes that people first make with `fun` and the options, each with its remedy."""

import difflib
import inspect
import sys
import traceback
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn.inputs.static import is_array

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
)
_BY_AUTODIFF = "jqn differentiates fun itself, so leave it out."
_COUNTERPARTS = {
    "jac": f"{_BY_AUTODIFF} For SciPy's jac=True, pass value_and_grad=True.",
    "hess": f'{_BY_AUTODIFF} method="newton" uses the Hessian.',
    "hessp": f'{_BY_AUTODIFF} method="newton" uses the Hessian.',
    "tol": "Pass gtol, xtol or ftol; with none, jqn verifies the minimum.",
    "options": "Pass each as a keyword, as in maxiter=100, gtol=1e-6; SciPy's maxfun is maxfev.",
    "maxfun": "Pass maxfev.",
    "maxcor": "Pass method=jqn.LBFGS(memory=...).",
    "disp": "Pass progress=True, or print the result.",
}


def refuse_unknown_options(given: Iterable[str], known: Iterable[str]) -> None:
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            nearest = ", ".join(map(repr, difflib.get_close_matches(name, known, 3, cutoff=0)))
            remedy = f"Did you mean {close[0]!r}?" if close else f"The nearest names are {nearest}."
            raise TypeError(f"Unknown option {name!r}. {_COUNTERPARTS.get(name, remedy)}")


def explained(fun: Callable[..., Any], x: Any, *args: Any, name: str = "fun") -> Any:
    """`fun(x, *args)`, with the remedy if JAX cannot trace it or it takes other arguments."""
    try:
        return fun(x, *args)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"{name} calls NumPy, SciPy or math, or branches on its arguments, and JAX cannot "
            "follow that. Use jax.numpy: jnp.exp for np.exp, and jnp.where for an if or a mask."
        ) from error
    except TypeError as error:
        if _takes(fun, 1 + len(args)):
            raise
        raise TypeError(
            f"{name} is called as {name}(x, *args) with {len(args)} in args, but {error}. Keep "
            "all unknowns in its first argument, and pass the others as args=(first, second)."
        ) from error


def depth_of_caller() -> int:
    """The `stacklevel` that points a warning at the user's call."""
    frames = traceback.walk_stack(sys._getframe(1))
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames]
    return next((depth for depth, name in enumerate(packages, 1) if name != "jqn"), 1)


def _takes(fun: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(fun).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # A built-in function has no signature.
        pass
    return True


def read_pair(output: Any, option: str, form: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {option}=True, fun must return {form}. Do so, or drop {option}.")
    return output[0], output[1]


def read_scalar(value: Any) -> Array:
    if isinstance(value, list) and len(value) == 1:  # as SciPy allows
        value = value[0]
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
            'If those are residuals, pass jqn.SumOfSquares(fun), which method="lm" needs. '
            "Otherwise reduce them, as with jnp.sum."
        )
    if not jnp.issubdtype(array.dtype, jnp.floating) and not isinstance(value, int):
        raise TypeError(
            f"fun must return a real floating-point scalar, but returned {array.dtype}. "
            "For a complex value, take jnp.real or jnp.abs."
        )
    return array.reshape(()) if array.ndim else array
