"""Train a model through a constrained solve, on simulated data.

A linear model scores five assets, and a layer picks the best portfolio for those scores: fully
invested, with no short sales, and of limited risk. The model sees only an expert's portfolios, and
learns the scores that explain them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jqn

VARIANCES = np.array([1.0, 1.5, 2.0, 3.0, 4.0])


def best_portfolio(scores: Array) -> Array:
    constraints = [
        jqn.Constraint(jnp.sum, lower=1, upper=1),
        jqn.Constraint(lambda w: VARIANCES @ w**2, upper=0.7),
    ]
    start, long_only = jnp.full(5, 0.2), jqn.Bounds(lower=0)
    return jqn.minimize(
        lambda w: w @ w - scores @ w, start, bounds=long_only, constraints=constraints
    ).x


def portfolios(weights: Array, features: Array) -> Array:
    return jax.vmap(best_portfolio)(features @ weights)


def main() -> None:
    rng = np.random.default_rng(0)
    features, truth = jnp.array(rng.normal(size=(128, 3))), jnp.array(rng.normal(0, 0.4, (3, 5)))
    expert = portfolios(truth, features)
    optimizer = optax.adam(0.05)

    def loss(weights: Array) -> Array:
        return jnp.mean((portfolios(weights, features) - expert) ** 2)

    @jax.jit
    def train(weights: Array, state: optax.OptState) -> tuple[Array, optax.OptState, Array]:
        value, grad = jax.value_and_grad(loss)(weights)
        updates, state = optimizer.update(grad, state)
        return weights + updates, state, value

    weights = jnp.zeros((3, 5))
    state = optimizer.init(weights)
    for step in range(151):
        weights, state, value = train(weights, state)
        if step % 50 == 0:
            print(f"step {step:3}: loss {value:.2e}")


if __name__ == "__main__":
    main()
