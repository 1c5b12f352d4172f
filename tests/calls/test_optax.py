"""`as_optax`, and real models."""

import functools

import chex
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from support import QUASI_NEWTON, STORED, bowl, close, mostly_long, rosenbrock

import jqn

START = np.array([-1.2, 1.0])


@functools.partial(jax.jit, static_argnames=("optimizer", "fun", "steps", "from_state"))
def train(optimizer, fun, params, steps, state=None, from_state=True, **extra):
    """The last parameters and state, and the parameters after each step."""

    def step(carry, _):
        params, state = carry
        if from_state:
            value, grad = optax.value_and_grad_from_state(fun)(params, state=state, **extra)
        else:
            value, grad = jax.value_and_grad(fun)(params, **extra)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=fun, **extra
        )
        params = optax.apply_updates(params, updates)
        return (params, state), params

    state = optimizer.init(params) if state is None else state
    (params, state), path = jax.lax.scan(step, (params, state), length=steps)
    return params, state, path


@pytest.mark.parametrize("method", mostly_long(QUASI_NEWTON))
@pytest.mark.sampled(5)
def test_it_takes_the_steps_of_minimize_and_then_stays_put(method):
    params, state, path = train(jqn.as_optax(method), rosenbrock, START, 100)
    close(path[:10], jqn.minimize(rosenbrock, START, method=method, history=11).history.x[1:])
    close(params, 1)
    assert state.status == jqn.Status.CONVERGED
    np.testing.assert_array_equal(path[70], params)


def test_float32_with_recomputed_gradients_and_another_search():
    params, state, path = train(
        jqn.as_optax("bfgs", "armijo"), rosenbrock, np.float32(START), 100, from_state=False
    )
    close(params, 1, 1e-4)
    np.testing.assert_array_equal(path[80], params)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(state)} == {"float32", "int32"}


def shifted(params, shift):
    return bowl(jnp.stack([params["u"], params["v"]]) - shift)


@pytest.mark.long
def test_extra_arguments_mixed_dtypes_and_a_problem_that_changes():
    optimizer, params = (
        optax.chain(jqn.as_optax("lbfgs"), optax.identity()),
        {"u": np.float32(0), "v": np.float64(0)},
    )
    assert optax.tree.get(optimizer.init(params), "value") == np.inf
    params, state, _ = train(optimizer, shifted, params, 30, shift=1.0)
    chex.assert_trees_all_close(params, {"u": 4.0, "v": 0.0}, atol=1e-5)
    params, _, _ = train(optimizer, shifted, params, 30, state, from_state=False, shift=2.0)
    chex.assert_trees_all_close(params, {"u": 5.0, "v": 1.0}, atol=1e-5)
    assert (params["u"].dtype, params["v"].dtype) == (np.float32, np.float64)


@pytest.mark.long
def test_outside_jit_with_a_keyword_for_another_link():
    optimizer, params = jqn.as_optax(), [0.0, 0.0]
    state = optimizer.init(params)
    for _ in range(10):
        value, grad = jax.value_and_grad(bowl)(params)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=bowl, other=1
        )
        params = optax.apply_updates(params, updates)
    close(params, [3, -1])
    with pytest.raises(TypeError, match="needs value_fn"):
        optimizer.update(grad, state, params, value=value, grad=grad)


@pytest.mark.parametrize("x0", [[1, 1], [-1.2, 1], [np.nan, 0]], ids=["minimum", "floor", "NaN"])
@pytest.mark.long
def test_optaxs_usual_loop_ends(x0):
    def loss(x):
        return rosenbrock(x) + 1e-3 * jnp.sin(x[0] * x[1]) * (x0[0] != 1)

    def step(carry):
        x, state, updates = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return x + move, state, updates + 1

    def goes_on(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        # The last test keeps a failure from hanging.
        return ((count == 0) | ((count < 200) & ~(jnp.linalg.norm(grad) < 1e-9))) & (carry[2] < 999)

    optimizer, x = jqn.as_optax(), np.float32(x0)
    _, state, updates = jax.lax.while_loop(goes_on, step, (x, optimizer.init(x), 0))
    assert state.count == updates <= 200


def test_frozen_parameters_stay_frozen():
    def loss(p):
        return (p["a"] - p["b"]) ** 2 + (p["b"] - 5) ** 2

    optimizer = optax.chain(
        optax.masked(optax.set_to_zero(), {"a": False, "b": True}), jqn.as_optax()
    )
    params, _, path = train(optimizer, loss, {"a": np.float64(0), "b": np.float64(1)}, 9)
    close(params["a"], 1)
    assert np.all(path["b"] == 1)


def test_lm_takes_a_sum_of_squares():
    close(train(jqn.as_optax("lm"), jqn.SumOfSquares(lambda x: x**2 - 4), START, 20)[0], [-2, 2])


@pytest.mark.long
def test_under_vmap():
    optimizer = jqn.as_optax()

    def path(x0):
        return train(optimizer, rosenbrock, x0, 12)[2]

    starts = np.array([START, [0.5, 2.0], [1.0, 1.0]])
    close(jax.vmap(path)(starts), [path(x0) for x0 in starts])


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_a_checkpoint_round_trip(method):
    optimizer = jqn.as_optax(method)
    params, state, _ = train(optimizer, rosenbrock, START, 5, optimizer.init(START))
    restored = serialization.from_bytes(optimizer.init(START), serialization.to_bytes(state))
    chex.assert_trees_all_equal(
        *(train(optimizer, rosenbrock, params, 5, saved) for saved in (state, restored))
    )


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_a_checkpoint_of_format_1_still_opens(method):
    """These files are frozen: if this fails, write a migration, and leave them as they are."""
    optimizer = jqn.as_optax(method)
    stored = (STORED / f"optax-1-{method}.msgpack").read_bytes()
    params, state = serialization.from_bytes((START, optimizer.init(START)), stored)
    assert (state.version, state.count) == (1, 5)
    close(state.value, rosenbrock(params))
    close(train(optimizer, rosenbrock, params, 60, state)[0], 1)


INPUTS = np.linspace(-1, 1, 32, dtype=np.float32)[:, None]
TARGETS = np.sin(3 * INPUTS)


def test_a_flax_nnx_model(nnx):
    rngs = nnx.Rngs(0)
    graph, weights = nnx.split(
        nnx.Sequential(nnx.Linear(1, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 1, rngs=rngs))
    )

    def loss(weights):
        return jnp.mean((nnx.merge(graph, weights)(INPUTS) - TARGETS) ** 2)

    trained = jqn.minimize(loss, weights, maxiter=200).x
    chex.assert_trees_all_equal_shapes_and_dtypes(trained, weights)
    assert loss(trained) < 1e-4
    assert loss(train(jqn.as_optax("lbfgs"), loss, weights, 200)[0]) < 1e-3


def test_an_equinox_model_with_its_functions_in_place():
    model = equinox.nn.MLP(1, 1, 8, 1, activation=jnp.tanh, key=jax.random.key(0))

    def loss(model):
        return jnp.mean((jax.vmap(model)(INPUTS) - TARGETS) ** 2)

    trained = equinox.filter_jit(
        lambda model: jqn.minimize(loss, model, method="ssbroyden", maxiter=200).x
    )(model)
    assert trained.activation is jnp.tanh
    assert loss(trained) < 1e-5


def saddle(p):
    return (p[0] - 1) ** 2 + (p[1] ** 2 - 1) ** 2


def test_it_leaves_a_saddle():
    params, state, _ = train(jqn.as_optax(), saddle, np.zeros(2), 40)
    close(np.abs(params), 1)
    assert state.status == jqn.Status.CONVERGED


def test_a_saddle_in_an_unknown_that_may_be_frozen_is_no_success():
    optimizer = optax.chain(optax.scale(1.0), jqn.as_optax())
    params, state, _ = train(optimizer, saddle, np.zeros(2), 40)
    close(params, [1, 0])
    assert state[1].status == jqn.Status.LINE_SEARCH_FAILED


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.long
def test_half_precision(dtype):
    target = jnp.array([1, 2], dtype)
    params, *_ = train(jqn.as_optax(), lambda w: jnp.sum(jnp.cosh(w - target)), 0 * target, 30)
    assert params.dtype == dtype
    close(np.float32(params), [1, 2], 2e-2)
