"""What is compiled for each platform. None of it needs a GPU."""

import os
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jqn.solver.pool import choose_width
from support import METHODS, close, rosenbrock

import jqn
from jqn.derivatives.hessian import MAX_DIRECT_SIZE
from jqn.solver import kernel

TAG = "xla_cpu_small_call"
# Undoes the flag that conftest.py may have set.
EMITTERS = "xla_cpu_use_fusion_emitters"
AS_FOR_USERS = {EMITTERS: True} if EMITTERS in os.environ.get("XLA_FLAGS", "") else {}


@pytest.fixture
def single_kernels():
    if not kernel.fits_one_kernel(jnp.sin, 1.0):
        pytest.skip("single kernels are off, or not tested with this jaxlib")


def assert_fit_for_accelerators(fun, *inputs):
    for platform in ("cuda", "tpu"):
        text = jax.export.export(jax.jit(fun), platforms=[platform])(*inputs).mlir_module()
        # Source locations name test functions, and are no part of the program.
        text = "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
        assert "callback" not in text
        assert TAG not in text
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_lowers_for_cuda_and_tpu(method):
    def solve(x0s):
        one = jqn.minimize(rosenbrock, x0s[0], method=method, history=2)
        return one.x, jqn.minimize_batch(rosenbrock, x0s, method=method, bounds=jqn.Bounds(-2, 2)).x

    assert_fit_for_accelerators(solve, np.zeros((4, 3), np.float32))


@pytest.mark.parametrize("n", [3, MAX_DIRECT_SIZE + 1])
def test_derivatives_lower_too(n):
    def first(a):
        return jqn.minimize(lambda x: rosenbrock(x - a), jnp.zeros(n, a.dtype)).x[0]

    assert_fit_for_accelerators(jax.vmap(jax.grad(first)), np.zeros(2, np.float32))


def test_a_gpu_gets_a_wide_pool_within_its_memory():
    assert choose_width(10**6, 1000, "gpu") >= 100 * choose_width(10**6, 1000, "cpu")
    assert choose_width(10**6, 10**8, "gpu") * 10**8 <= 2**30
    assert choose_width(3, 1000, "gpu") == choose_width(3, 1000, "cpu") == 3


def specials(x):
    u = jnp.tanh(x) / 2
    functions = (
        jnp.arccos,
        jnp.arcsin,
        jnp.arcsinh,
        jnp.arctan,
        jnp.arctanh,
        jnp.cos,
        jnp.cosh,
        jnp.exp2,
        jnp.expm1,
        jnp.log1p,
        jnp.sinh,
        jnp.tan,
        lax.erf,
        lax.erfc,
        jax.nn.sigmoid,
        jax.nn.softplus,
    )
    positives = (
        jnp.arccosh,
        jnp.cbrt,
        jnp.log,
        lax.rsqrt,
        jnp.sqrt,
        lax.lgamma,
        lambda v: v**v,
        lambda v: jnp.arctan2(v, 2 * v + 1),
    )
    return sum(jnp.sum(f(u)) for f in functions) + sum(jnp.sum(f(2 + u)) for f in positives)


def selections(x):
    steps = jnp.floor(x) + jnp.ceil(x) + jnp.round(x) + lax.rem(x, jnp.full_like(x, 9))
    flat = 0 * lax.stop_gradient(steps.sum()) + lax.clamp(x[0] - 9, x[1], x[0] + 9)
    return (
        flat
        + x[jnp.argmax(x)]
        - x[jnp.argmin(x)]
        + jnp.prod(jnp.cos(x[::-1]))
        + jax.nn.logsumexp(jnp.outer(x, x).T)
    )


def loops(x):
    total = lax.scan(lambda carry, v: (jnp.sin(carry + v), None), x[0], x)[0]
    return lax.cond(total > 9, jnp.exp, jnp.cos, total)


def data(shape, x):
    return jnp.asarray(np.cos(np.arange(np.prod(shape))).reshape(shape), x.dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("term", "joins"),
    [
        (specials, True),
        (selections, True),
        (loops, True),
        (lambda x: jnp.mean(jnp.tanh(data((2000, 4), x) @ x)), True),
        (lambda x: jnp.mean(jnp.cos(x[0] * data((kernel.MAX_REDUCED,), x))), True),
        (lambda x: jnp.mean(jnp.cos(x[0] * data((kernel.MAX_REDUCED + 1,), x))), False),
        (lambda x: jnp.mean(jnp.tanh(data((64, 2), x) @ x.reshape(2, 2))), False),
        (lambda x: jnp.sum(jnp.sin(jnp.sort(x) * jnp.arange(4))), False),
        (lambda x: jnp.linalg.slogdet(jnp.eye(4, dtype=x.dtype) + jnp.outer(x, x))[1], False),
    ],
)
@pytest.mark.usefixtures("single_kernels")
def test_one_kernel_takes_what_it_can_compile_and_gets_it_right(term, joins, dtype):
    def fun(x):
        return 20 * jnp.sum((x - jnp.arange(4, dtype=x.dtype)) ** 2) + term(x)

    x0 = np.array([0.1, 0.9, 2.2, 2.7], dtype)
    assert kernel.fits_one_kernel(jax.value_and_grad(fun), x0) == joins
    compiled = jax.jit(lambda x: jqn.minimize(fun, x)).lower(x0).compile(AS_FOR_USERS)
    assert TAG in compiled.as_text()
    run = compiled(x0)
    value, grad = jax.jit(jax.value_and_grad(fun))(run.x)
    assert run.success
    close(run.fun, value, 1e-5)
    close(grad, 0, 1e-3)


@pytest.mark.parametrize(
    ("n", "method"),
    [(64, "bfgs"), (181, "ssbroyden"), (182, "bfgs"), (3276, "lbfgs"), (4096, jqn.LBFGS(2))],
)
def test_sizes_at_the_edges_of_one_kernel(n, method):
    target = np.linspace(-1, 1, n, dtype=np.float32)
    close(
        jqn.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), 0 * target, method=method).x,
        target,
        1e-5,
    )


def test_an_untested_jaxlib_takes_the_portable_path(monkeypatch):
    monkeypatch.setattr(kernel, "NEWEST_TESTED", (0, 1))
    assert TAG not in jax.jit(lambda x: jqn.minimize(lambda x: x**2, x)).lower(1.0).as_text()


@pytest.mark.parametrize("spread", [False, True])
@pytest.mark.usefixtures("single_kernels")
def test_a_small_batch_needs_no_pool_on_any_number_of_devices(spread):
    mesh = jax.make_mesh((2,), ("starts",)) if spread else None
    solve = jax.jit(lambda x0s: jqn.minimize_batch(rosenbrock, x0s, mesh=mesh).x)
    text = solve.lower(np.zeros((8, 2))).as_text()
    assert TAG in text
    # The pool stores its results by scatters.
    assert "stablehlo.scatter" not in text
