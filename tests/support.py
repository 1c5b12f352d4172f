"""Problems and plain NumPy references that several test files share."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jqn.execution.cache import forget

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "stored"
CLASSIC = ["sr1", "dfp", "bfgs", "huang"]
QUASI_NEWTON = [*CLASSIC, "ssbfgs", "ssbroyden", "lbfgs"]
METHODS = [*QUASI_NEWTON, "newton", "steepest"]
SEARCHES = ["wolfe", "exact", "armijo", "goldstein"]


def mostly_long(methods):
    """As parameters, with the self-scaled methods left to `make test-long`."""
    alike = {"ssbfgs", "ssbroyden"}
    return [pytest.param(v, marks=[pytest.mark.long] * (v in alike)) for v in methods]


def forget_programs():
    jax.clear_caches()
    forget()


def close(actual, expected, tol=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol, equal_nan=False)


def one_of(functions):
    """`fun(x, k)` calls the k-th, so that many cases share one compilation."""
    return lambda x, k: lax.switch(k, list(functions), x)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(p):
    return (p[0] - 3) ** 2 + 5 * (p[1] + 1) ** 2


def quadratic(x, A, b):
    return x @ (A @ x) / 2 - b @ x


def positive_definite(rng, n, low=0.3, high=10):
    rotation, _ = np.linalg.qr(rng.normal(size=(n, n)))
    A = (rotation * np.geomspace(low, high, n)) @ rotation.T
    return (A + A.T) / 2


def reference_sr1(H, s, y):
    w = s - H @ y
    return H + np.outer(w, w) / (w @ y)


def reference_dfp(H, s, y):
    return H - H @ np.outer(y, y) @ H / (y @ H @ y) + np.outer(s, s) / (s @ y)


def reference_bfgs(H, s, y):
    V = np.eye(len(s)) - np.outer(y, s) / (s @ y)
    return V.T @ H @ V + np.outer(s, s) / (s @ y)


def reference_huang(H, s, y, phi=1.0, theta=0.5):
    """A blend of DFP and BFGS, each applied to φH."""
    return (1 - theta) * reference_dfp(phi * H, s, y) + theta * reference_bfgs(phi * H, s, y)


def new_process(code, **settings):
    """What `code` prints in a new interpreter, under JAX's default settings but for `settings`."""
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    plain["JAX_PLATFORMS"] = jax.config.jax_platforms
    header = "import jax, jax.numpy as jnp, numpy as np, jqn\n"
    return python("-c", header + textwrap.dedent(code), env=plain | settings)


def python(*arguments, **options):
    """What a new interpreter prints. It must succeed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=300,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def tilted(x, centre):
    return jnp.sum(jnp.cosh(x - centre)) + x[0] * x[1] / 4, {"sum": jnp.sum(x)}


def scattered(x, centre):
    """`tilted`, with an operation that leaves it to XLA."""
    return tilted(x + 0 * jnp.sort(x), centre)


TILTED_OPTIONS = {"has_aux": True, "history": 3, "gtol": 1e-5}


def assert_same(a, b):
    import chex  # Here, so that the tests for a GPU run without it.

    chex.assert_trees_all_close(a, b, rtol=1e-6, atol=1e-9)
