"""Ctrl-C during a solve."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from support import ROOT, rosenbrock

import jqn
from jqn.execution.chunks import ChunkProgram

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


def test_a_quick_call_does_not_make_the_next_one_deaf(monkeypatch):
    """The threads of an interrupted batch end with their chunks, so the first must be short."""
    disc, starts = jqn.Constraint(lambda x: x @ x, upper=1.0), np.zeros((4000, 2))
    jqn.minimize_batch(rosenbrock, starts, constraints=disc, maxiter=0)
    lengths, run_chunk = [], ChunkProgram.run_chunk

    def noting(program, arrays, first, length):
        lengths.append(length)
        return run_chunk(program, arrays, first, length)

    monkeypatch.setattr(ChunkProgram, "run_chunk", noting)
    monkeypatch.setattr(ChunkProgram, "seconds", property(lambda _: 1e-4, lambda *_: None))
    assert np.all(jqn.minimize_batch(rosenbrock, starts, constraints=disc).success)
    assert lengths[0] <= 50 < max(lengths)
