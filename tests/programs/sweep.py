"""Every differentiable public function of JAX, inside an objective, against SciPy.

`python -m programs.sweep` tries them all. A function is found by calling it on arrays of a few
shapes, so the sweep grows with JAX.
"""

import contextlib
import functools
import importlib
import sys
import warnings
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from support import forget_programs

import jqn

MODULES = [
    "jax.numpy",
    "jax.numpy.linalg",
    "jax.numpy.fft",
    "jax.nn",
    "jax.lax",
    "jax.lax.linalg",
    *(f"jax.scipy.{name}" for name in ("fft", "integrate", "linalg", "signal", "special")),
    *(f"jax.scipy.stats.{name}" for name in ("beta", "cauchy", "gamma", "logistic", "norm", "t")),
]
# These read or write files, or change settings.
NOT_MATHEMATICS = ("load", "save", "from", "set_", "get_", "print")
MATRIX = np.array([[0.8, 0.1, 0.2], [0.1, 0.6, 0.05], [0.2, 0.05, 0.7]])
VECTOR = np.array([0.2, 0.45, 0.8])
# From a vector and a matrix that depend on the unknowns.
ARGUMENTS = [
    lambda v, M: (v,),
    lambda v, M: (M,),
    lambda v, M: (v, v[::-1] + 0.07),
    lambda v, M: (M, v),
    lambda v, M: (M, M + 0.1),
    lambda v, M: (v + 0.1, v, v[::-1] ** 2),
    lambda v, M: (M, 2),
    lambda v, M: (v, (3, 1)),
    lambda v, M: ([v, v**2],),
    lambda v, M: ("ij,j->i", M, v),
]


def public_functions():
    for name in MODULES:
        for attribute, value in sorted(vars(importlib.import_module(name)).items()):
            wanted = callable(value) and not attribute.startswith(("_", *NOT_MATHEMATICS))
            if wanted and not isinstance(value, type):
                yield f"{name}.{attribute}"


def term_of(name):
    """A bounded, differentiable function of three unknowns that calls `name`, or None."""
    module, _, attribute = name.rpartition(".")
    function = getattr(importlib.import_module(module), attribute)
    for arguments in ARGUMENTS:

        def term(x, arguments=arguments, scale=1):
            shift = 0.02 * jnp.tanh(x)
            found = function(*arguments(VECTOR + shift, MATRIX + jnp.diag(shift)))
            leaves = (jnp.ravel(leaf) for leaf in jax.tree.leaves(found))
            parts = (jnp.sum(jnp.sin(v.real + v.imag + jnp.arange(v.size))) for v in leaves)
            return sum(parts) / scale

        with contextlib.suppress(Exception), warnings.catch_warnings(action="error"):
            value, grad = jax.jit(jax.value_and_grad(term))(np.array([0.1, 0.2, 0.3]))
            if np.isfinite(value) and np.all(np.isfinite(grad)) and np.any(grad != 0):
                # Scaled, so that the quadratic beside it leaves one minimum.
                return functools.partial(term, scale=max(1, 10 * np.max(np.abs(grad))))
    return None


def check(name, term, factorised, batched):
    centres = np.random.default_rng(zlib.crc32(name.encode())).uniform(0.1, 0.4, (2, 3))

    def fun(x, centre):
        beside = jnp.linalg.slogdet(MATRIX + jnp.diag(x**2))[1] / 10 if factorised else 0
        return jnp.sum((x - centre) ** 2) + term(x) + beside

    def solve(centre):
        return jqn.minimize(fun, np.full(3, 0.2), centre)

    runs = jax.vmap(solve)(centres) if batched else solve(centres[0])
    plain = jax.jit(jax.value_and_grad(fun))
    expected = scipy.optimize.minimize(plain, np.full(3, 0.2), centres[0], jac=True, tol=1e-9)
    assert np.all(runs.success), runs
    np.testing.assert_allclose(np.atleast_2d(runs.x)[0], expected.x, atol=1e-6)


def main(first=0, stride=1):
    """Each function goes two ways, which between them cover each choice both ways."""
    jax.config.update("jax_enable_x64", True)
    tried, failed = 0, 0
    for k, name in enumerate(list(public_functions())[first::stride]):
        if (term := term_of(name)) is None:
            continue
        tried += 1
        for factorised in (False, True):
            try:
                check(name, term, factorised, batched=factorised == (k % 2 == 0))
            except Exception as error:
                failed += 1
                print(f"{name}, factorised={factorised}: {error!r:.300}", flush=True)
        if tried % 10 == 0:
            forget_programs()
    print(f"{tried} functions, {failed} failures")
    return failed


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
