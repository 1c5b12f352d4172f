"""`l1=`, against soft thresholding and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lasso_path
from support import close

import jqn
from benchmarks.problems import sparse


def distance(x, point):
    return jnp.sum((x - point) ** 2) / 2


@pytest.mark.parametrize("method", ["bfgs", "sr1", "lbfgs", "newton"])
@pytest.mark.sampled(4)
def test_soft_thresholding_with_bounds(method):
    point = np.array([3, -3, 0.5, -0.5, 3, -3, 0.2])
    box = jqn.Bounds([-9, -9, -9, -9, -9, 0, 1], [9, 9, 9, 9, 1.5, 9, 9])
    starts = np.random.default_rng(0).normal(size=(20, 7)) * (np.arange(20) > 0)[:, None]
    runs = jqn.minimize_batch(distance, starts, point, l1=1.0, bounds=box, method=method)
    expected = np.array([2, -2, 0, 0, 1.5, 0, 1])
    assert np.all(runs.success)
    close(runs.x - expected, 0)
    assert np.all(runs.x[:, expected == 0] == 0)
    close(runs.fun, distance(expected, point) + 6.5)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(("method", "dtype"), [("bfgs", np.float32), ("lbfgs", np.float64)])
@pytest.mark.long
def test_a_whole_path_of_the_lasso(method, dtype):
    X, y = load_diabetes(return_X_y=True)
    weights, expected, _ = lasso_path(
        X, y - y.mean(), alphas=np.geomspace(3, 0.003, 20), tol=1e-12, max_iter=10**5
    )

    def loss(p):
        return jnp.mean((dtype(X) @ p["w"] + p["b"] - dtype(y)) ** 2) / 2

    def solve(weight):
        start = {"w": np.zeros(10, dtype), "b": dtype(0)}
        return jqn.minimize(loss, start, l1={"w": weight, "b": None}, method=method)

    runs = jax.vmap(solve)(dtype(weights))
    assert np.all(runs.success)
    np.testing.assert_array_equal(runs.x["w"] != 0, expected.T != 0)
    np.testing.assert_allclose(runs.x["w"], expected.T, atol=0.3 if dtype == np.float32 else 1e-3)


@pytest.mark.parametrize("problem", sparse.problems()[1::2], ids=lambda problem: problem.name)
def test_logistic_regression_agrees_with_scikit_learn(problem):
    run = jqn.minimize(problem.loss, problem.start, l1=problem.weight, method="lbfgs")
    theirs = problem.by_scikit_learn(1e-10)
    assert run.success
    close(run.fun, problem.value(theirs), 1e-9)
    np.testing.assert_array_equal(run.x != 0, theirs != 0)


def test_derivatives_by_the_weight_and_the_data():
    def solve(weight, point):
        run = jqn.minimize(distance, np.ones(3), point, l1=weight)
        return run.x, run.fun, run.jac

    def closed_form(weight, point):
        x = jnp.sign(point) * jnp.maximum(jnp.abs(point) - weight, 0)
        return x, distance(x, point) + weight * jnp.sum(jnp.abs(x)), 0 * x

    inputs = 1.0, np.array([3, -2, 0.5])
    jax.tree.map(close, *(jax.jit(jax.jacrev(f, (0, 1)))(*inputs) for f in (solve, closed_form)))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"l1": -1}, "l1 is out of range"),
        ({"l1": [1, 2, 3]}, "l1 has shape"),
        ({"method": "lm"}, 'l1 works with neither method="lm"'),
        ({"x0": np.ones(2, complex)}, "l1 penalises a complex"),
    ],
)
def test_wrong_calls(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jqn.minimize(**{"fun": jqn.SumOfSquares(abs), "x0": np.ones(2), "l1": 1, **change})
