"""Run generated programs in child processes, and report each that aborts, hangs or disagrees.

Usage: python -m programs.runner FIRST_SEED COUNT, with `tests` on the path.
"""

import concurrent.futures
import faulthandler
import functools
import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

from programs.generator import WAYS, draw, draw_problem

SECONDS_EACH = 240
# Starting JAX takes longer than most programs do.
PROGRAMS_EACH = 40


def check(seed):
    """In the child: the program under JAX's default flags, against XLA alone."""
    program = draw(seed)
    jax.config.update("jax_enable_x64", program.x64)
    os.environ["JQN_NATIVE"] = "1"
    found = float(program())
    # `compat` stops at its gtol, and a solve around a solve at the inner one's noise.
    rough = program.dtype == "float32" or program.entry == "compat" or "solve" in program.wrappers
    tolerance = 2e-3 if rough else 1e-6
    expected = _reference(seed - seed % WAYS)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


@functools.cache
def _reference(seed):
    os.environ["JQN_NATIVE"] = "0"
    lowered = jax.jit(draw_problem(seed)).lower()
    # It need not be quick, only quick to compile. Not every XLA has both options.
    plain = {"xla_backend_optimization_level": 0}
    try:
        compiled = lowered.compile(plain | {"xla_cpu_use_fusion_emitters": False})
    except RuntimeError:
        compiled = lowered.compile(plain)
    return float(compiled())


def run_children(seeds):
    """What went wrong, by seed. After a failure a new child goes on with the rest."""
    seeds, failures = list(seeds), {}
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_", "JQN_"))}
    tests = Path(__file__).parents[1]
    plain |= {
        "PYTHONPATH": os.pathsep.join([str(tests), str(tests.parent)]),
        "JAX_PLATFORMS": "cpu",
    }
    while seeds:
        command = [sys.executable, "-m", "programs.runner", "--child", *map(str, seeds)]
        done = subprocess.run(command, env=plain, capture_output=True, text=True)
        seeds = seeds[done.stdout.count("passed") :]
        if seeds:
            failures[seeds.pop(0)] = f"exit code {done.returncode}\n{done.stderr[-3000:]}"
    return failures


def main(first, count):
    starts = range(first, first + count, PROGRAMS_EACH)
    parts = [range(k, min(k + PROGRAMS_EACH, first + count)) for k in starts]
    failed = 0
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as threads:
        for part, failures in zip(parts, threads.map(run_children, parts), strict=True):
            for seed, report in failures.items():
                print(f"seed {seed}: {report}")
            failed += len(failures)
            print(f"{part.stop - first - failed} passed, {failed} failed", flush=True)
    return failed


def _child(seeds):
    jax.config.update("jax_num_cpu_devices", 2)
    gc.set_threshold(100_000)  # Tracing makes many objects, and few cycles.
    for seed in seeds:
        faulthandler.dump_traceback_later(SECONDS_EACH, exit=True)
        check(seed)
        print("passed", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "--child":
        _child(map(int, sys.argv[2:]))
    else:
        sys.exit(main(*map(int, sys.argv[1:])) > 0)
