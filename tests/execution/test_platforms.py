"""What is compiled for each platform. None of it needs a GPU."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, rosenbrock

import jqn
from jqn.derivatives.hessian import MAX_DIRECT_SIZE


def assert_fit_for_accelerators(fun, *inputs):
    for platform in ("cuda", "tpu"):
        text = jax.export.export(jax.jit(fun), platforms=[platform])(*inputs).mlir_module()
        # Source locations name test functions, and are no part of the program.
        text = "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
        assert "callback" not in text
        assert "custom_call @jqn" not in text
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.parametrize("method", [*METHODS, "lm"])
def test_each_method_lowers_for_cuda_and_tpu(method):
    fun = jqn.SumOfSquares(lambda x: x**2 - x[::-1])

    def solve(x0s):
        one = jqn.minimize(fun, x0s[0], method=method, history=2)
        return one.x, jqn.minimize_batch(fun, x0s, method=method, bounds=jqn.Bounds(-2, 2)).x

    assert_fit_for_accelerators(solve, np.zeros((4, 3), np.float32))


@pytest.mark.parametrize("method", ["bfgs", "lm"])
def test_only_accelerators_are_asked_for_full_precision_in_a_matrix_times_a_vector(
    method, monkeypatch
):
    monkeypatch.setenv("JQN_NATIVE", "0")

    def solve(x0):
        return jqn.minimize(jqn.SumOfSquares(lambda x: x**2 - x[::-1]), x0, method=method).x

    x0 = np.zeros(20, np.float32)
    assert_fit_for_accelerators(solve, x0)
    products = re.findall(r"dot_general.*-> tensor<20xf32>", jax.jit(solve).lower(x0).as_text())
    assert products
    assert not any("HIGHEST" in product for product in products)


@pytest.mark.parametrize("n", [3, MAX_DIRECT_SIZE + 1])
def test_derivatives_lower_too(n):
    def first(a):
        return jqn.minimize(lambda x: rosenbrock(x - a), jnp.zeros(n, a.dtype)).x[0]

    assert_fit_for_accelerators(jax.vmap(jax.grad(first)), np.zeros(2, np.float32))
