"""Single CPU kernels, under the compiler flags that users have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from programs.terms import OFF_THE_LIST, ON_THE_LIST
from support import close, rosenbrock

import jqn
from jqn.common.programs import equations, trace
from jqn.cpu import kernel
from jqn.cpu.substitutes import substitute

TAG = "xla_cpu_small_call"
X = np.float32([0.1, 0.9, 2.2, 2.7])

pytestmark = pytest.mark.usefixtures("as_users_do")


def program_of(term):
    program, arrays = trace(jax.value_and_grad(term), X)
    return program.rewritten(substitute), arrays


@pytest.mark.parametrize("term", ON_THE_LIST)
@pytest.mark.usefixtures("single_kernels")
def test_one_kernel_gets_each_listed_operation_right(term):
    program, arrays = program_of(term)
    assert kernel.fits_one_kernel(program.jaxpr)
    compiled = jax.jit(lambda x: kernel.one_kernel(lambda: program(arrays, x))).lower(X).compile()
    assert TAG in compiled.as_text()
    for ours, plain in zip(compiled(X), jax.jit(jax.value_and_grad(term))(X), strict=True):
        close(ours, plain, 1e-4)


@pytest.mark.parametrize("term", OFF_THE_LIST)
def test_one_kernel_refuses_the_rest(term):
    assert not kernel.fits_one_kernel(program_of(term)[0].jaxpr)


@pytest.mark.usefixtures("single_kernels")
def test_the_generated_programs_use_every_listed_operation():
    used = {e.primitive.name for term in ON_THE_LIST for e in equations(program_of(term)[0].jaxpr)}
    # Which of these appear depends on the release of JAX.
    optional = {"empty", "empty2", "one_minus_square", "platform_index", "polynomial", "tile"}
    assert kernel.OPERATIONS - used <= optional


@pytest.mark.parametrize(
    ("n", "method"),
    [(64, "bfgs"), (181, "ssbroyden"), (182, "bfgs"), (3276, "lbfgs"), (4096, jqn.LBFGS(2))],
)
@pytest.mark.long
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
