"""Restarts, and the minima that they find."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import bowl, close

import jqn
from examples.textbook import branin

KEY = jax.random.key(0)
BRANIN_MINIMA = [[-np.pi, 12.275], [np.pi, 2.275], [3 * np.pi, 2.475], [5 * np.pi, 12.875]]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_four_minima_of_branin_each_once(dtype):
    found = jqn.multistart(branin, 2000, key=KEY, bounds=jqn.Bounds(np.full(2, -5, dtype), 16))
    assert found.minima.x.dtype == dtype
    close(sorted(found.minima.x.tolist()), BRANIN_MINIMA, 1e-4)
    assert found.counts.sum() == 2000
    close(found.results.x, found.minima.x[found.labels], 1e-4)
    assert "2000 of 2000 starts converged, to 4 distinct minima" in str(found)


def two_wells(x):
    return (x**2 - 1) ** 2 + x / 4


def test_best_first_and_no_failed_run_counts():
    found = jqn.multistart(two_wells, [1.2, np.nan, 0.9, -1.1, 1.1, 1e200])
    roots = np.sort(np.roots([4, 0, -4, 0.25]))
    close(found.minima.x, roots[[0, 2]])
    assert found.counts.tolist() == [1, 3]
    assert found.labels.tolist() == [1, -1, 1, 0, 1, -1]
    close(found.best.x, roots[0])


def test_a_lower_failed_run_is_not_the_best():
    found = jqn.multistart(lambda x: x**3 - 3 * x, [-2.0, 1.2])
    assert found.results.status[0] == jqn.Status.UNBOUNDED
    close(found.best.x, 1)


def test_if_all_fail_it_says_so():
    found = jqn.multistart(two_wells, [np.nan, 9.0, 5.0], maxiter=0)
    assert (found.best.success, found.best.x) == (False, 5.0)
    assert found.minima.x.shape == found.counts.shape == (0,)
    assert "All 3 starts failed" in str(found)


@pytest.mark.long
def test_best_under_jit_and_grad():
    def search(tilt):
        return jqn.multistart(
            lambda x: (x[0] ** 2 - 1) ** 2 + tilt * x[0], 16, key=KEY, bounds=[(-2, 2)]
        )

    found = jax.jit(search)(0.25)
    assert len(found.counts) == 2
    close(jax.jit(jax.grad(lambda tilt: search(tilt).best.fun))(0.25), found.best.x[0])
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda tilt: search(tilt).minima, 0.25)


def test_drawn_starts_fill_a_pytree_of_bounds():
    bounds = jqn.Bounds(0, {"a": [1.0, 1.0], "b": 8.0})
    found = jqn.multistart(lambda p: bowl(p["a"]) + (p["b"] - 2) ** 2, 50, key=KEY, bounds=bounds)
    for column in (*found.starts["a"].T, found.starts["b"] / 8):
        assert sorted(np.floor(50 * column)) == list(range(50))
    close(found.minima.x["a"], [[1, 0]])


def test_scipy_bounds_give_the_shape_too():
    close(
        jqn.multistart(bowl, 5, key=KEY, bounds=scipy.optimize.Bounds([0, -2], [4, 2])).minima.x,
        [[3, -1]],
    )


def test_minima_are_told_apart_at_any_scale():
    def fun(x, scale, shift):
        return two_wells((x - shift) / scale)

    for scale, shift in [(1e-6, 0.0), (1e6, 0.0), (1.0, 1e4)]:
        starts = shift + scale * np.linspace(-2, 2, 20)
        assert len(jqn.multistart(fun, starts, (scale, shift)).counts) == 2


def test_ways_to_merge():
    def fun(x):
        return (x**2 - 1) ** 2

    counts = [
        jqn.multistart(fun, [-1.2, 1.2], **how).counts.tolist()
        for how in ({}, {"merge_by": "fun"}, {"merge_tol": 3.0})
    ]
    assert counts == [[1, 1], [2], [2]]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"key": None}, "needs a key"),
        ({"bounds": None}, "needs bounds"),
        ({"bounds": [(0, 1), (0, None)]}, "finite bounds"),
        ({"starts": 0}, "starts=0"),
        ({"starts": jnp.zeros((0, 2))}, "no rows"),
        ({"merge_by": "value"}, "merge_by"),
    ],
)
def test_wrong_calls(change, words):
    with pytest.raises(ValueError, match=words):
        jqn.multistart(**{"fun": bowl, "starts": 4, "key": KEY, "bounds": [(0, 1)] * 2, **change})
