"""Runs whose ends are hard to judge."""

import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from benchmarks.problems import nist
from examples.lennard_jones import energy

pytestmark = pytest.mark.usefixtures("optimised")


def test_a_minimum_beside_a_jump_is_a_success():
    def helical_valley(x):
        turn = jnp.arctan2(x[1], x[0]) / (2 * np.pi) % 1
        return 100 * ((x[2] - 10 * turn) ** 2 + (jnp.hypot(x[0], x[1]) - 1) ** 2) + x[2] ** 2

    run = jqn.minimize(helical_valley, [-1.0, 0, 0])
    assert (run.success, run.nfev < 200) == (True, True)
    np.testing.assert_allclose(run.x, [1, 0, 0], atol=1e-6)


def test_a_run_does_not_follow_a_level_plateau_out_for_ever():
    run = jqn.minimize(lambda x: 1000 + 1 / (1 + x**2), 1.0)
    assert (run.status, run.nfev < 150) == (jqn.Status.NO_MINIMUM, True)
    assert run.fun - 1000 < 1e-9


def test_a_steep_fall_to_a_true_minimum_is_no_endless_tail():
    """Atoms that start close together shed energy as if f would vanish far out."""
    starts = np.random.default_rng(0).uniform(-0.5, 0.5, (40, 13, 3))
    assert np.all(jqn.minimize_batch(energy, starts).success)


def test_a_tail_that_ends_at_a_bound_has_a_minimum():
    run = jqn.minimize(lambda x: jnp.exp(-x), 0.0, bounds=jqn.Bounds(upper=30))
    assert (run.success, run.x) == (True, 30)


def test_a_bent_valley_that_float32_cannot_follow_is_no_success(nist_folder):
    data = nist.load(nist_folder, "Bennett5")
    runs = jqn.minimize_batch(data.loss, data.with_moved_starts(0.05).astype(np.float32))
    short = runs.fun > 1.02 * data.loss(data.certified)
    assert np.sum(short) >= 4
    assert not np.any(runs.success & short), (runs.fun / data.loss(data.certified), runs.status)


@pytest.mark.usefixtures("as_users_do")
def test_a_curvature_that_overflows_does_not_keep_a_run_going():
    """Far from the minimum of Meyer's thermistor model, the first unknown falls by many powers of
    ten, and the curvature over its old size is beyond float32."""
    t = np.linspace(50, 125, 16, dtype=np.float32)
    y = np.float32(0.0056) * np.exp(6181 / (t + 345))
    starts = [2, 4e5, 2.5e4] * np.random.default_rng(0).uniform(0.8, 1.2, (200, 3))

    def cost(p):
        return jnp.sum((p[0] * jnp.exp(p[1] / (t + p[2])) - y) ** 2)

    runs = jqn.minimize_batch(cost, starts.astype(np.float32), maxfev=200_000)
    assert np.all(runs.status != jqn.Status.MAXFEV)
    assert np.all(runs.fun[runs.success] < 1)
