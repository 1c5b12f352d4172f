"""Ctrl-C during a solve."""

import os
import signal
import subprocess
import sys
import time
import types

import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, assert_same, rosenbrock

import jqn
from jqn.execution.driver import Driver
from jqn.execution.host import NestProgram, SliceOutcome
from jqn.execution.plan import Kernel, Plan
from jqn.execution.pool import Grid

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
    """So an interrupted batch ends with its slice, and not with its runs."""
    starts = np.random.default_rng(0).uniform(-2, 2, (20, 3))
    whole = jqn.minimize_batch(fun, starts, maxiter=10**6)
    slices, run_slice = [], NestProgram.run_slice

    def one_pass(program, arrays, state, request):
        slices.append(request)
        return run_slice(program, arrays, state, request._replace(budget=1))

    monkeypatch.setattr(NestProgram, "run_slice", one_pass)
    assert_same(jqn.minimize_batch(fun, starts, maxiter=10**6), whole)
    assert len(slices) > np.max(whole.nit) / 4


def test_a_quick_call_does_not_make_the_next_one_deaf():
    """Each call begins with a short slice, and a slow one shortens the next."""
    requests, seconds_per_pass = [], [0.0]

    def run_slice(arrays, state, request):
        requests.append(request)
        passes = min(request.budget, 100)
        time.sleep(passes * seconds_per_pass[0])
        return request, SliceOutcome(len(requests) % 4 == 0, request.budget - passes)

    spec = types.SimpleNamespace(plan=Plan(Kernel.NONE, 1), grid=Grid.of(None, ()), capacity=1)
    driver = Driver(types.SimpleNamespace(spec=spec, run_slice=run_slice, results=lambda *_: 0))
    seconds_per_pass[0] = 1e-4
    driver([], progress=False)
    seconds_per_pass[0] = 1e-2
    driver([], progress=False)
    budgets = [request.budget for request in requests]
    assert budgets[0] == 1
    assert 1 < budgets[4] <= 101
    assert max(budgets[5:]) <= 11
