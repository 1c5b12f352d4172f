"""A batch of small constrained problems, beside a loop of SciPy's SLSQP and beside slsqp-jax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax import Array

import jqn
from benchmarks.measuring.timing import race
from benchmarks.report import Run, Table

# The peers take the problems in turn, so they run this many, and their times are scaled up.
PEER_RUNS = 32


class Family(NamedTuple):
    """Minimise `fun` where `equal` is 0 and `positive` is not negative, for each row of `data`."""

    name: str
    fun: Callable[[Array, Array], Array]
    equal: Callable[[Array, Array], Array]
    positive: Callable[[Array, Array], Array]
    bounds: np.ndarray
    x0: np.ndarray
    data: np.ndarray


def _portfolios(count: int, rng: np.random.Generator) -> Family:
    """The best return for a limited risk, with a cost for large positions."""
    factors = rng.normal(size=(8, 3))
    risk = (factors @ factors.T + np.diag(rng.uniform(0.5, 2, 8))) / 100
    most = 1.5 * risk.mean()
    return Family(
        "Portfolios of 8 assets",
        lambda w, returns: 0.05 * w @ w - returns @ w,
        lambda w, _: jnp.sum(w, keepdims=True) - 1,
        lambda w, _: (1 - w @ risk.astype(w.dtype) @ w / float(most))[None],
        np.array([[0, 0.4]] * 8),
        np.full(8, 1 / 8),
        rng.normal(0.08, 0.05, (count, 8)),
    )


def _returns(count: int, rng: np.random.Generator) -> Family:
    """The greatest return under a cap on the variance: a linear objective."""
    factors = rng.normal(size=(10, 3))
    risk = (factors @ factors.T + np.diag(rng.uniform(0.5, 2, 10))) / 100
    most = 1.5 * risk.mean()
    return Family(
        "Returns of 10 assets",
        lambda w, returns: -returns @ w,
        lambda w, _: jnp.sum(w, keepdims=True) - 1,
        lambda w, _: (float(most) - w @ risk.astype(w.dtype) @ w)[None],
        np.array([[0.0, 1]] * 10),
        np.full(10, 0.1),
        rng.normal(0.08, 0.05, (count, 10)),
    )


def _trajectories(count: int, rng: np.random.Generator) -> Family:
    """The least turning that brings a car to a goal in 8 steps, past a round obstacle."""

    def path(controls: Array) -> Array:
        headings = jnp.cumsum(controls[1:])
        return jnp.cumsum(controls[0] * jnp.stack([jnp.cos(headings), jnp.sin(headings)], 1), 0)

    return Family(
        "Trajectories of 8 steps",
        lambda u, _: u @ u,
        lambda u, row: path(u)[-1] - row[:2],
        lambda u, row: jnp.sum((path(u)[:-1] - row[2:]) ** 2, axis=1) - 1,
        np.array([[0.1, 2]] + [[-0.6, 0.6]] * 8),
        np.r_[1.0, np.full(8, 0.05)],
        rng.uniform([6, 0, 3, -0.8], [8, 1.5, 4, -0.3], (count, 4)),
    )


def measure(run: Run) -> list[Table]:
    run.require_one_device()
    rng, count = np.random.default_rng(0), 4 if run.quick else 512
    makers = [_portfolios] if run.quick else [_portfolios, _returns, _trajectories]
    rows = [row for make in makers for row in _rows(make(count, rng), run)]
    columns = ["Problems", "Solver", "Solved", "Milliseconds", "Times as fast as the loop"]
    return [Table(f"{count} constrained problems, each solver at its defaults", columns, rows)]


def _rows(family: Family, run: Run) -> list[list[Any]]:
    data = jnp.asarray(family.data, run.dtype)
    starts = jnp.asarray(np.tile(family.x0, (len(data), 1)), run.dtype)
    constraints = [jqn.Constraint(family.equal, 0, 0), jqn.Constraint(family.positive, lower=0)]

    def ours(workers: int | None = None) -> Array:
        options: Any = {"bounds": family.bounds, "constraints": constraints, "workers": workers}
        return jqn.minimize_batch(family.fun, starts, data, args_axes=0, **options).x

    calls = {"jqn": ours, "jqn on one core": lambda: ours(1), "SLSQP loop": _slsqp_loop(family)}
    if not run.quick:
        # In turn: under `vmap`, its factorisations can wait on each other for ever on a CPU.
        one = _slsqp_jax(family, starts[0], data[0])
        peer = jax.jit(lambda *rows: jax.lax.map(lambda row: one(*row), rows))
        calls["slsqp-jax"] = lambda: peer(starts[:PEER_RUNS], data[:PEER_RUNS])
    taken = race(calls, run.quick)
    for name in list(taken)[2:]:
        taken[name] *= len(data) / min(len(data), PEER_RUNS)
    values = {name: _feasible_values(family, call(), run) for name, call in calls.items()}
    least = np.min([found[:PEER_RUNS] for found in values.values()], axis=0)
    goal = least + (1e-5 if run.dtype == "float64" else 1e-4) * np.maximum(np.abs(least), 1)
    return [
        [
            family.name,
            name,
            f"{np.mean(values[name][:PEER_RUNS] <= goal):.0%}",
            1e3 * seconds,
            taken["SLSQP loop"] / seconds,
        ]
        for name, seconds in taken.items()
    ]


def _feasible_values(family: Family, x: Any, run: Run) -> np.ndarray:
    """f at each row of `x`, or infinity if that is not feasible."""
    f, equal, positive = (
        jax.vmap(part)(x, jnp.asarray(family.data[: len(x)])) for part in family[1:4]
    )
    violation = np.maximum(np.max(np.abs(equal), axis=1), np.max(-positive, axis=1))
    return np.where(violation <= (1e-6 if run.dtype == "float64" else 1e-4), f, np.inf)


def _slsqp_loop(family: Family) -> Callable[[], np.ndarray]:
    def on_host(fun: Callable[..., Array]) -> Callable[..., np.ndarray]:
        compiled = jax.jit(fun)
        return lambda *inputs: np.array(compiled(*inputs), float)

    fun, *parts = ({"fun": on_host(f), "jac": on_host(jax.jacobian(f))} for f in family[1:4])

    def solve(row: np.ndarray) -> np.ndarray:
        kinds = zip(("eq", "ineq"), parts, strict=True)
        constraints = [{"type": kind, "args": (row,), **part} for kind, part in kinds]
        options = {"method": "SLSQP", "bounds": family.bounds, "constraints": constraints}
        return scipy.optimize.minimize(x0=family.x0, args=(row,), **fun, **options).x

    return lambda: np.array([solve(row) for row in family.data[:PEER_RUNS]])


def _slsqp_jax(family: Family, x0: Array, row: Array) -> Callable[[Array, Array], Array]:
    import slsqp_jax

    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=family.equal,
        n_eq_constraints=family.equal(x0, row).size,
        ineq_constraint_fn=family.positive,
        n_ineq_constraints=family.positive(x0, row).size,
        bounds=jnp.asarray(family.bounds, x0.dtype),
    )

    def solve(x0: Array, row: Array) -> Array:
        def fun(x: Array, row: Array) -> tuple[Array, None]:
            return family.fun(x, row), None

        options: Any = {"has_aux": True, "max_steps": 100, "throw": False}
        return optimistix.minimise(fun, solver, x0, row, **options).value

    return solve
