"""Batches: eager, jit, vmap and the pool all agree."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import TILTED_OPTIONS, assert_same, close, rosenbrock, scattered, tilted

import jqn
from jqn import Status


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("fun", [tilted, scattered])
@pytest.mark.long
def test_eager_jit_vmap_and_batch_agree(fun):
    starts, centres = np.random.default_rng(0).normal(size=(2, 601, 3))

    def solve(x0, centre):
        return jqn.minimize(fun, x0, centre, **TILTED_OPTIONS)

    runs = jax.device_get(list(map(jax.jit(solve), starts, centres)))
    one_by_one = jax.tree.map(lambda *rows: np.stack(rows), *runs)
    assert np.all(one_by_one.success)
    assert_same(solve(starts[5], centres[5]), runs[5])
    assert_same(jax.vmap(solve)(starts, centres), one_by_one)
    assert_same(jqn.minimize_batch(fun, starts, centres, args_axes=0, **TILTED_OPTIONS), one_by_one)


@pytest.mark.parametrize("count", [0, 1, 257])
@pytest.mark.parametrize("fun", [tilted, scattered])
@pytest.mark.sampled(3)
def test_any_batch_size(count, fun):
    centres = np.linspace(-1, 1, count)
    runs = jax.jit(lambda x0s: jqn.minimize_batch(fun, x0s, centres, args_axes=0, has_aux=True))(
        np.ones((count, 3))
    )
    assert runs.hess_inv.shape == (count, 3, 3)
    close(runs.x[:, 2], centres)


def line_fit(p, t, data, weight):
    return weight * jnp.sum((p["slope"] * t + p["level"] - data["y"]) ** 2)


@pytest.mark.parametrize("axes", [(None, 1, None), [None, {"y": -1}, None]])
def test_one_fit_for_each_data_set(axes):
    t, y = np.linspace(0, 1, 9), np.random.default_rng(0).normal(size=(9, 5))
    starts = {"slope": np.zeros(5), "level": np.zeros(5)}
    runs = jqn.minimize_batch(line_fit, starts, (t, {"y": y}, 2), args_axes=axes)
    close([runs.x["slope"], runs.x["level"]], np.polyfit(t, y, 1))


@pytest.mark.usefixtures("either_path")
def test_a_bad_lane_harms_no_other():
    starts = np.random.default_rng(0).uniform(-2, 2, (300, 2))
    spoilt = starts.copy()
    spoilt[[3, 280]], spoilt[7] = np.nan, 1e12
    clean, mixed = (jqn.minimize_batch(rosenbrock, x0s, maxiter=300) for x0s in (starts, spoilt))
    assert mixed.status[3] == mixed.status[280] == Status.NONFINITE_START
    assert "2 of 300: The start" in mixed.message
    chex.assert_trees_all_equal(
        *(jax.tree.map(lambda v: np.delete(v, [3, 7, 280], 0), runs) for runs in (clean, mixed))
    )


@pytest.mark.usefixtures("either_path")
def test_threads_return_keys_in_aux():
    keys = jax.random.split(jax.random.key(0), 300)
    runs = jqn.minimize_batch(
        lambda x, key: ((x - 1) ** 2, key), np.zeros(300), keys, args_axes=0, has_aux=True
    )
    assert jnp.all(runs.aux == keys)


@pytest.mark.usefixtures("as_users_do")
def test_threads_follow_a_precision_that_was_set_by_with():
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        runs = jqn.minimize_batch(lambda x, c: (x - c) ** 2, np.zeros(300), np.array(0.1))
        close(runs.x, 0.1, 1e-12)


def test_batches_nest():
    def solve(centre):
        return jqn.minimize_batch(lambda x: jnp.cosh(x - centre), jnp.arange(3.0)).x

    centres = np.arange(4.0).reshape(2, 2)
    close(jax.vmap(jax.vmap(solve))(centres), np.repeat(centres[..., None], 3, axis=2))


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"x0s": 1.0}, ValueError, "x0s needs the same leading axis"),
        ({"x0s": {"a": np.ones(2), "b": np.ones(3)}}, ValueError, "same leading axis"),
        ({"args": np.ones(5), "args_axes": 0}, ValueError, r"args_axes.*\(5,\).*4 starts"),
        ({"args": (1.0, 2.0), "args_axes": (0, None, None)}, ValueError, "args_axes must be"),
        ({"args": 1.0, "args_axes": "rows"}, TypeError, "args_axes must hold"),
        ({"tol": 1e-3}, TypeError, "Unknown option 'tol'"),
        ({"workers": 0}, ValueError, "workers=0.*cores"),
        ({"lanes": 2.5}, TypeError, "lanes must be"),
        ({"mesh": 2}, TypeError, "mesh must be"),
    ],
)
def test_wrong_calls(change, error, words):
    with pytest.raises(error, match=words):
        jqn.minimize_batch(**{"fun": rosenbrock, "x0s": np.ones((4, 2)), **change})
