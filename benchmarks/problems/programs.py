"""Random constrained problems with known answers, and a test of the KKT conditions in NumPy.

In natural units z, each is `min cᵀz + ½zᵀQz` under `Az + ½κ‖z‖² ≤ b` for each row, or `= b`. The
solver sees it with the unknowns, the objective and each row in random units.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy.optimize import nnls

import jqn

UNKNOWNS, ROWS = 4, 10
SOLVABLE = ("LP", "QP", "nonconvex", "ball", "degenerate", "redundant")
KINDS = (*SOLVABLE, "infeasible", "unbounded")
STARTS = ("zero", "far", "saddle", "answer")


class Programs(NamedTuple):
    """Every field has a row for each problem."""

    c: Any
    Q: Any
    A: Any
    bends: Any  # κ
    b: Any
    equal: Any  # for each row
    x_units: Any
    f_unit: Any
    row_units: Any


def draw(rng: Generator, kind: str, start: str, decades: float) -> tuple[Programs, np.ndarray]:
    """One problem, built around a KKT point, and its start in the solver's units."""
    n, answer = UNKNOWNS, rng.uniform(0.5, 2, UNKNOWNS) * rng.choice([-1, 1], UNKNOWNS)
    root = rng.normal(size=(n, n))
    Q = {"QP": root @ root.T, "redundant": root @ root.T, "nonconvex": root + root.T}.get(
        kind, 0 * root
    )
    active = n if kind in ("LP", "infeasible") else rng.integers(1, n)
    A, bends, equal = rng.normal(size=(ROWS, n)), np.zeros(ROWS), np.zeros(ROWS, bool)
    slack, weights = rng.uniform(0.5, 3, ROWS), rng.uniform(0.2, 2, ROWS)
    slack[:active], weights[active:] = 0, 0
    if kind == "ball":
        bends[0] = 1
    if kind == "nonconvex":
        A[-1], bends[-1] = 0, 1  # a ball around the answer bounds it
    if kind == "degenerate":
        slack[: n + 2] = 0
        answer *= rng.integers(2)
        # All of those rows face one way, so that the feasible set has an interior.
        A *= np.sign(A @ rng.normal(size=n))[:, None]
    if kind == "redundant":
        A[active], slack[active], equal[: active + 1] = weights[:active] @ A[:active], 0, True
    c = -Q @ answer - weights @ (A + bends[:, None] * answer)
    b = A @ answer + bends * (answer @ answer) / 2 + slack
    if kind == "infeasible":
        A[-1], b[-1], c = -A[0], -b[0] - 1, rng.normal(size=n)
    if kind == "unbounded":
        A *= np.sign(A @ c)[:, None]
        b = A @ answer + slack
    z0 = {
        "zero": np.zeros(n),
        "far": 1e4 * rng.normal(size=n),
        # For a nonconvex problem this KKT point is often a saddle.
        "saddle": answer if kind == "nonconvex" else answer + rng.normal(size=n),
        "answer": answer,
    }[start]
    units = (10 ** rng.uniform(-decades, decades, shape) for shape in (n, (), ROWS))
    program = Programs(c, Q, A, bends, b, equal, *units)
    return program, z0 * program.x_units


def draw_many(
    rng: Generator, count: int, dtype: Any
) -> tuple[Programs, np.ndarray, np.ndarray, np.ndarray]:
    """The problems, their starts, and the names of their kinds and of their starts."""
    kinds, starts = rng.choice(KINDS, count), rng.choice(STARTS, count)
    decades = 3 if np.dtype(dtype) == np.float32 else 6
    drawn, x0 = zip(
        *(draw(rng, *pair, decades) for pair in zip(kinds, starts, strict=True)), strict=True
    )
    programs = Programs(*(np.array(field, dtype) for field in zip(*drawn, strict=True)))
    return programs, np.array(x0, dtype), kinds, starts


def solve(x0: Array, p: Programs) -> jqn.Result:
    def objective(x: Array) -> Array:
        z = x / p.x_units
        return p.f_unit * (p.c @ z + z @ (p.Q @ z) / 2)

    def rows(x: Array) -> Array:
        z = x / p.x_units
        return p.row_units * (p.A @ z + p.bends * (z @ z) / 2)

    upper = p.row_units * p.b
    constraint = jqn.Constraint(rows, jnp.where(p.equal, upper, -jnp.inf), upper)
    return jqn.minimize(objective, x0, constraints=constraint)


def is_minimum(p: Programs, x: np.ndarray, tolerance: float) -> bool:
    """Whether `x` is feasible, stationary for some multipliers of the right sign, and without
    negative curvature along the active rows. It uses nothing of the solver's but x."""
    p = Programs(*(np.asarray(field, float) for field in p))
    z, equal = np.asarray(x, float) / p.x_units, p.equal > 0
    gaps = (p.A @ z + p.bends * (z @ z) / 2 - p.b) / (1 + np.abs(z).max())
    if not np.all(np.where(equal, np.abs(gaps), gaps) <= tolerance):
        return False
    grad, jacobian = p.c + p.Q @ z, p.A + p.bends[:, None] * z
    active = gaps >= -tolerance
    normals = np.r_[jacobian * active[:, None], -jacobian * equal[:, None]]
    weights, residual = nnls(normals.T, -grad)
    scale = np.abs(p.c).max() + np.abs(p.Q).max() * (1 + np.abs(z).max())
    _, sizes, axes = np.linalg.svd(normals)
    free = axes[sizes < 1e-5]
    curvatures = np.linalg.eigvalsh(
        free @ (p.Q + weights[:ROWS] @ p.bends * np.eye(z.size)) @ free.T
    )
    return bool(
        residual <= 10 * tolerance * scale and np.all(curvatures >= -(tolerance**0.5) * scale)
    )


def verdicts(
    programs: Programs, kinds: np.ndarray, runs: jqn.Result
) -> tuple[np.ndarray, np.ndarray]:
    """For each run, whether its outcome is right, and whether it is a false success."""
    xs, statuses, success = np.asarray(runs.x), np.asarray(runs.status), np.asarray(runs.success)
    tolerance = 1e-4 if xs.dtype == np.float32 else 1e-7
    true = np.array(
        [
            success[k] and is_minimum(Programs(*(field[k] for field in programs)), x, tolerance)
            for k, x in enumerate(xs)
        ]
    )
    expected = np.where(kinds == "infeasible", jqn.Status.INFEASIBLE, jqn.Status.UNBOUNDED)
    return np.where(np.isin(kinds, SOLVABLE), true, statuses == expected), success & ~true
