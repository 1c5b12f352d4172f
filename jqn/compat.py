"""A drop-in replacement for `jax.scipy.optimize.minimize`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.optimize import OptimizeResults

from jqn.calls.minimize import with_defaults
from jqn.execution.run import solve
from jqn.inputs.unknowns import read_unknowns
from jqn.methods import LBFGS
from jqn.objective.problem import read_problem
from jqn.results.status import Status

__all__ = ["OptimizeResults", "minimize"]

_LBFGS_NAME = "l-bfgs-experimental-do-not-rely-on-this"
_OPTIONS = {
    "bfgs": ("maxiter", "norm", "gtol", "line_search_maxiter"),
    _LBFGS_NAME: ("maxiter", "norm", "gtol", "maxls", "maxcor", "ftol", "maxfun", "maxgrad"),
}


def minimize(
    fun: Callable[..., Any],
    x0: Array,
    args: tuple[Any, ...] = (),
    *,
    method: str,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResults:
    """`jax.scipy.optimize.minimize`, with its options, result and status codes, run by jqn.

    `tol` sets `gtol` unless `options` does. `line_search_maxiter` and `maxls` are accepted and
    have no effect. A run that reaches the rounding floor before `gtol` counts as converged.

    Examples:
        >>> result = jqn.compat.minimize(lambda x: jnp.sum(x**2), jnp.ones(2), method="BFGS")
        >>> int(result.status), bool(result.success)
        (0, True)
    """
    name, given = method.lower(), {k: v for k, v in (options or {}).items() if v is not None}
    if name not in _OPTIONS:
        raise ValueError(f'Method {method} not recognized. Choose "BFGS" or "{_LBFGS_NAME}".')
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, but is {args!r}. Pass args=(value,).")
    if unknown := sorted(set(given) - set(_OPTIONS[name])):
        raise TypeError(f"Unknown options {unknown} for {method}. Choose from {_OPTIONS[name]}.")

    x0 = jnp.asarray(x0)
    maxfun, maxgrad = given.get("maxfun", math.inf), given.get("maxgrad", math.inf)
    maxfev = min(maxfun, maxgrad)
    # The p-norm is at most n^(1/p) times the largest entry.
    gtol = given.get("gtol", 1e-5 if tol is None else tol) / x0.size ** (
        1 / given.get("norm", math.inf)
    )
    translated = {
        "method": "bfgs" if name == "bfgs" else LBFGS(given.get("maxcor", 10)),
        "gtol": gtol,
        "ftol": given.get("ftol"),
        "maxiter": given.get("maxiter", 200 * x0.size if maxfev == math.inf else math.inf),
        "maxfev": maxfev,
    }
    problem, batched = read_problem(fun, *read_unknowns(x0, "x0"), args, with_defaults(translated))
    result = solve(problem.with_solver(absolute_ftol=True), batched)
    codes = {Status.MAXITER: 1, Status.MAXFEV: 2 if maxfun <= maxgrad else 3, Status.FTOL: 4}
    search_failed = 3 if name == "bfgs" else 5
    status = jnp.select(
        [*(result.status == int(ours) for ours in codes), result.success],
        [*codes.values(), 0],
        search_failed,
    )
    return OptimizeResults(
        x=result.x,
        success=status == 0,
        status=status,
        fun=result.fun,
        jac=result.jac,
        hess_inv=result.hess_inv,
        nfev=result.nfev,
        njev=result.nfev,
        nit=result.nit,
    )
