"""Each line search against its own conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, SEARCHES, close, mostly_long, rosenbrock

import jqn


def rippled(a, beta=0.01):
    middle = (a - 1) ** 2 / (2 * beta) + beta / 2
    corner = jnp.where(a <= 1 - beta, 1 - a, jnp.where(a >= 1 + beta, a - 1, middle))
    return corner + 2 * (1 - beta) / (39 * np.pi) * jnp.sin(39 * np.pi * a / 2)


def yanai(u, v):
    first, second = (np.sqrt(1 + t**2) - t for t in (u, v))
    return lambda a: first * jnp.sqrt((1 - a) ** 2 + v**2) + second * jnp.sqrt(a**2 + u**2)


MORE_THUENTE = [
    (lambda a: -a / (a**2 + 2), 1e-3, 0.1),
    (lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4, 0.1, 0.1),
    (rippled, 0.1, 0.1),
    (yanai(0.001, 0.001), 1e-3, 1e-3),
    (yanai(0.01, 0.001), 1e-3, 1e-3),
    (yanai(0.001, 0.01), 1e-3, 1e-3),
]
THEIR_EVALUATIONS = 179


def one_search(phi, first_step, search):
    """The accepted point and the trials of a search from 0 whose first trial is `first_step`."""
    hess_inv0 = first_step / -jax.grad(phi)(0.0)
    run = jqn.minimize(phi, 0.0, line_search=search, hess_inv0=hess_inv0, maxiter=1, gtol=0)
    assert run.nit == 1
    return run.x, int(run.nfev) - 1


@pytest.mark.long
def test_zoom_on_the_cases_of_more_and_thuente():
    total = 0
    for phi, c1, c2 in MORE_THUENTE:
        slope = jax.grad(phi)
        for first_step in (1e-3, 1e-1, 10, 1e3):
            step, trials = one_search(phi, first_step, jqn.Wolfe(c1, c2))
            assert phi(step) <= phi(0.0) + c1 * step * slope(0.0)
            assert abs(slope(step)) <= c2 * abs(slope(0.0))
            total += trials
    assert total <= 1.25 * THEIR_EVALUATIONS


def wavy(a):
    return jnp.cos(a + 0.3) + a**2 / 200


@pytest.mark.parametrize("first_step", [1e-4, 1.0, 6.0, 300.0])
def test_the_other_searches_meet_their_conditions(first_step):
    start, slope = wavy(0.0), jax.grad(wavy)(0.0)

    step, _ = one_search(wavy, first_step, "exact")
    assert wavy(step) < start
    assert abs(jax.grad(wavy)(step)) < 1e-11
    assert jax.hessian(wavy)(step) > 0

    step, _ = one_search(wavy, first_step, jqn.Armijo(c1=0.3))
    halvings = first_step / 2.0 ** np.arange(30)
    close(step, next(a for a in halvings if wavy(a) <= start + 0.3 * a * slope))

    step, _ = one_search(wavy, first_step, jqn.Goldstein(c=0.4))
    assert start + 0.6 * step * slope <= wavy(step) <= start + 0.4 * step * slope


def parabola(a):
    return 3 * (a - 0.7) ** 2 + 1e3


@pytest.mark.parametrize("first_step", [1e-9, 0.3, 0.7000001, 1e7])
def test_exact_is_exact_on_a_quadratic(first_step):
    close(one_search(parabola, first_step, "exact")[0], 0.7, 1e-12)


def barrier(a):
    return -a - 0.01 * jnp.log(1 - a)


@pytest.mark.parametrize("search", SEARCHES)
def test_a_nan_is_a_step_that_was_too_long(search):
    assert 0 < one_search(barrier, 1e6, search)[0] < 1


def hilly(p):
    return jnp.log(1 + (p[0] - 1) ** 2) + jnp.log(1 + 4 * (p[0] + p[1]) ** 2)


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("method", mostly_long(METHODS))
@pytest.mark.sampled(10)
def test_each_search_with_each_method_through_negative_curvature(method, search):
    run = jqn.minimize(hilly, [7, 4], method=method, line_search=search, history=40)
    assert run.success
    close(run.x, [1, -1], 1e-6)
    assert not np.any(np.diff(run.history.fun) > 1e-14)
    if run.hess_inv is not None:
        assert np.linalg.eigvalsh(run.hess_inv).min() > 0


def test_a_search_that_never_accepts_still_ends_at_its_lowest_trial():
    class Stubborn(jqn.LineSearch):
        def judge(self, state, trial):
            return jnp.array(False), 0.7 * trial.step, state

    run = jqn.minimize(rosenbrock, [-1.2, 1], line_search=Stubborn(), hess_inv0=1.0, maxiter=1)
    x0 = np.array([-1.2, 1])
    trials = [rosenbrock(x0 - 0.7**k * jax.grad(rosenbrock)(x0)) for k in range(60)]
    close(run.fun, min(trials))
