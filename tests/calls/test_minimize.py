"""The main call: its options and its counts."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import CLASSIC, METHODS, SEARCHES, bowl, close, python, rosenbrock

import jqn
from jqn import Status

START = np.array([-1.2, 1.0])


@pytest.mark.parametrize("method", CLASSIC)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
@pytest.mark.sampled(3)
def test_rosenbrock_from_anywhere(method, dtype, tol):
    starts = np.random.default_rng(0).uniform(-2, 2, (2000, 2)).astype(dtype)
    runs = jax.vmap(lambda x: jqn.minimize(rosenbrock, x, method=method))(starts)
    assert np.all(runs.success)
    close(runs.x, 1, tol)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.sampled(3)
def test_float32_stays_float32_under_strict_promotion(method):
    search = SEARCHES[METHODS.index(method) % 4]
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        run = jqn.minimize(
            bowl,
            np.float32(START),
            method=method,
            line_search=search,
            history=3,
            gtol=np.float64(1e-3),
        )
    assert {leaf.dtype.name for leaf in jax.tree.leaves(run)} == {"float32", "int32"}
    close(run.x, [3, -1], 1e-3)


@pytest.mark.parametrize("search", SEARCHES)
def test_nfev_is_the_true_count(search):
    seen = []

    def counted(x):
        jax.debug.callback(seen.append, x)
        return rosenbrock(x)

    run = jqn.minimize(counted, START, line_search=search)
    jax.effects_barrier()
    assert run.nfev == len(seen)


def test_settings_may_be_traced():
    def solve(theta, c2, gtol, maxiter):
        method, search = jqn.Huang(1.0, theta), jqn.Wolfe(c2=c2)
        return jqn.minimize(
            rosenbrock, START, method=method, line_search=search, gtol=gtol, maxiter=maxiter
        )

    settings = [(0.2, 0.1, 1e-2, 100), (1.0, 0.9, 1e-8, 100), (0.5, 0.5, 1e-8, 4)]
    runs = jax.vmap(solve)(*map(jnp.array, zip(*settings, strict=True)))
    for k, setting in enumerate(settings):
        assert runs.nfev[k] == solve(*setting).nfev
        close(runs.x[k], solve(*setting).x)


def with_aux(x):
    return rosenbrock(x), {"double": 2 * x, "signs": jnp.sum(x > 0)}


@pytest.mark.parametrize("own_gradient", [False, True])
def test_aux_belongs_to_the_returned_point(own_gradient):
    fun = jax.value_and_grad(with_aux, has_aux=True) if own_gradient else with_aux
    for maxfev in range(1, 30):
        run = jqn.minimize(fun, START, has_aux=True, value_and_grad=own_gradient, maxfev=maxfev)
        assert (run.status, run.nfev) == (Status.MAXFEV, maxfev)
        chex.assert_trees_all_close(
            ((run.fun, run.aux), run.jac), jax.value_and_grad(with_aux, has_aux=True)(run.x)
        )


def test_a_given_gradient_is_the_one_used():
    run = jqn.minimize(
        lambda x: (jax.lax.stop_gradient(bowl(x)), [2 * (x[0] - 3), 10 * (x[1] + 1)]),
        START,
        value_and_grad=True,
    )
    close(run.x, [3, -1])


def test_the_evaluation_limit_keeps_the_lowest_trial():
    seen = []

    def recorded(x):
        jax.debug.callback(lambda value: seen.append(float(value)), rosenbrock(x))
        return rosenbrock(x)

    for maxfev in range(1, 25):
        seen.clear()
        run = jqn.minimize(recorded, START, line_search="exact", maxfev=maxfev)
        jax.effects_barrier()
        close(run.fun, min(seen), 1e-13)


@pytest.mark.parametrize("maxiter", [0, 1, 7])
def test_the_iteration_limit(maxiter):
    run = jqn.minimize(rosenbrock, START, maxiter=maxiter)
    assert (run.status, run.nit, run.success) == (Status.MAXITER, maxiter, False)
    assert "maxiter" in run.message


@pytest.mark.parametrize(
    ("name", "status", "measure"),
    [
        (
            "gtol",
            Status.GTOL,
            lambda h: np.abs(jax.vmap(jax.grad(rosenbrock))(h.x[1:])).max(axis=1),
        ),
        (
            "xtol",
            Status.XTOL,
            lambda h: (
                np.abs(np.diff(h.x, axis=0)).max(axis=1)
                / np.maximum(np.abs(h.x[1:]).max(axis=1), 1)
            ),
        ),
        ("ftol", Status.FTOL, lambda h: -np.diff(h.fun) / np.maximum(h.fun[:-1], 1)),
    ],
)
def test_a_tolerance_stops_at_the_first_step_that_meets_it(name, status, measure):
    run = jqn.minimize(rosenbrock, START, history=80, **{name: 1e-4})
    assert (run.status, run.success) == (status, True)
    assert run.nit == 1 + np.flatnonzero(measure(run.history) <= 1e-4)[0]


def test_a_tolerance_beyond_rounding_ends_at_the_floor():
    A, b = np.split(np.random.default_rng(0).normal(size=(40, 6)).astype(np.float32), [5], axis=1)
    run = jqn.minimize(lambda x: jnp.sum((A @ x - b[:, 0]) ** 2), np.float32([1] * 5), gtol=1e-12)
    close(run.x, np.linalg.lstsq(A, b[:, 0])[0], 1e-5)
    assert (run.status, run.success) == (Status.ROUNDING_FLOOR, True)
    assert run.nfev < 100


@pytest.mark.parametrize("hess_inv0", [0.05, [0.05, 0.02], [[0.05, 0.01], [0.01, 0.02]]])
def test_hess_inv0_is_used_as_given(hess_inv0):
    matrix = np.asarray(hess_inv0) if np.ndim(hess_inv0) == 2 else np.eye(2) * hess_inv0
    close(jqn.minimize(bowl, START, hess_inv0=hess_inv0, maxiter=0).hess_inv, matrix)
    close(
        jqn.minimize(bowl, START, hess_inv0=hess_inv0, maxiter=1).x,
        START - matrix @ jax.grad(bowl)(START),
    )


def test_hess_inv_has_learnt_the_last_step():
    run = jqn.minimize(rosenbrock, START, maxiter=9, history=10)
    before = run.history.x[8]
    close(run.hess_inv @ (run.jac - jax.grad(rosenbrock)(before)), run.x - before)
    true = np.linalg.inv(jax.hessian(rosenbrock)(np.ones(2)))
    close(jqn.minimize(rosenbrock, START).hess_inv, true, 1e-2)


def test_every_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status)


def test_importing_changes_no_setting_and_loads_no_extra():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jqn; jqn.plot\n"
        "assert all(jax.config.values[k] == v for k, v in before.items())\n"
        "assert not {'matplotlib', 'optax'} & set(sys.modules)\n"
        "x = jqn.minimize(lambda x: (x - 2) ** 2, 0).x; print(x.dtype, round(float(x), 4))"
    )
    assert python("-c", script).split() == ["float32", "2.0"]
