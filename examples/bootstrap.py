"""Bootstrap a regression 1,000 times in one call, on the diabetes data that scikit-learn bundles.

The table goes in whole and unscaled, with the columns that the model does not use.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_diabetes

import jqn

PREDICTORS = ("age", "bmi", "bp", "s5")
Table = dict[str, np.ndarray]


def load_table() -> Table:
    data = load_diabetes(scaled=False)
    return {**dict(zip(data.feature_names, data.data.T, strict=True)), "progression": data.target}


def poisson_loss(p: Array, table: Table, repeats: Array) -> Array:
    """Of a resample, in which each row of the table appears `repeats` times."""
    rate = p[0] + sum(p[k] * table[name] for k, name in enumerate(PREDICTORS, 1))
    return jnp.sum(repeats * (jnp.exp(rate) - table["progression"] * rate))


def bootstrap(table: Table, count: int = 1000) -> tuple[np.ndarray, jqn.Result]:
    rows = len(table["progression"])
    repeats = np.random.default_rng(0).multinomial(rows, np.full(rows, 1 / rows), count)
    starts = np.zeros((count, 1 + len(PREDICTORS)))
    return repeats, jqn.minimize_batch(poisson_loss, starts, (table, repeats), args_axes=(None, 0))


def main() -> None:
    _, fits = bootstrap(load_table())
    print(f"{fits.success.sum()} of {len(fits.x)} fits converged.\n")
    print("coefficient    median   95% interval")
    quantiles = np.percentile(fits.x[fits.success], [2.5, 50, 97.5], axis=0)
    for name, (low, middle, high) in zip(("intercept", *PREDICTORS), quantiles.T, strict=True):
        print(f"{name:11}{middle:10.4f}   {low:.4f} to {high:.4f}")


if __name__ == "__main__":
    main()
