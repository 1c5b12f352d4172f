"""`success` is true: the fits that used to end on a plateau, a saddle or in a valley."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jqn
from benchmarks.measuring.minima import polisher
from benchmarks.problems import everyday
from jqn import Status

pytestmark = [
    pytest.mark.usefixtures("optimised"),
    pytest.mark.parametrize("dtype", [np.float64, np.float32]),
    pytest.mark.parametrize("method", ["bfgs", "lbfgs"]),
]


@pytest.mark.parametrize(
    "make",
    [
        everyday.squashed_scale,
        everyday.yearly_trend,
        everyday.unscaled_logistic,
        everyday.random_effects,
        everyday.beam_calibration,
    ],
    ids=lambda make: make.__name__,
)
@pytest.mark.sampled(9)
def test_everyday_fits_reach_the_minimum(make, method, dtype):
    family = make(np.random.default_rng(5), 12)
    data, starts = (
        tuple(v.astype(dtype) for v in family.data),
        np.tile(dtype(family.start), (12, 1)),
    )
    bounds = family.lower and jqn.Bounds(np.array(family.lower))
    runs = jqn.minimize_batch(family.loss, starts, data, args_axes=0, method=method, bounds=bounds)
    wide, polish = [v.astype(float) for v in data], polisher(family.loss)
    least = [
        polish(np.array(family.truth, float), row, family.lower) for row in zip(*wide, strict=True)
    ]
    assert np.all(runs.success)
    close(
        jax.jit(jax.vmap(family.loss))(np.asarray(runs.x, float), *wide) - np.array(least), 0, 0.01
    )


@pytest.mark.sampled(4)
def test_a_squashed_parameter_comes_back_from_its_plateau(method, dtype):
    def loss(p):
        s = 50 * jax.nn.sigmoid(p[1])
        return 500 * (jnp.log(s) + ((p[0] - 145) ** 2 + 36) / (2 * s**2))

    run = jqn.minimize(loss, np.zeros(2, dtype), method=method)
    assert run.success
    close(run.x, [145, np.log(6 / 44)], 1e-4)


def test_a_stationary_point_on_a_bound_is_left(method, dtype):
    def loss(t):
        return 10 * jnp.log(1 + 5 * t**2) + 50 * jnp.log(40 + 20 / (1 + 5 * t**2))

    for start in (1, 0):
        run = jqn.minimize(loss, dtype(start), method=method, bounds=jqn.Bounds(0))
        assert run.success
        close(run.x, 0.2**0.5, 1e-4)


def test_a_saddle_is_left_and_a_ridge_is_a_success_with_no_second_derivative(method, dtype):
    def on_the_host(p):
        gap = p[0] * p[1] - 2
        return gap**2 + 1, np.asarray(2 * gap * p[::-1])

    def loss(p):
        return jax.pure_callback(on_the_host, (jax.ShapeDtypeStruct((), dtype), p), p)

    run = jqn.minimize(loss, np.zeros(2, dtype), method=method, value_and_grad=True)
    assert run.success
    close(np.prod(run.x), 2, 1e-4)


def test_separable_data_have_no_minimum_and_overlapping_data_have_one(method, dtype):
    def loss(w, X, y):
        return jnp.sum(jax.nn.softplus(X @ w) - y * (X @ w))

    rng = np.random.default_rng(0)
    X = rng.normal([1, 0, 0], [0, 1, 1], (60, 50, 3))
    noise = np.repeat([0, 3], 30)[:, None] * rng.normal(size=(60, 50))
    data = X.astype(dtype), (X @ [0.3, 1, -2] + noise > 0).astype(dtype)
    runs = jqn.minimize_batch(loss, np.zeros((60, 3), dtype), data, args_axes=0, method=method)
    assert runs.status[:30].tolist() == [Status.NO_MINIMUM] * 30
    assert np.all(runs.success[30:])
    assert "separable" in runs.message


@pytest.mark.sampled(4)
def test_a_hinge_on_separable_data_has_a_minimum(method, dtype):
    X = np.random.default_rng(0).normal(size=(30, 60, 2)).astype(dtype)
    signed = X * np.sign(X[..., :1] - 2 * X[..., 1:])
    runs = jqn.minimize_batch(
        lambda w, signed: jnp.sum(jnp.maximum(0, 1 - signed @ w) ** 2),
        np.zeros((30, 2), dtype),
        signed,
        args_axes=0,
        method=method,
    )
    assert np.all(runs.success)
    close(runs.fun, 0, 1e-6)


@pytest.mark.sampled(2)
def test_an_unknown_finer_than_its_last_digit_is_admitted(method, dtype):
    far = 1 / np.finfo(dtype).eps

    def loss(x):
        return 100 * (jax.lax.optimization_barrier(x - far) - 7.4) ** 2 + 50

    run = jqn.minimize(loss, far, method=method)
    assert (run.status, run.x - far) == (Status.ILL_CONDITIONED, 7)
    assert "Centre and scale" in run.message
