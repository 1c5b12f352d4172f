"""Fit each group of a real table at once, though the groups differ in size.

The table is the UCI wine data, which scikit-learn ships: 178 wines of three cultivars.
"""

import numpy as np
from jax import Array
from sklearn.datasets import load_wine

import jqn


def power_law(phenols: Array, at_two: Array, exponent: Array) -> Array:
    return at_two * (phenols / 2) ** exponent


def main() -> None:
    wine = load_wine()
    columns = dict(zip(wine.feature_names, wine.data.T, strict=True))
    groups = [wine.target == cultivar for cultivar in np.unique(wine.target)]
    phenols = [columns["total_phenols"][rows] for rows in groups]
    flavanoids = [columns["flavanoids"][rows] for rows in groups]

    fits = jqn.curve_fit(power_law, phenols, flavanoids, batched=True, x_batched=True)

    for k, rows in enumerate(groups):
        exponent, error = fits.params["exponent"][k], fits.errors["exponent"][k]
        print(
            f"Cultivar {k + 1}: {rows.sum()} wines, exponent {exponent:.2f} ± {error:.2f}, "
            f"R² {fits.rsquared[k]:.2f}"
        )


if __name__ == "__main__":
    main()
