"""Train a physics-informed network on `−u″ + u³ = q` over [−1, 1], whose solution is known.

Each optimizer gets the same number of evaluations: the argument, or 5,000.
"""

import itertools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jqn

Layers = list[tuple[Array, Array]]


def solution(x: Array) -> Array:
    return jnp.sin(jnp.pi * x) + 0.3 * jnp.sin(4 * jnp.pi * x)


def random_layers(width: int) -> Layers:
    shapes = itertools.pairwise((1, width, width, 1))
    return [
        (jax.random.normal(key, (rows, columns)) / rows**0.5, jnp.zeros(columns))
        for key, (rows, columns) in zip(jax.random.split(jax.random.key(0), 3), shapes, strict=True)
    ]


def network(layers: Layers, x: Array) -> Array:
    hidden = x[None]
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    # The first factor builds in u(±1) = 0.
    return (1 - x**2) * (hidden @ layers[-1][0] + layers[-1][1])[0]


def loss(layers: Layers) -> Array:
    def operator(u: Any, x: Array) -> Array:
        return -jax.grad(jax.grad(u))(x) + u(x) ** 3

    def residual(x: Array) -> Array:
        return operator(lambda x: network(layers, x), x) - operator(solution, x)

    return jnp.mean(jax.vmap(residual)(jnp.linspace(-1, 1, 128)) ** 2)


def relative_error(layers: Layers) -> float:
    x = jnp.linspace(-1, 1, 1001)
    error = jax.vmap(network, (None, 0))(layers, x) - solution(x)
    return float(jnp.linalg.norm(error) / jnp.linalg.norm(solution(x)))


def train_with_optax(layers: Layers, evaluations: int) -> tuple[Layers, Array]:
    optimizer, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry: Any) -> Any:
        layers, state, used = carry
        value, grad = evaluate(layers, state=state)
        move, state = optimizer.update(grad, state, layers, value=value, grad=grad, value_fn=loss)
        used += optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(layers, move), state, used

    start = layers, optimizer.init(layers), jnp.array(1)
    layers, _, used = jax.lax.while_loop(lambda carry: carry[2] < evaluations, step, start)
    return layers, used


def main(evaluations: int = 5000) -> None:
    jax.config.update("jax_enable_x64", True)
    layers = random_layers(16)
    trained = {"optax L-BFGS": train_with_optax(layers, evaluations)}
    for method in ("BFGS", "SSBFGS", "SSBroyden"):
        result = jqn.minimize(loss, layers, method=method, maxfev=evaluations)
        trained[method] = result.x, result.nfev
    baseline = relative_error(trained["optax L-BFGS"][0])
    print("optimizer     evaluations  relative error  times below optax")
    for name, (weights, used) in trained.items():
        error = relative_error(weights)
        print(f"{name:14}{used:11}{error:16.1e}{baseline / error:19.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
