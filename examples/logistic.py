"""Logistic regression on the Wisconsin breast cancer data that scikit-learn bundles.

First a fit that matches scikit-learn's. Then the penalty is tuned by gradient descent through
the solver, all under one `jit`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

import jqn

Model = dict[str, Array]
Data = tuple[Array, Array]


def log_losses(model: Model, data: Data) -> Array:
    features, labels = data
    return jax.nn.softplus(-(2 * labels - 1) * (features @ model["weights"] + model["bias"]))


def objective(model: Model, penalty: Array, data: Data) -> Array:
    return jnp.sum(log_losses(model, data)) + penalty / 2 * jnp.sum(model["weights"] ** 2)


def fit(penalty: Array | float, data: Data) -> Model:
    start = {"weights": jnp.zeros(data[0].shape[1]), "bias": 0.0}
    return jqn.minimize(objective, start, args=(penalty, data)).x


@jax.jit
def tune(penalty: float, train: Data, held_out: Data) -> tuple[Array, Array]:
    """The penalty and the held-out loss at each step of gradient descent on its logarithm."""

    def held_out_loss(log_penalty: Array) -> Array:
        return jnp.mean(log_losses(fit(jnp.exp(log_penalty), train), held_out))

    def descend(log_penalty: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        loss, slope = jax.value_and_grad(held_out_loss)(log_penalty)
        return log_penalty - 20 * slope, (jnp.exp(log_penalty), loss)

    return jax.lax.scan(descend, jnp.log(penalty), length=31)[1]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    x_train, x_held, y_train, y_held = train_test_split(
        *load_breast_cancer(return_X_y=True), random_state=0
    )
    scaler = StandardScaler().fit(x_train)
    train, held_out = (scaler.transform(x_train), y_train), (scaler.transform(x_held), y_held)

    ours = fit(1.0, train)
    # Its default penalty is 1.
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(*train)
    gaps = np.append(ours["weights"] - theirs.coef_[0], ours["bias"] - theirs.intercept_)
    print(f"Largest difference from scikit-learn's coefficients: {np.abs(gaps).max():.1e}\n")

    print("step  penalty  held-out loss")
    penalties, losses = tune(100.0, train, held_out)
    for step in range(0, len(losses), 5):
        print(f"{step:4}{penalties[step]:9.3f}{losses[step]:15.5f}")


if __name__ == "__main__":
    main()
