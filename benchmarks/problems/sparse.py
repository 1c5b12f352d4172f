"""Regressions with an L1 penalty: on two tables that scikit-learn ships, and on simulated data."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets, linear_model


class Regression(NamedTuple):
    """The lasso; or if `y` is ±1, logistic regression. Neither has an intercept."""

    name: str
    X: Any
    y: Any
    logistic: bool
    weight: float

    @property
    def start(self) -> np.ndarray:
        return np.zeros(self.X.shape[1], self.X.dtype)

    def loss(self, w: Array) -> Array:
        if self.logistic:
            return jnp.mean(jnp.logaddexp(0, -self.y * (self.X @ w)))
        return jnp.mean((self.X @ w - self.y) ** 2) / 2

    def value(self, w: Any) -> float:
        return float(self.loss(w) + self.weight * np.sum(np.abs(w)))

    def by_scikit_learn(self, tol: float) -> np.ndarray:
        common = {"fit_intercept": False, "tol": tol, "max_iter": 10**5, "random_state": 0}
        model = linear_model.Lasso(self.weight, **common)
        if self.logistic:
            C = 1 / (self.weight * len(self.y))
            model = linear_model.LogisticRegression(C=C, l1_ratio=1, solver="liblinear", **common)
        return np.ravel(model.fit(self.X, self.y).coef_)


def problems() -> list[Regression]:
    def standard(X: np.ndarray) -> np.ndarray:
        return (X - X.mean(axis=0)) / X.std(axis=0)

    rng = np.random.default_rng(0)
    diabetes, progress = datasets.load_diabetes(return_X_y=True)
    cells, benign = datasets.load_breast_cancer(return_X_y=True)
    # Neighbouring columns have a correlation of ½, and 30 of them matter.
    noise = rng.normal(size=(500, 1001))
    X = standard(noise[:, 1:] + noise[:, :-1])
    y = X[:, rng.choice(1000, 30, replace=False)] @ rng.normal(size=30) + rng.normal(size=500)
    return [
        Regression("Lasso, diabetes, 10", standard(diabetes), standard(progress), False, 0.01),
        Regression("Logistic, breast cancer, 30", standard(cells), 2.0 * benign - 1, True, 0.01),
        Regression("Lasso, simulated, 1000", X, y, False, 0.1),
        Regression("Logistic, simulated, 1000", X, np.sign(y), True, 0.02),
    ]
