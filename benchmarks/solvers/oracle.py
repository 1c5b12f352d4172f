"""Run any solver on any problem, and see every value that it asks for.

The solvers reach the objective through a host callback. So all are counted alike, and each is
compiled once for each size, not once for each problem.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jqn
from benchmarks.solvers.peers import JAX_PEERS, scipy_solve

METHODS = ("bfgs", "sr1", "dfp", "huang", "ssbfgs", "ssbroyden", "lbfgs", "newton", "steepest")
OURS, SCIPY, SCIPY_DEFAULT = "jqn bfgs", "SciPy", "SciPy at its defaults"
# jqn runs at its defaults, and its peers at tolerances that never stop them early.
TIGHT, PEER_MAXITER = 1e-14, 20_000


def solver_names(quick: bool) -> list[str]:
    return [OURS, SCIPY] if quick else [*(f"jqn {name}" for name in METHODS), SCIPY, *JAX_PEERS]


def moved(x0: np.ndarray, seed: int) -> np.ndarray:
    """`x0` with each entry moved by up to 3%."""
    return (x0 * np.random.default_rng(seed).uniform(0.97, 1.03, x0.shape)).astype(x0.dtype)


class Problem:
    """An objective, compiled on first use."""

    def __init__(self, fun: Callable[[Array], Array]) -> None:
        self.value_and_grad = jax.jit(jax.value_and_grad(fun))
        self.hessian = jax.jit(jax.hessian(fun))


@dataclasses.dataclass
class _Session:
    problem: Problem
    target: float
    budget: int
    values: list[float] = dataclasses.field(default_factory=list)
    last: tuple[bytes, np.ndarray, np.ndarray] | None = None

    def evaluate(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        x = np.asarray(x)
        if self.values and (self.values[-1] <= self.target or len(self.values) >= self.budget):
            # The score is settled, and a flat floor ends any solver at once.
            return np.asarray(np.nanmin(self.values) - 1, x.dtype), np.zeros_like(x)
        # A value and then a gradient at one point are one evaluation.
        if self.last is None or self.last[0] != x.tobytes():
            value, grad = self.problem.value_and_grad(x)
            self.last = x.tobytes(), np.asarray(value, x.dtype), np.asarray(grad, x.dtype)
            self.values.append(float(self.last[1]))
        return self.last[1:]


_active: list[_Session] = []


def solve(
    solver: str,
    problem: Problem,
    x0: np.ndarray,
    bounds: Any = None,
    target: float = -np.inf,
    budget: int = 20_000,
) -> tuple[np.ndarray, np.ndarray]:
    """The last point, and the values seen until `target` or `budget` was reached."""
    session = _Session(problem, target, budget)
    _active[:] = [session]
    if solver in (SCIPY, SCIPY_DEFAULT):
        tight = {"gtol": TIGHT, "maxiter": PEER_MAXITER} | ({} if bounds is None else {"ftol": 0})
        x = scipy_solve(session.evaluate, x0, bounds, **(tight if solver == SCIPY else {}))
    else:
        x = np.asarray(_compiled(solver)(x0, bounds))
    return x, np.array(session.values)


def evaluations_to(target: float, values: np.ndarray) -> int | None:
    reached = np.flatnonzero(values <= target)
    return int(reached[0]) + 1 if reached.size else None


@functools.cache
def _compiled(solver: str) -> Callable[[Any, Any], Array]:
    if solver in JAX_PEERS:
        return jax.jit(lambda x0, _: JAX_PEERS[solver](_value, x0, TIGHT, PEER_MAXITER))
    method = solver.removeprefix("jqn ")

    def run(x0: Array, bounds: Any) -> Array:
        box = None if bounds is None else jqn.Bounds(*bounds)
        return jqn.minimize(_value_and_grad, x0, method=method, bounds=box, value_and_grad=True).x

    return jax.jit(run)


@jax.custom_jvp
def _value_and_grad(x: Array) -> tuple[Array, Array]:
    shapes = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(lambda x: _active[0].evaluate(x), shapes, x)


@_value_and_grad.defjvp
def _second_order(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (x,), (dx,) = primals, tangents
    shape = jax.ShapeDtypeStruct(2 * x.shape, x.dtype)
    hessian = jax.pure_callback(
        lambda x: np.asarray(_active[0].problem.hessian(np.asarray(x)), x.dtype), shape, x
    )
    value, grad = _value_and_grad(x)
    return (value, grad), (jnp.vdot(grad, dx), hessian @ dx)


@jax.custom_jvp
def _value(x: Array) -> Array:
    return _value_and_grad(x)[0]


@_value.defjvp
def _first_order(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, grad = _value_and_grad(*primals)
    return value, jnp.vdot(grad, tangents[0])
