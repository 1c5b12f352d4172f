"""Ctrl-C during a solve."""

import os
import signal
import subprocess
import sys
import time

import pytest
from support import ROOT

# The second solve would take hours, and the process could not end if it went on.
PROGRAM = """
import signal
import jax, jax.numpy as jnp, numpy as np
import jqn

def valleys(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

def sorting(x):
    return valleys(x) + 0 * jnp.sort(x)[0]

t = np.linspace(0, 1, 8)

def slow_line(t, a, b, work, when=True):
    a_, work = jax.lax.stop_gradient((a, work * when))
    spin = jax.lax.while_loop(lambda c: c[0] < work, lambda c: (c[0] + 1, jnp.cos(c[1])), (0, a_))
    return a + b * t + 0 * spin[1]

def fit(work, far, **options):
    # With `far`, only a profile meets slow evaluations: the fit stays at its exact start.
    def model(x, a, b):
        return slow_line(x[0], a, b, x[1, 0], not far or abs(a - 1) > 0.01)

    y, x = np.tile(1 + t, (4000, 1)), np.stack([t, 0 * t + work])
    return jqn.curve_fit(
        model, x, y + (not far), [1, 1], sigma=0.1, absolute_sigma=True, batched=True, **options
    )

def solve(k):
    return {call}

signal.signal(signal.SIGINT, signal.default_int_handler)
solve(2)
try:
    print("begun", flush=True)
    jax.block_until_ready(solve(10**6))
except KeyboardInterrupt:
    print("then", np.shape(solve(2).x)[-1], flush=True)
"""

LONG = "jqn.minimize(valleys, jnp.zeros(300_000), method='lbfgs', maxiter=k"
CALLS = {
    "native": ("fit(k, False)", 2),
    "in chunks": (
        "jqn.minimize_batch(sorting, jnp.zeros((6000, 999)), method='lbfgs', maxiter=k)",
        999,
    ),
    "a long lone run": (LONG + ")", 300_000),
    "with a bar": (LONG + ", progress=True)", 300_000),
    "intervals": ("fit(k, True, intervals=0.9)", 2),
    "shared": ("fit(k, False, shared='b')", 2),
}


@pytest.mark.skipif(os.name != "posix", reason="it sends SIGINT")
@pytest.mark.parametrize(("call", "unknowns"), CALLS.values(), ids=CALLS)
@pytest.mark.sampled(6)
def test_the_work_stops_and_the_next_call_runs(call, unknowns):
    command = [sys.executable, "-c", PROGRAM.format(call=call)]
    child = subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    try:
        assert child.stdout.readline() == "begun\n"
        time.sleep(1)
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=60)[0] == f"then {unknowns}\n"
    finally:
        child.kill()
