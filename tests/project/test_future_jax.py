"""A JAX that has lost some of its less stable names."""

import re

import pytest
from support import ROOT, new_process, python

GONE = {
    "names that are marked for removal": """
        del jax.experimental.xla_metadata.set_xla_metadata, jax.extend.core.ClosedJaxpr
        del jax.interpreters.batching.primitive_batchers
    """,
    "primitives and dead code": """
        del jax.interpreters.batching.fancy_primitive_batchers
        del jax.interpreters.partial_eval.dce_jaxpr, jax.extend.core.Literal
    """,
}


@pytest.mark.parametrize("gone", GONE.values(), ids=GONE)
@pytest.mark.long
def test_jqn_takes_the_portable_path(gone):
    code = f"""if True:
        import jax, jax.numpy as jnp, jax.experimental.xla_metadata, jax.extend.core
        {gone}
        import jqn

        def solve(a):
            I = jnp.eye(1)
            return jqn.minimize(lambda x: jnp.linalg.solve(I, I * jnp.exp(x))[0, 0] - a * x, 0).x

        print(f"{{jax.vmap(jax.grad(solve))(jnp.array([2.0]))[0]:.3f}}")
    """
    assert python("-c", code) == "0.500\n"


def test_those_names_are_in_one_module():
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
