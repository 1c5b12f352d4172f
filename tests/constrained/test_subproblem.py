"""The quadratic subproblem, against its optimality conditions."""

import jax
import numpy as np
import pytest
from support import close

from jqn.constrained.subproblem import solve_subproblem


@pytest.mark.parametrize("limit", [0.7, 1e3])
def test_random_problems_with_repeated_rows_equalities_and_conflicts(limit):
    rng = np.random.default_rng(0)
    A, g = rng.normal(size=(300, 9, 5)), rng.normal(size=(300, 5))
    A[:, 1], A[:, 2] = A[:, 0], A[:, 3] + A[:, 4]
    A /= np.linalg.norm(A, axis=-1, keepdims=True)
    centre, width = rng.normal(size=(300, 9)), rng.choice([0, 1, 3], (300, 9))
    lower, upper = centre - width, np.where(width == 3, np.inf, centre + width)
    u, multipliers, *_ = jax.vmap(solve_subproblem)(
        g, A, lower, upper, np.full((300, 9), limit), np.full((300, 9), 1e-14)
    )
    values = np.einsum("bij,bj->bi", A, u)
    close(u + g + np.einsum("bi,bij->bj", multipliers, A), 0, 1e-7)
    assert np.all(np.abs(multipliers) <= limit * (1 + 1e-12))
    assert np.all(values[multipliers > 1e-9] >= upper[multipliers > 1e-9] - 1e-7)
    assert np.all(values[multipliers < -1e-9] <= lower[multipliers < -1e-9] + 1e-7)
    close(multipliers[values > upper + 1e-7], limit)
    close(multipliers[values < lower - 1e-7], -limit)
