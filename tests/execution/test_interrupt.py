"""Ctrl-C during a solve."""

import functools
import os
import signal
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, assert_same, rosenbrock

import jqn
from jqn.execution.host import NestProgram

# The second solve would take many minutes, and the third would wait for it if it went on.
PROGRAM = """
import signal
import jax.numpy as jnp
import jqn

def valleys(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

def solve(maxiter):
    x0 = jnp.zeros(300_000)
    return jqn.minimize(valleys, x0, method="lbfgs", maxiter=maxiter, progress={progress})

signal.signal(signal.SIGINT, signal.default_int_handler)
solve(2).x.block_until_ready()
try:
    print("begun", flush=True)
    solve(30_000).x.block_until_ready()
except KeyboardInterrupt:
    print("then", solve(2).nit, flush=True)
"""


@pytest.mark.skipif(os.name != "posix", reason="it sends SIGINT")
@pytest.mark.parametrize("progress", [False, True])
@pytest.mark.long
def test_the_work_stops_and_the_next_call_runs(progress):
    command = [sys.executable, "-c", PROGRAM.format(progress=progress)]
    child = subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    try:
        assert child.stdout.readline() == "begun\n"
        time.sleep(1)
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=60)[0] == "then 2\n"
    finally:
        child.kill()


@pytest.mark.parametrize(
    "fun", [lambda x: rosenbrock(x) + jnp.sort(x)[0], rosenbrock], ids=["in a pool", "in turn"]
)
def test_runs_under_way_can_be_cut_anywhere(fun, monkeypatch):
    """So an interrupted batch ends with its step, and not with its runs."""
    starts = np.random.default_rng(0).uniform(-2, 2, (20, 3))
    whole = jqn.minimize_batch(fun, starts, maxiter=10**6)
    steps, step = [], NestProgram.step

    def one_pass(program, arrays, state, order):
        steps.append(order)
        return step(program, arrays, state, order._replace(budget=1))

    monkeypatch.setattr(NestProgram, "step", one_pass)
    assert_same(jqn.minimize_batch(fun, starts, maxiter=10**6), whole)
    assert len(steps) > np.max(whole.nit) / 4


def test_a_quick_call_does_not_make_the_next_one_deaf(monkeypatch):
    """A step is bounded by its passes, however quick the runs of the last call were."""
    starts, solve = (
        np.zeros((4000, 2)),
        functools.partial(jqn.minimize_batch, rosenbrock, workers=1),
    )
    solve(starts, maxiter=0)
    tallies, step = [], NestProgram.step

    def noting(*inputs):
        state, tally = step(*inputs)
        tallies.append(tally)
        return state, tally

    monkeypatch.setattr(NestProgram, "step", noting)
    assert np.all(solve(starts).success)
    assert tallies[0].done < len(starts) / 2
