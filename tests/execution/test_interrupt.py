"""Ctrl-C during a lone solve."""

import os
import signal
import subprocess
import sys
import time

import pytest
from support import ROOT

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
