"""A constrained success is a KKT point, in any units and from any start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close, rosenbrock

import jqn
from benchmarks.problems import programs
from jqn import Constraint, Status

pytestmark = pytest.mark.usefixtures("optimised")
in_float32 = pytest.mark.usefixtures("as_users_do")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_random_problems_with_known_answers(dtype):
    drawn, x0, kinds, _ = programs.draw_many(np.random.default_rng(3), 3000, dtype)
    right, false = programs.verdicts(drawn, kinds, jax.jit(jax.vmap(programs.solve))(x0, drawn))
    solvable = np.isin(kinds, programs.SOLVABLE)
    assert not false.any()
    assert min(right[solvable].mean(), right[~solvable].mean()) >= 0.99
    assert np.sum(~right[kinds == "degenerate"]) <= 2


def test_the_judge_refuses_a_point_beside_the_answer():
    drawn, answer = programs.draw(np.random.default_rng(0), "QP", "answer", 3)
    assert programs.is_minimum(drawn, answer, 1e-7)
    assert not programs.is_minimum(drawn, 1.01 * answer, 1e-7)


@jax.jit
def small_program(x0, c, weight, A, b, units):
    """`min cᵀz + weight·‖z‖²/2` under `Az ≤ b` and `z ≥ 0`, with `x = units·z`."""
    rows = Constraint(lambda x: A @ (x / units), upper=b)

    def objective(x):
        return c @ (x / units) + weight * jnp.sum((x / units) ** 2) / 2

    return jqn.minimize(objective, x0, bounds=jqn.Bounds(0), constraints=rows)


def solve_small(*inputs):
    return small_program(*(np.asarray(v, np.float32) for v in inputs))


@in_float32
def test_small_programs():
    ones, A = np.ones(3), [[2, 1, 3], [4, 3, 4], [4, 2, 2]]
    mixed = solve_small(0 * ones, [-4, -1, -5], 0, A, [11, 14, 16], [1e-3, 1, 1e3])
    far = solve_small(
        1e7 * ones, [-1, -2, -2], 1, [[2, 4, 1], [5, 1, 1], [1, 4, 1]], [8, 16, 6], ones
    )
    assert mixed.success & far.success
    close([mixed.fun, *far.x], [-17.5, *np.array([13, 16, 31]) / 18], 1e-5)
    apart = solve_small(
        0 * ones, [-1, -1, 0], 0, [[1, -1, 0], [-1, 1, 0], [0, 0, 1]], [1, -2, 1], ones
    )
    boxed = solve_small(
        ones / 3, ones, 1, [ones, -ones, [-0.05, -0.08, -0.1]], [1, -1, -0.12], ones
    )
    assert (apart.status, boxed.status) == (Status.INFEASIBLE,) * 2
    assert max(apart.nit, boxed.nit) < 100
    rng = np.random.default_rng(0)
    for A, weights, slack in zip(
        rng.normal(size=(200, 3, 3)), *rng.uniform(size=(2, 200, 3)), strict=True
    ):
        origin = solve_small(0 * ones, slack * (slack > 0.5) - weights @ A, 0, A, 0 * ones, ones)
        assert origin.success
        close(origin.fun, 0, 1e-5)


@in_float32
def test_a_constraint_that_never_binds_changes_no_verdict():
    idle = Constraint(lambda p: p[1], lower=-1e6)
    run = jqn.minimize(
        lambda p: (jax.nn.sigmoid(p[0]) - 0.9) ** 2 + (p[1] - 1) ** 2, [90, 0], constraints=idle
    )
    assert run.success
    close(run.x, [np.log(9), 1], 1e-4)
    X = np.random.default_rng(0).normal(size=(40, 2))
    signed = X * np.sign(X @ [1, -2])[:, None]
    separable = jqn.minimize(
        lambda w: jnp.sum(jax.nn.softplus(-signed @ w)), [0, 0], constraints=idle
    )
    assert separable.status == Status.NO_MINIMUM


def test_rounding_noise_in_the_start_hides_no_way_down():
    Q, sphere = np.array([[3, 2, -2], [2, 3, 2], [-2, 2, 0]]), Constraint(lambda x: x @ x, 1, 1)
    starts = np.array(
        [[0.5**0.5, 0.5**0.5, noise] for noise in (0, 1e-16, 1e-30, 1e-12)]
        + [[0.5**0.5, 0.5**0.5, -1e-17]]
    )
    runs = jqn.minimize_batch(lambda x: x @ Q @ x / 2, starts, constraints=sphere)
    assert np.all(runs.success)
    close(runs.fun, np.linalg.eigvalsh(Q)[0] / 2)


def test_an_equality_that_follows_from_others():
    def cubic(p):
        x, y, z = p
        return jnp.stack([y - x * x, z - x * y, x * z - y * y])

    starts = (
        np.array([1, 1, 0.5])
        + np.r_[[[0, 0, 0]], np.random.default_rng(0).uniform(-0.3, 0.3, (200, 3))]
    )
    runs = jqn.minimize_batch(
        lambda p: jnp.sum((p - np.array([1, 2, 3])) ** 2),
        starts,
        constraints=Constraint(cubic, 0, 0),
    )
    assert np.all(runs.success)
    close(runs.fun, 0.192471, 1e-6)


@pytest.mark.long
def test_the_nearest_rotation():
    rules = [
        Constraint(lambda Q, _: Q.T @ Q, np.eye(3), np.eye(3)),
        Constraint(lambda Q, _: jnp.linalg.det(Q), 1, 1),
    ]
    targets = np.eye(3) + 0.4 * np.random.default_rng(0).normal(size=(200, 3, 3))
    starts = np.tile(np.eye(3), (200, 1, 1))
    runs = jqn.minimize_batch(
        lambda Q, M: jnp.sum((Q - M) ** 2), starts, targets, args_axes=0, constraints=rules
    )
    U, _, V = np.linalg.svd(targets)
    U[..., -1] *= np.linalg.det(U @ V)[:, None]
    assert np.all(runs.success)
    close(runs.x, U @ V, 1e-6)


@in_float32
def test_a_row_that_no_unknown_moves():
    rows = Constraint(lambda u, s: jnp.stack([s @ s - 1, 1 - u[0]]), lower=0)
    run = jqn.minimize(
        lambda u, _: jnp.sum((u - 2) ** 2), [0, 0], np.float32([0.6, 0.7999999]), constraints=rows
    )
    assert run.success
    close(run.x, [1, 2], 1e-5)


def test_the_end_of_a_profile_interval_from_the_minimum():
    def likelihood(p, data):
        return jnp.sum(jnp.log(p[1]) + ((data - p[0]) / p[1]) ** 2 / 2)

    data = np.random.default_rng(0).normal(5, 2, (100, 30))
    best = np.c_[data.mean(axis=1), data.std(axis=1)]

    def rise(p, data):
        return likelihood(p, data) - likelihood(jnp.stack([data.mean(), data.std()]), data)

    runs = jqn.minimize_batch(
        lambda p, _: p[0], best, data, args_axes=0, constraints=Constraint(rise, upper=0.5)
    )
    assert np.all(runs.success)
    close(runs.x[:, 0], best[:, 0] - best[:, 1] * np.expm1(1 / 30) ** 0.5, 1e-7)


@in_float32
def test_a_kink_in_a_constraint_loses_no_progress():
    rng, held = np.random.default_rng(0), np.full(8, 1 / 8)
    roots = rng.normal(size=(20, 8, 8))
    risks = roots @ np.swapaxes(roots, 1, 2)
    rules = [
        Constraint(lambda w, _: jnp.sum(w), 1, 1),
        Constraint(lambda w, _: jnp.sum(jnp.abs(w - held)), upper=0.2),
    ]
    runs = jqn.minimize_batch(
        lambda w, S: w @ S @ w, np.tile(held, (20, 1)), risks, args_axes=0, constraints=rules
    )
    assert np.all(runs.violation < 1e-5)
    for S, value in zip(risks, runs.fun, strict=True):
        # The smooth form, in what is bought and what is sold.
        peer = scipy.optimize.minimize(
            lambda v, S=S: (held + v[:8] - v[8:]) @ S @ (held + v[:8] - v[8:]),
            np.zeros(16),
            bounds=[(0, 1)] * 16,
            constraints=[
                {"type": "eq", "fun": lambda v: sum(v[:8] - v[8:])},
                {"type": "ineq", "fun": lambda v: 0.2 - sum(v)},
            ],
        )
        assert value - peer.fun < 0.1 * (held @ S @ held - peer.fun)


@in_float32
def test_derivatives_are_free_of_units():
    def solve(b, scale, units):
        def objective(x):
            return scale * jnp.sum((x / units - np.float32([1, 2, 3])) ** 2) / 2

        return (
            jqn.minimize(
                objective, 0 * units, constraints=Constraint(lambda x: jnp.sum(x / units), upper=b)
            ).x
            / units
        )

    rng = np.random.default_rng(0)
    scales, units = 10 ** np.linspace(-12, 12, 200), 10 ** rng.uniform(-3, 3, (200, 3))
    close(jax.jit(jax.vmap(jax.jacfwd(solve), (None, 0, 0)))(3.0, scales, units), 1 / 3, 1e-3)


def test_limits_hold_and_a_state_shortens_the_next_run():
    def solve(x0, radius, maxfev, state=None):
        ball = Constraint(lambda x: x @ x, upper=radius**2)
        return jqn.minimize(
            rosenbrock, x0, constraints=ball, maxfev=maxfev, keep_state=True, state=state
        )

    solve = jax.jit(solve)
    first = solve(np.zeros(6), 2.0, 999)
    for most in range(1, int(first.nfev), 3):
        stopped = solve(np.zeros(6), 2.0, most)
        assert (stopped.nfev, stopped.status) == (most, Status.MAXFEV)
    cold, warm = solve(first.x, 2.01, 999), solve(first.x, 2.01, 999, first.state)
    assert cold.success & warm.success
    close(warm.x, cold.x)
    assert warm.nit <= cold.nit / 2
    with pytest.raises(ValueError, match="from the method SQP, not BFGS"):
        jqn.minimize(rosenbrock, first.x, state=first.state)
    with pytest.raises(ValueError, match="for 1 constraints, but there are 6"):
        jqn.minimize(
            rosenbrock, first.x, constraints=Constraint(jnp.sin, upper=1), state=first.state
        )


def test_more_of_scipys_forms():
    bounds, line = (
        [(np.array([0.5]), None), (None, np.array([3.0]))],
        Constraint(jnp.sum, lower=0.6),
    )
    run = jqn.minimize(lambda x: [x @ x], [1, 1], method=None, bounds=bounds, constraints=line)
    close(run.x, [0.5, 0.1])


@in_float32
def test_repeated_rows_give_no_success_at_the_start():
    A = np.random.default_rng(0).normal(size=(600, 5, 5))
    A, orthonormal = A + A.swapaxes(1, 2), Constraint(lambda Q, _: Q.T @ Q, np.eye(2), np.eye(2))
    starts = np.tile(np.eye(5, 2), (600, 1, 1))
    runs = jqn.minimize_batch(
        lambda Q, A: jnp.trace(Q.T @ A @ Q), starts, A, args_axes=0, constraints=orthonormal
    )
    assert np.all(runs.success)
    close(runs.fun, np.linalg.eigvalsh(A)[:, :2].sum(1), 1e-4)


def test_a_saddle_on_a_sphere_is_left():
    Q = np.random.default_rng(0).integers(-3, 4, (2000, 3, 3)) * 1.0
    Q, sphere = Q + Q.swapaxes(1, 2), Constraint(lambda x, _: x @ x, 1, 1)
    values, vectors = np.linalg.eigh(Q)
    runs = jqn.minimize_batch(
        lambda x, Q: x @ Q @ x, vectors[:, :, 1], Q, args_axes=0, constraints=sphere
    )
    assert np.all(runs.success)
    close(runs.fun, values[:, 0], 1e-6)


def test_a_pivot_that_is_the_rounding_of_a_lagrangian_hides_no_saddle():
    Q, sphere = (
        np.array([[6.0, 0, -3], [0, 6, 3], [-3, 3, -6]]),
        Constraint(lambda x, _: x @ x, 1, 1),
    )
    starts = np.sqrt([0.5, 0.5, 0]) + 1.1e-16 * np.random.default_rng(0).integers(-3, 4, (2000, 3))
    close(jqn.minimize_batch(lambda x, Q: x @ Q @ x, starts, Q, constraints=sphere).fun, -(54**0.5))


@in_float32
def test_no_unbounded_linear_program_succeeds():
    rng, count = np.random.default_rng(0), 4000
    A, b, c = (
        rng.integers(-3, 4, (count, 3, 3)),
        rng.integers(1, 5, (count, 3)),
        rng.integers(-4, 5, (count, 3)),
    )
    # Each falls for ever along (1, 0, 1).
    A[..., 2], c[:, 2] = -A[..., 0] - rng.integers(0, 2, (count, 3)), -c[:, 0] - 1
    zeros, ones = np.zeros((count, 3)), np.ones((count, 3))
    runs = jax.vmap(small_program)(zeros, 1.0 * c, zeros[:, 0], 1.0 * A, 1.0 * b, ones)
    assert not np.any(runs.success)
    assert np.mean(runs.status == Status.UNBOUNDED) > 0.95


@in_float32
def test_a_feasible_problem_in_large_units_from_0():
    volumes = np.float32([1e-6, 1e3, 1e6, 1e9])
    holds = Constraint(lambda p, volume: p[0] ** 2 * p[1] - volume, lower=0)
    options = {"args_axes": 0, "bounds": jqn.Bounds(0), "constraints": holds}
    runs = jqn.minimize_batch(lambda p, _: p[0] * p.sum(), np.zeros((4, 2)), volumes, **options)
    assert np.all(runs.success)
    close(runs.x / np.cbrt(volumes / 2)[:, None] - np.array([1, 2]), 0, 1e-3)


@in_float32
def test_an_idle_constraint_hides_no_singularity():
    def minimiser(a):
        idle = Constraint(lambda x: x, upper=10)
        return jqn.minimize(lambda x: (x - 1) ** 4 - a * x, 3.0, constraints=idle).x

    singular, regular = jax.vmap(jax.grad(minimiser))(np.float32([0, 4]))
    assert np.isnan(singular)
    close(regular, 1 / 12, 1e-4)


@in_float32
def test_the_derivative_of_a_vertex_is_free_of_the_scale_of_f():
    A = np.float32([[1, 3, 3], [-2, 0, -3], [-3, 1, -3]])

    def vertex(corner, scale):
        rows = Constraint(lambda x: jnp.asarray(A).at[0, 0].set(corner) @ x, upper=[1, 2, 3])
        costs = scale * np.float32([9, -9, 6])
        return jqn.minimize(
            lambda x: costs @ x, np.zeros(3), constraints=rows, bounds=jqn.Bounds(0)
        ).x

    slopes = jax.vmap(jax.jacfwd(vertex), (None, 0))(1.0, np.float32([1, 1e12, 1e-12]))
    close(slopes, 0, 1e-5)


def test_maxfev_bounds_the_calls_of_the_objective():
    calls = []

    def fun(x):
        jax.debug.callback(lambda _: calls.append(None), x)
        return jnp.sum((x - 1) ** 2)

    for most in (1, 3, 6):
        calls.clear()
        jqn.minimize(fun, np.zeros(6), constraints=Constraint(jnp.sum, upper=3), maxfev=most)
        jax.effects_barrier()
        assert len(calls) == most


def test_one_pair_of_bounds_for_all_and_pairs_in_other_containers():
    def solve(bounds):
        return jqn.minimize(lambda x: jnp.sum((x - 2) ** 2), np.zeros(3), bounds=bounds).x

    for bounds in ([(0, 1)], zip([0] * 3, [1] * 3, strict=True), np.array([[None, 1]] * 3)):
        close(solve(bounds), 1)


def test_an_equality_to_keep_feasible_and_a_constraint_with_no_rows():
    plane = scipy.optimize.LinearConstraint(np.ones((1, 2)), 1, 1, keep_feasible=True)
    close(jqn.minimize(lambda x: x @ x, [1, 0], constraints=plane).x, 0.5)
    run = jqn.minimize(lambda x: x @ x, [1, 0], constraints=Constraint(lambda x: x[:0], upper=0))
    assert (run.success, run.multipliers[0].shape) == (True, (0,))
    close(run.x, 0)
