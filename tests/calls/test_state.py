"""Warm starts and resuming."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization
from support import METHODS, STORED, close, mostly_long, positive_definite, rosenbrock

import jqn

START = np.tile([-1.2, 1.0], 4)
VALLEYS = jqn.SumOfSquares(lambda x: (10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]))


@pytest.mark.sampled(7)
@pytest.mark.parametrize("method", mostly_long([*METHODS[:-1], "lm"]))
def test_a_resumed_run_takes_about_the_steps_of_a_whole_one(method):
    def solve(x0, state, maxiter=999):
        return jqn.minimize(
            VALLEYS, x0, method=method, maxiter=maxiter, keep_state=True, state=state
        )

    whole = solve(START, None)
    first = solve(START, None, int(whole.nit) * 2 // 3)
    rest = solve(first.x, pickle.loads(pickle.dumps(first.state)))
    assert rest.success
    assert abs(first.nit + rest.nit - whole.nit) <= 2 + whole.nit / 10
    close(rest.x, whole.x, 1e-7)


@pytest.mark.parametrize(("method", "n"), [("bfgs", 8), ("bfgs", 30), ("lbfgs", 8)])
@pytest.mark.long
def test_a_drifting_problem_takes_a_third_of_the_evaluations(method, n):
    A = positive_definite(np.random.default_rng(0), n, 0.1, 100)

    def loss(x, t):
        gap = x - jnp.sin(t + np.arange(n))
        return gap @ A @ gap + jnp.sum(gap**4) / 10

    def follow(warm):
        def step(last, t):
            state = last.state if warm else None
            run = jqn.minimize(loss, last.x, t, method=method, keep_state=True, state=state)
            return run, run

        first = jqn.minimize(loss, np.zeros(n), 0.0, method=method, keep_state=True)
        return jax.lax.scan(step, first, 0.01 * np.arange(1, 31))[1]

    warm, cold = follow(True), follow(False)
    assert np.all(warm.success)
    close(warm.x[-1], np.sin(0.3 + np.arange(n)), 1e-7)
    assert warm.nfev.sum() <= cold.nfev.sum() / 3


def test_a_state_that_no_longer_fits_the_problem_gives_no_false_success():
    def loss(x, weights, centre):
        return jnp.sum(weights * (x - centre) ** 2)

    first = jqn.minimize(loss, np.zeros(2), (np.array([1, 1e14]), 1.0), keep_state=True)
    close(jqn.minimize(loss, first.x, (np.ones(2), 2.0), state=first.state).x, 2)


@pytest.mark.long
def test_a_batch_takes_a_state_for_each_run_or_one_for_all():
    starts = np.array([START, np.nan * START])
    first = jqn.minimize_batch(rosenbrock, starts, maxiter=20, keep_state=True)
    rest = jqn.minimize_batch(rosenbrock, np.array([first.x[0], START]), state=first.state)
    assert np.all(rest.success)
    assert rest.nit[1] == jqn.minimize(rosenbrock, START).nit
    one = jax.tree.map(lambda rows: rows[0], first.state)
    assert jqn.multistart(rosenbrock, first.x[:1], state=one).best.nit == rest.nit[0]
    assert len(jax.tree.leaves(rest)) == 7


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"method": "dfp"}, ValueError, "state is from the method LBFGS, not DFP"),
        ({"method": jqn.LBFGS(3)}, ValueError, "state is from a LBFGS with other settings"),
        ({"x0": np.ones(3)}, ValueError, "state is for 8 unknowns, but x0 has 3"),
        ({"state": np.ones(8)}, TypeError, "keep_state=True"),
        ({"hess_inv0": 1.0}, ValueError, "state and hess_inv0"),
    ],
)
def test_a_foreign_state_is_refused(change, error, words):
    state = jqn.minimize(rosenbrock, START, method="lbfgs", maxiter=1, keep_state=True).state
    with pytest.raises(error, match=words):
        jqn.minimize(
            **{"fun": rosenbrock, "x0": START, "method": "lbfgs", "state": state, **change}
        )


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "lm"])
def test_a_state_of_format_1_still_opens(method):
    """These files are frozen: if this fails, write a migration, and leave them as they are."""
    blank = jqn.minimize(VALLEYS, START, method=method, maxiter=0, keep_state=True).state
    restored = serialization.from_bytes(blank, (STORED / f"state-1-{method}.msgpack").read_bytes())
    for state in (restored, pickle.loads((STORED / f"state-1-{method}.pkl").read_bytes())):
        assert state.version == 1
        assert jqn.minimize(VALLEYS, state.x, method=method, state=state).success
    with pytest.raises(ValueError, match="format version 2"):
        jqn.minimize(VALLEYS, START, method=method, state=restored._replace(version=2))
