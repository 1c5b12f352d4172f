"""Model-predictive control of Van der Pol's oscillator, beside SciPy's SLSQP.

Each solve plans 50 bounded forces under a limit on the speed. It begins with the last plan, and
with the curvature and the multipliers that the last solve has learnt.

    python -m examples.control [steps]
"""

import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jqn

HORIZON, DT, LEAST_SPEED = 50, 0.1, -0.6
START = np.array([2.0, 0.0])


def step(state: Any, force: Any) -> Array:
    position, speed = state
    return state + DT * jnp.stack([speed, (1 - position**2) * speed - position + force])


def path(forces: Array, state: Array) -> Array:
    return jax.lax.scan(lambda state, force: (step(state, force),) * 2, state, forces)[1]


def cost(forces: Array, state: Array) -> Array:
    return DT * (jnp.sum(path(forces, state) ** 2) + forces @ forces / 4)


def spare_speed(forces: Array, state: Array) -> Array:
    return path(forces, state)[:, 1] - LEAST_SPEED


@jax.jit
def plan(forces: Array, state: Array, learnt: Any = None) -> jqn.Result:
    limits: Any = {"bounds": jqn.Bounds(-1, 1), "constraints": jqn.Constraint(spare_speed, lower=0)}
    return jqn.minimize(cost, forces, state, keep_state=True, state=learnt, **limits)


COMPILED = [jax.jit(f) for f in (jax.value_and_grad(cost), spare_speed, jax.jacfwd(spare_speed))]


def plan_by_scipy(forces: np.ndarray, state: np.ndarray) -> Any:
    fun, speeds, jacobian = (lambda u, f=f: jax.tree.map(np.array, f(u, state)) for f in COMPILED)
    constraint = {"type": "ineq", "fun": speeds, "jac": jacobian}
    limits = {"bounds": [(-1, 1)] * HORIZON, "constraints": constraint}
    return scipy.optimize.minimize(fun, forces, jac=True, method="SLSQP", tol=1e-12, **limits)


def main(steps: int = 40) -> None:
    jax.config.update("jax_enable_x64", True)
    state, result = START, plan(np.zeros(HORIZON), START)
    forces, rows = np.asarray(result.x), []
    jax.block_until_ready((plan(forces, state, result.state), plan_by_scipy(forces, state).x))
    for _ in range(steps):
        state, forces = np.asarray(step(state, forces[0])), np.append(forces[1:], forces[-1])
        began = time.perf_counter()
        result = jax.block_until_ready(plan(forces, state, result.state))
        between, peer = time.perf_counter(), plan_by_scipy(forces, state)
        seconds = between - began, time.perf_counter() - between
        rows.append([result.nit, peer.nit, *seconds, result.fun / peer.fun - 1, result.success])
        forces = np.asarray(result.x)
    ours, theirs, our_time, their_time, _, solved = np.mean(rows, axis=0)
    print(f"jqn    {ours:5.1f} iterations {1e3 * our_time:6.2f} ms   {solved:.0%} converged")
    print(f"SLSQP  {theirs:5.1f} iterations {1e3 * their_time:6.2f} ms")
    print(f"jqn's cost is at most {np.max(rows, axis=0)[4]:.0e} above SLSQP's, relatively")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
