"""The gradient of a solve: a validation loss with respect to a logistic regression's penalties."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array
from scipy.special import expit
from tqdm import tqdm

import jqn
from benchmarks.measuring.timing import race
from benchmarks.report import Run, Table, geometric_mean

ERROR_GOAL = {"float64": 1e-6, "float32": 1e-2}
CASES = ((5, 100), (30, 400), (100, 1000), (400, 1000))  # unknowns, samples


def measure(run: Run) -> list[Table]:
    cases = CASES[:1] if run.quick else CASES
    rows = [_case(n, samples, run) for n, samples in tqdm(cases, desc="gradient")]
    rows.append(["Geometric mean", "", "", "", "", geometric_mean(row[-1] for row in rows)])
    columns = ["Unknowns", "jqn, ms", "its error", "optimistix, ms", "its error", "Times as fast"]
    return [Table("Solve and differentiate", columns, rows)]


def _case(n: int, samples: int, run: Run) -> list[Any]:
    rng = np.random.default_rng(n)
    features = rng.normal(size=(2 * samples, n))
    labels = np.sign(features @ rng.normal(size=n) + n**0.5 * rng.normal(size=2 * samples))
    train, held_out = np.split(features * labels[:, None], 2)
    penalties = np.full(n, 0.01)
    exact = _by_newton(train, held_out, penalties)

    def loss(w: Array, penalties: Array) -> Array:
        return jnp.mean(jax.nn.softplus(-jnp.asarray(train) @ w)) + jnp.sum(penalties * w**2) / 2

    def ours(penalties: Array, tol: Array) -> Array:
        return jqn.minimize(loss, jnp.zeros(n), penalties, gtol=tol).x

    def theirs(penalties: Array, tol: Any) -> Array:
        solver: Any = optimistix.BFGS(rtol=tol, atol=tol)
        return optimistix.minimise(
            loss, solver, jnp.zeros(n), penalties, max_steps=2000, throw=False
        ).value

    def calibrated(solve: Callable[[Array, Array], Array]) -> tuple[Callable[[], Any], float]:
        """The call at the loosest tolerance that meets the goal, and its error."""
        gradient = jax.jit(
            jax.grad(
                lambda p, tol: jnp.mean(jax.nn.softplus(-jnp.asarray(held_out) @ solve(p, tol)))
            )
        )
        for tol in np.geomspace(1e-2, 1e-13, 23):
            call = functools.partial(gradient, jnp.asarray(penalties), jnp.asarray(tol))
            error = float(np.linalg.norm(call() - exact) / np.linalg.norm(exact))
            if error <= ERROR_GOAL[run.dtype]:
                break
        return call, error

    (mine, my_error), (peer, peer_error) = calibrated(ours), calibrated(theirs)
    taken = race({"jqn": mine, "peer": peer}, run.quick)
    return [
        n,
        1e3 * taken["jqn"],
        my_error,
        1e3 * taken["peer"],
        peer_error,
        taken["peer"] / taken["jqn"],
    ]


def _by_newton(train: np.ndarray, held_out: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """The same gradient in plain NumPy."""
    w = np.zeros(len(penalties))
    for _ in range(25):
        miss = expit(-train @ w)
        hessian = (train.T * miss * (1 - miss)) @ train / len(train) + np.diag(penalties)
        w -= np.linalg.solve(hessian, penalties * w - miss @ train / len(train))
    return w * np.linalg.solve(hessian, expit(-held_out @ w) @ held_out / len(held_out))
