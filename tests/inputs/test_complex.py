"""Complex unknowns, against closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import METHODS, close, mostly_long

import jqn

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(9, 3, 2)) @ [1, 1j], RNG.normal(size=(9, 2)) @ [1, 1j]
SOLUTION, ZEROS = np.linalg.lstsq(A, B)[0], np.zeros(3, complex)


def misfit(z, b=B):
    return jnp.sum(jnp.abs(A @ z - b) ** 2)


@pytest.mark.parametrize("method", mostly_long([*METHODS, "lm"]))
@pytest.mark.sampled(9)
def test_complex_least_squares(method):
    run = jqn.minimize(jqn.SumOfSquares(lambda z: A @ z - B), ZEROS, method=method)
    assert run.success
    close(run.x, SOLUTION, 1e-7)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.long
def test_gradients_follow_jax_grad(given):
    fun = jax.value_and_grad(misfit) if given else misfit
    seen = []
    run = jqn.minimize(fun, ZEROS, value_and_grad=given, maxiter=2, history=3, callback=seen.append)
    close([run.jac, seen[-1].jac], [jax.grad(misfit)(run.x)] * 2)
    close(run.history.x[2], run.x)
    assert "j" in str(run)
    assert run.fun < misfit(ZEROS)


def test_mixed_leaves_keep_their_dtypes_and_real_ones_take_bounds():
    x0 = {"r": np.float32(0), "z": np.zeros(2, np.complex64)}
    run = jqn.minimize(
        lambda p: (p["r"] - 2) ** 2 + jnp.sum(jnp.abs(p["z"] - 1j * p["r"]) ** 2),
        x0,
        bounds=jqn.Bounds(upper={"r": 1, "z": None}),
    )
    chex.assert_trees_all_equal_dtypes(run.x, run.jac, x0)
    close(run.x["z"], 1j, 1e-5)
    with pytest.raises(TypeError, match="bounds limit a complex unknown"):
        jqn.minimize(misfit, ZEROS, bounds=jqn.Bounds(0, 1))


def test_derivatives_of_a_batch():
    def total(solve):
        return jax.jit(jax.grad(lambda b: jnp.sum(jnp.sin(solve(b))).imag))(B)

    ours = total(lambda b: jqn.minimize_batch(misfit, np.array([ZEROS, ZEROS + 1]), b).x[1])
    close(ours, total(lambda b: np.linalg.pinv(A) @ b), 1e-7)


def test_multistart_tells_the_roots_of_unity_apart():
    found = jqn.multistart(
        lambda z: jnp.sum(jnp.square(jnp.abs(z**3 - 1))),
        np.exp(0.1j + 2j * np.pi * np.arange(12) / 12),
    )
    close(np.sort(np.angle(found.minima.x)), [-2 * np.pi / 3, 0, 2 * np.pi / 3], 1e-6)


@pytest.mark.long
def test_optax_and_compat():
    optimizer, z = jqn.as_optax("lbfgs"), jnp.asarray(ZEROS)
    state = optimizer.init(z)
    for _ in range(40):
        value, grad = optax.value_and_grad_from_state(misfit)(z, state=state)
        move, state = optimizer.update(
            grad.conj(), state, z, value=value, grad=grad, value_fn=misfit
        )
        z = optax.apply_updates(z, move)
    close(z, SOLUTION, 1e-7)
    close(
        jqn.compat.minimize(misfit, ZEROS, method="l-bfgs-experimental-do-not-rely-on-this").x,
        SOLUTION,
        1e-4,
    )
