"""What a later JAX may change."""

import re

import pytest
from support import ROOT, new_process


def test_its_less_stable_names_are_in_one_module():
    unstable = r"jax\.(core|extend|interpreters|experimental|custom_batching|custom_derivatives)"
    users = [
        path.name for path in ROOT.glob("jqn/**/*.py") if re.search(unstable, path.read_text())
    ]
    assert users == ["unstable.py"]


@pytest.mark.long
def test_with_the_defaults_that_jax_has_announced():
    code = """
        def solve(a):
            return jqn.minimize(lambda x: jnp.sum(jax.nn.softplus(x) - a * x), np.ones(2)).x[0]

        fit = jqn.curve_fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1.0, 3.5, 4.5, 7.0])
        print(f"{jax.grad(solve)(0.5):.2f} {fit.stderr[1]:.2f}")
    """
    # `jax_scan3` is off: with it, JAX 0.12.1's own `fori_loop` gives wrong results under `jit`.
    assert new_process(code, JAX_CUSTOM_JVP3="1") == "4.00 0.21\n"
