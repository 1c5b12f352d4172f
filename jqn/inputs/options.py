"""The options of `minimize`, checked and in the form that the solver takes."""

import contextlib
import functools
import types
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.settings import is_traced, look_up, require, require_count
from jqn.inputs.bounds import read_positive
from jqn.inputs.static import is_array
from jqn.inputs.unknowns import Layout
from jqn.methods import METHODS, Method
from jqn.searches import SEARCHES, LineSearch

# Above any count that int32 must hold, with room to add to it.
NO_LIMIT = 2**30
# Evaluations that `diff="unroll"` provides for when no limit is given.
UNROLL_BUDGET = 1024


class Form(NamedTuple):
    """What the function returns, and how to differentiate it."""

    has_aux: bool = False
    value_and_grad: bool = False
    forward: bool | None = False  # None: only if reverse mode cannot be had


class Options(NamedTuple):
    """A pytree whose arrays and floats may change without a recompile."""

    solver: dict[str, Any]  # by the names of `Solver`'s fields
    form: Form
    callback: Any  # the user's function, or a ticket for it
    progress: bool
    unroll: int  # the passes to provide for; 0 for implicit derivatives
    held: Array | None = None  # the flattened `fixed`, if that is traced
    precondition: Any = None  # `hess_inv0` over the flattened unknowns, if that is a function

    @property
    def has_tolerance(self) -> bool:
        return any(self.solver[name] is not None for name in ("gtol", "xtol", "ftol"))


def read_parts(method: Any, line_search: Any) -> tuple[Method, LineSearch]:
    by_name = isinstance(method, str) and isinstance(line_search, str | None)
    return (_named_parts if by_name else _read_parts)(method, line_search)


def _read_parts(method: Any, line_search: Any) -> tuple[Method, LineSearch]:
    method = look_up("method", method, Method, METHODS)  # type: ignore[type-abstract]
    suited = method.default_search()
    if line_search is None:
        return method, suited
    search = look_up("line_search", line_search, LineSearch, SEARCHES)  # type: ignore[type-abstract]
    # A name leaves the constants open, so the method's own apply.
    same_kind = isinstance(line_search, str) and type(search) is type(suited)
    return method, suited if same_kind else search


# The built-in parts are immutable, and checking their numbers takes as long as a small solve.
_named_parts = functools.lru_cache(64)(_read_parts)


def read_options(layout: Layout, options: dict[str, Any]) -> Options:
    """From a value for each option of `minimize`."""
    given = types.SimpleNamespace(**options)
    if given.callback is not None and not callable(given.callback):
        raise TypeError(f"callback must be a function of one iterate, but is {given.callback!r}.")
    if given.diff not in ("implicit", "unroll"):
        raise ValueError(f'Unknown diff {given.diff!r}. Choose "implicit" or "unroll".')
    if given.autodiff not in ("reverse", "forward"):
        raise ValueError(f'Unknown autodiff {given.autodiff!r}. Choose "reverse" or "forward".')
    if given.diff == "unroll" and (given.callback is not None or given.progress):
        raise ValueError('diff="unroll" replays iterations, so it takes no callback or progress.')
    if not given.verify and given.gtol is None and given.xtol is None and given.ftol is None:
        raise ValueError(
            "With verify=False only a tolerance can make a run succeed. Pass gtol, xtol or ftol "
            "too, or leave verify out."
        )
    # Curved valleys take thousands of steps even in 3 unknowns; H needs O(n) more to learn.
    maxiter = _limit("maxiter", given.maxiter, 0, 5000 + 200 * min(layout.size, 100))
    maxfev = _limit("maxfev", given.maxfev, 1, NO_LIMIT)
    unroll = _unroll_budget(given.maxiter, given.maxfev) if given.diff == "unroll" else 0
    method, search = read_parts("bfgs" if given.method is None else given.method, given.line_search)
    solver = {
        "method": method,
        "search": search,
        **{name: read_tolerance(name, options[name]) for name in ("gtol", "xtol", "ftol")},
        "keep_state": bool(given.keep_state),
        "verify": bool(given.verify),
        "maxiter": maxiter,
        "maxfev": np.int32(unroll) if unroll else maxfev,
        "hess_inv0": None if given.hess_inv0 is None else _first_matrix(given.hess_inv0, layout),
        "max_step": None
        if given.max_step is None
        else read_positive("max_step", given.max_step, layout, np.inf),
        "history": require_count("history", given.history, 0, "the number of iterates to keep"),
    }
    # A method that takes the Jacobian has a pass for each unknown anyway.
    forward = given.autodiff == "forward" or (None if method.needs_jacobian else False)
    form = Form(bool(given.has_aux), bool(given.value_and_grad), forward)
    return Options(solver, form, given.callback, bool(given.progress), unroll)


def _require_scalar(name: str, value: Any) -> None:
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be a scalar. To try several values, use jax.vmap.")


def read_tolerance(name: str, value: Any) -> Any:
    if value is None or is_traced(value):
        return value
    require(name, value, lambda t: t >= 0, "Use 0 or more, or None for the default tests.")
    _require_scalar(name, value)
    return float(value)


def _limit(name: str, value: Any, least: int, default: int) -> Any:
    if value is None:
        return np.int32(default)
    _require_scalar(name, value)
    require(
        name, value, lambda k: (k >= least) & (k == np.floor(k)), f"Use a whole number >= {least}."
    )
    if is_traced(value):
        return jnp.minimum(value, NO_LIMIT).astype(jnp.int32)
    return np.int32(min(float(value), NO_LIMIT))


def _unroll_budget(maxiter: Any, maxfev: Any) -> int:
    limit = maxiter if maxfev is None else maxfev
    if limit is None:
        return UNROLL_BUDGET
    if is_traced(limit) or limit >= NO_LIMIT:
        raise ValueError('diff="unroll" needs a finite maxfev that is known at trace time.')
    # An exact search takes about ten trials.
    return int(limit) if maxfev is not None else 64 + 16 * int(limit)


def _first_matrix(hess_inv0: Any, layout: Layout) -> Array:
    n = layout.size
    if layout.takes_as_function(hess_inv0):
        return np.ones((), layout.dtype)  # type: ignore[return-value]
    is_flat = is_array(hess_inv0) or np.isscalar(hess_inv0) or hasattr(hess_inv0, "__array__")
    matrix: Any = None
    if is_flat or jax.tree.structure(hess_inv0) != layout.treedef:
        with contextlib.suppress(TypeError, ValueError):
            matrix = jnp.asarray(hess_inv0)
    if matrix is None or (
        matrix.shape not in ((), (n,), (n, n)) and (matrix.shape,) == layout.whole.shapes
    ):
        return read_positive("hess_inv0", hess_inv0, layout, 1.0)
    if matrix.shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"hess_inv0 has shape {matrix.shape}, but must be a scalar, a diagonal of shape ({n},) "
            f"or like x0, or a matrix of shape ({n}, {n})."
        )
    if matrix.ndim < 2 and not is_traced(*jax.tree.leaves(hess_inv0)):
        require("hess_inv0", hess_inv0, lambda h: (h > 0) & (h < np.inf), "Use positive entries.")
    return matrix.astype(layout.dtype)
