"""What is compiled for each platform. None of it needs a GPU."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, close, rosenbrock

import jqn
from jqn.derivatives.hessian import MAX_DIRECT_SIZE


def assert_fit_for_accelerators(fun, *inputs, platforms=("cuda", "tpu")):
    for platform in platforms:
        text = jax.export.export(jax.jit(fun), platforms=[platform])(*inputs).mlir_module()
        # Source locations name test functions, and are no part of the program.
        text = "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
        assert "callback" not in text
        assert "custom_call @jqn" not in text
        products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
        assert products
        assert all(product.count("HIGHEST") == 2 for product in products)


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


B = np.float32(np.vander(np.linspace(0, 1, 3000), 4))
STARTS, ROWS = np.zeros((5, 4), np.float32), np.ones((5, 3000), np.float32)


@jax.custom_vjp
def by_a_reverse_rule(w):
    return B @ w


@jax.custom_jvp
def by_a_forward_rule(w):
    return jnp.exp(B @ w)


by_a_reverse_rule.defvjp(lambda w: (B @ w, None), lambda _, g: (g @ B,))
by_a_forward_rule.defjvp(lambda w, dw: (y := by_a_forward_rule(*w), y * (B @ dw[0])))


def misfit(w, y, model=lambda w: B @ w):
    return jnp.sum((model(w) - y) ** 2)


def solved(fun=misfit, **options):
    return jax.vmap(lambda x0, y: jqn.minimize(fun, x0, y, **options).x)


def slopes(solve):
    return jax.grad(lambda x0s, ys: jnp.sum(solve(x0s, ys)), 1)


def fitted(x0s, ys):
    fit = jqn.curve_fit(lambda _, *w: B @ jnp.stack(w), B, ys, x0s[0], batched=True, intervals=0.9)
    return fit.cov, fit.intervals, fit.propagate(lambda p: B @ jnp.stack(list(p.values())))


CALLS = {
    "jitted": solved(jax.jit(misfit)),
    "convolution": solved(lambda w, y: jnp.sum(jnp.convolve(y, w) ** 2)),
    "reverse rule": slopes(solved(lambda w, y: misfit(w, y, by_a_reverse_rule))),
    "forward rule": slopes(solved(lambda w, y: misfit(w, y, by_a_forward_rule))),
    "unrolled": slopes(solved(diff="unroll", maxiter=4)),
    "constraint": slopes(solved(constraints=jqn.Constraint(lambda w, _: B[:2] @ w, upper=1))),
    "fit": fitted,
    "classify": jax.vmap(lambda x, y: jqn.classify(misfit, x, y).eigenvalues),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.sampled(3)
def test_a_users_products_have_full_precision(name):
    assert_fit_for_accelerators(CALLS[name], STARTS, ROWS, platforms=["cuda"])


def lowered_for(platform, fun, *inputs):
    return jax.jit(fun).trace(*inputs).lower(lowering_platforms=(platform,)).as_text()


def test_a_precision_that_the_user_chose_stays():
    def rough(w, y):
        return misfit(w, y, lambda w: jnp.matmul(B, w, precision="high"))

    assert "[HIGH, HIGH]" in lowered_for("cuda", solved(rough), STARTS, ROWS)
    with jax.default_matmul_precision("high"):
        assert "[HIGH, HIGH]" in lowered_for("cuda", solved(), STARTS, ROWS)


def test_a_cpu_is_not_asked_for_precision_in_a_users_large_product(monkeypatch):
    monkeypatch.setenv("JQN_NATIVE", "0")
    text = lowered_for("cpu", lambda x0: jqn.minimize(misfit, x0, ROWS[0]).x, STARTS[0])
    products = re.findall(r"dot_general.*3000x4xf32.*", text)
    assert products
    assert not any("HIGHEST" in product for product in products)


@pytest.mark.usefixtures("either_path", "as_users_do")
def test_a_setting_for_products_reaches_no_sum():
    data = np.float32(1000 + np.random.default_rng(0).normal(size=100))
    with jax.default_matmul_precision("BF16_BF16_F32"):
        run = jqn.minimize(lambda x: jnp.sum((x - data) ** 2), np.zeros(100), maxiter=0)
    close(run.fun / np.sum(np.float64(data) ** 2), 1, 1e-6)


def test_the_platform_of_a_program_decides_how_it_factors(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    errors = jax.vmap(lambda x, y: jqn.covariance(lambda w: misfit(w**2, y), x))
    stacked = r"custom_call @\w*(?:potrf|syevd|getrf).*\(tensor<5x4x4"
    assert re.search(stacked, lowered_for("cuda", errors, STARTS, ROWS))
    assert not re.search(stacked, lowered_for("cpu", errors, STARTS, ROWS))
