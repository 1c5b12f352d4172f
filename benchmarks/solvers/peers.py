"""Other solvers behind one signature: `solve(fun, x0, tol, maxiter)` returns the last point."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import optax
import scipy.optimize
from jax import Array

Objective = Callable[[Array], Array]

PEER_MAXITER = 2000


def optimistix_bfgs(fun: Objective, x0: Array, tol: Any, maxiter: int) -> Array:
    import optimistix  # Here, so that the other peers run without it.

    solver: Any = optimistix.BFGS(rtol=tol, atol=tol)
    return optimistix.minimise(
        lambda x, _: fun(x), solver, x0, max_steps=maxiter, throw=False
    ).value


def optimistix_lm(
    residuals: Objective, x0: Array, tol: Any, maxiter: int, kind: str = "LevenbergMarquardt"
) -> Array:
    import optimistix

    solver = getattr(optimistix, kind)(rtol=tol, atol=tol)
    return optimistix.least_squares(
        lambda x, _: residuals(x), solver, x0, max_steps=maxiter, throw=False
    ).value


def optax_lbfgs(fun: Objective, x0: Array, tol: Any, maxiter: Any) -> Array:
    optimizer, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        x, state = carry
        value, grad = evaluate(x, state=state)
        move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + move, state

    def unfinished(carry: tuple[Array, Any]) -> Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < maxiter) & (jnp.max(jnp.abs(grad)) > tol))

    return jax.lax.while_loop(unfinished, step, (x0, optimizer.init(x0)))[0]


def jax_scipy_bfgs(fun: Objective, x0: Array, tol: Any, maxiter: int) -> Array:
    options = {"gtol": tol, "maxiter": maxiter}
    return jax.scipy.optimize.minimize(fun, x0, method="BFGS", options=options).x


JAX_PEERS = {
    "optimistix BFGS": optimistix_bfgs,
    "optax L-BFGS": optax_lbfgs,
    "jax.scipy BFGS": jax_scipy_bfgs,
}


def scipy_solve(
    value_and_grad: Callable[..., Any], x0: Any, *rest: Any, **options: Any
) -> np.ndarray:
    return scipy_result(value_and_grad, x0, *rest, **options).x.astype(x0.dtype)


def scipy_result(
    value_and_grad: Callable[..., Any], x0: Any, bounds: Any = None, args: Any = (), **options: Any
) -> Any:
    """SciPy's BFGS, or its L-BFGS-B with `bounds`, on a compiled value and gradient."""

    def on_host(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = value_and_grad(x.astype(x0.dtype), *args)
        return float(value), np.asarray(grad, float)

    method, box = ("BFGS", None) if bounds is None else ("L-BFGS-B", scipy.optimize.Bounds(*bounds))
    with warnings.catch_warnings(action="ignore"):
        return scipy.optimize.minimize(
            on_host, np.asarray(x0, float), jac=True, method=method, bounds=box, options=options
        )
