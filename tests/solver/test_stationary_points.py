"""Saddles, flat points, ridges and tails: each gets its true verdict, by every route."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from support import close

import jqn
from benchmarks.problems import further, stationary
from jqn import Status

in_float32 = pytest.mark.usefixtures("as_users_do")
SMALLEST = [(make, sizes[0]) for make, sizes in stationary.FAMILIES.items()]
LARGE = [(stationary.factors, 100), (stationary.ridges, 100), (stationary.flat_minima, 100)]


def name_of(value):
    return getattr(value, "__name__", None)


def assert_true_verdicts(make, n, route, count):
    found = stationary.outcome(make, n, route, count, np.float64)
    assert not found.false.any()
    assert found.right.mean() >= 0.99
    assert np.all(found.restarts[found.status < Status.MAXITER])


@pytest.mark.parametrize(("make", "n"), SMALLEST + LARGE, ids=name_of)
def test_random_stationary_points(make, n):
    assert_true_verdicts(make, n, "cold", 200 if n < 64 else 20)


@pytest.mark.sampled(9)
@pytest.mark.parametrize("route", stationary.ROUTES[1:])
@pytest.mark.parametrize(
    "make", [stationary.saddles, stationary.ridges, stationary.tails], ids=name_of
)
def test_random_stationary_points_by_other_routes(make, route):
    assert_true_verdicts(make, stationary.FAMILIES[make][0], route, 100)


@in_float32
def test_a_valley_too_thin_for_float32_is_no_success():
    found = stationary.outcome(stationary.valleys, 10, "cold", 500, np.float32)
    assert found.false.mean() < 0.01
    assert np.isin(found.status[~found.false], [Status.NO_MINIMUM, Status.ILL_CONDITIONED]).all()


@in_float32
def test_two_weak_directions_that_are_coupled():
    A = np.float32([[1, 1, 4], [3, 1, 4], [2, 5, 5]])
    run = jqn.minimize(
        lambda p: jnp.sum((A - jnp.outer(p[:3], p[3:])) ** 2) + 6 * p @ p, np.zeros(6)
    )
    assert run.success
    close(run.fun, 98 - (np.linalg.norm(A, 2) - 6) ** 2, 1e-5)


@in_float32
def test_a_mixture_leaves_its_symmetric_start():
    found = stationary.outcome(stationary.mixtures, 3, "cold", 200, np.float32)
    assert found.right.all()


@in_float32
def test_a_warm_start_gets_the_whole_check():
    def chain(x, load):
        return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 + load * jnp.sum(jnp.cos(x))

    straight = jqn.minimize(chain, np.ones(10), 0.0, keep_state=True)
    warm = jqn.minimize(chain, np.zeros(10), 0.2, state=straight.state)
    assert warm.success
    close(warm.fun, jqn.minimize(chain, np.ones(10), 0.2, keep_state=True).fun, 1e-5)


@in_float32
def test_a_restart_with_an_unknown_that_no_data_move():
    rng = np.random.default_rng(0)
    X, y = np.float32(rng.normal(size=(200, 65)) * (np.arange(65) != 7)), rng.normal(size=200)

    def solve(penalty, start):
        return jqn.minimize(lambda w: jnp.sum((X @ w - y) ** 2) + penalty * w @ w, start)

    first = solve(1.0, np.ones(65))
    again = solve(1.0, first.x)
    assert first.success & again.success
    close(again.x, first.x, 1e-5)


@in_float32
def test_a_start_of_0_in_any_units():
    c = np.float32([1e6, 1e-9, 2, -1e12])
    runs = jqn.minimize_batch(lambda p, c: (p[0] * p[1] - c) ** 2, np.zeros((4, 2)), c, args_axes=0)
    assert np.all(runs.success)
    close(runs.x.prod(1) / c, 1, 1e-3)


@in_float32
def test_a_corner_of_ten_degenerate_bounds():
    found = stationary.outcome(stationary.corners, 10, "cold", 200, np.float32)
    assert (found.false.any(), found.right.mean() >= 0.99) == (False, True)


@in_float32
@pytest.mark.long
def test_a_shift_of_a_metal_cluster_costs_no_energy():
    def energy(x):
        alone = np.eye(256, dtype=np.float32)
        strain = jnp.sqrt(jnp.sum((x[:, None] - x) ** 2, -1) + alone) / 2.556 - 1
        repulsion, density = (
            jnp.sum((1 - alone) * jnp.exp(-k * strain), 1) for k in (10.96, 4.556)
        )
        return jnp.sum(0.0855 * repulsion - 1.224 * jnp.sqrt(density))

    cell = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2
    sites = 3.6 * (np.indices((4, 4, 4)).reshape(3, -1).T[:, None] + cell).reshape(-1, 3)
    sites += np.random.default_rng(0).normal(0, 0.1, (256, 3))
    here, there = (jqn.minimize(energy, sites + shift, method="lbfgs") for shift in (0, 100))
    assert here.success & there.success
    assert there.fun < here.fun + 0.005


@in_float32
@pytest.mark.parametrize("group", [[0, 0, 0, 0, 1, 1, 1], [1, 1, 1, 1, 0, 0, 0]])
def test_a_limit_other_than_0_is_no_minimum_and_its_unknown_is_named(group):
    def loss(p, group):
        z = p["level"] + p["effects"][1] * group
        return jnp.sum(jax.nn.softplus(z) - np.float32([0, 1, 0, 1, 0, 0, 0]) * z)

    start = {"effects": np.array([1e6, 0]), "level": 0.0}
    run = jqn.minimize(loss, start, np.float32(group))
    assert run.status == Status.NO_MINIMUM
    assert "x['effects'][1]" in run.message or (group[0] and "x['level']" in run.message)


@in_float32
def test_a_saddle_and_a_tail_among_very_many_unknowns():
    def loss(x, is_tail):
        last = jnp.where(is_tail, 1 + jnp.exp(-x[0]), (x[0] ** 2 - 1) ** 2)
        return last + jnp.sum((x[1:] - 1) ** 2)

    saddle, tail = (jqn.minimize(loss, np.zeros(5000), np.bool_(k), method="lbfgs") for k in (0, 1))
    assert (saddle.success, tail.status) == (True, Status.NO_MINIMUM)
    close(abs(saddle.x), 1, 1e-3)


def test_under_jit_the_message_names_the_largest_unknown():
    run = jax.jit(lambda x: jqn.minimize(lambda x: 1 + jnp.exp(-x[1]) + x[0] ** 2, x))(np.ones(2))
    assert run.message.endswith("The largest unknown is x[1].")


@in_float32
def test_a_softmax_that_has_drifted_along_its_ridge_succeeds():
    family = further.mean_softmax(np.random.default_rng(0), 200)
    runs = jqn.minimize_batch(family.loss, np.zeros((200, 20)), family.data, args_axes=0)
    assert np.mean(runs.success) >= 0.97


def test_a_valley_to_infinity_is_no_success():
    t = np.linspace(0, 2, 20)
    y = 1 - np.exp(-3 * t) + 0.02 * np.random.default_rng(0).normal(size=(40, 20))
    squares = jqn.SumOfSquares(lambda p, y: p[0] * (1 - jnp.exp(-p[1] * t)) - y)
    runs = jqn.minimize_batch(squares, np.tile([1.0, -1], (40, 1)), y, args_axes=0, method="lm")
    assert np.all((runs.status == Status.NO_MINIMUM) | (abs(runs.x[:, 0] - 1) < 0.1))


@in_float32
def test_a_peak_far_from_the_data_is_left_alone():
    t = np.linspace(0, 10, 50)
    squares = jqn.SumOfSquares(
        lambda p: p[0] + p[1] * t + p[2] * jnp.exp(-((t - p[3]) ** 2) / 2) - (3 + 2 * t)
    )
    run = jqn.minimize(squares, [1, 1, 1, 21], method="lm")
    assert run.status != Status.UNBOUNDED
    close(run.x, [3, 2, 1, 21], 1e-5)


@in_float32
def test_nearly_dependent_columns_give_the_minimum_or_no_success():
    """Simulated like Longley's table: six series that all follow the year."""
    rng, years = np.random.default_rng(0), np.arange(1947, 1963.0)
    trends = np.outer(years - 1954.5, [2, 20779, 131, 61, 1452])
    trends += [102, 387698, 3193, 2607, 117424]
    X = np.c_[np.ones(16), trends + rng.normal(0, [1.4, 9600, 700, 630, 750], (16, 5)), years]
    y = X @ [-3482258, 15, -0.036, -2, -1, -0.05, 1829] + rng.normal(0, 230, (20, 16))

    def loss(p, y):
        return jnp.sum(p[7] + ((y - X @ p[:7]) * jnp.exp(-p[7])) ** 2 / 2)

    runs = jqn.minimize_batch(loss, np.zeros((20, 8)), np.float32(y), args_axes=0)
    least = 8 + 8 * np.log(np.linalg.lstsq(X / X.max(0), y.T)[1] / 16)
    assert np.sum(runs.success) >= 5  # The others admit that float32 cannot tell.
    assert np.all((runs.fun < least + 0.05)[runs.success])


@in_float32
def test_rounding_alone_holds_no_unknown_on_its_bound():
    def loss(p, counts):
        mean, r = p[0], 1 / p[1]
        terms = gammaln(counts + r) - gammaln(r) - gammaln(counts + 1)
        return -jnp.sum(terms + r * jnp.log(r / (r + mean)) + counts * jnp.log(mean / (r + mean)))

    counts = np.float32(np.random.default_rng(0).negative_binomial(100, 100 / 120, (40, 1000)))
    starts = np.tile([20, 1e-6], (40, 1))
    runs = jqn.minimize_batch(loss, starts, counts, args_axes=0, bounds=jqn.Bounds(1e-6))
    assert not np.any(runs.success & (runs.x[:, 1] <= 1e-6))


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "lm"])
def test_an_unknown_under_stop_gradient_never_moves(method):
    squares = jqn.SumOfSquares(lambda p: p[0] - jnp.stack([2, jax.lax.stop_gradient(p[1])]))
    run = jqn.minimize(squares, [1, 3], method=method)
    assert (run.success, run.x[1]) == (True, 3)
    close(run.x[0], 2.5)


@in_float32
def test_as_optax_denies_a_minimum_on_separable_data():
    def loss(w):
        return jnp.sum(jnp.logaddexp(0, -w * np.float32([2, 1, 1, 2])))

    assert stationary.by_optax(loss, jnp.zeros(()))[1] == Status.NO_MINIMUM


@in_float32
def test_classify_is_free_of_units():
    def kind(x, unit):
        return jqn.classify(lambda x: (x / unit - 1) ** 2, x * unit).kind

    for unit in (1e-6, 1.0, 1e6):
        assert (kind(50, unit), kind(1, unit)) == ("not stationary", "minimum")


def test_an_unknown_that_has_shrunk_by_many_powers_of_ten():
    """With a gradient of the user's, the curvature comes from differences over the sizes."""
    x = np.linspace(50, 125, 16)
    y = 0.0056 * np.exp(6181 / (x + 345)) * (1 + 1e-4 * np.cos(x))

    def on_host(b):
        return jax.pure_callback(lambda b: _loss_and_gradient(np.asarray(b), x, y), (b[0], b), b)

    run = jqn.minimize(on_host, [2, 4e5, 2.5e4], value_and_grad=True)
    assert run.success
    assert run.fun <= _loss_and_gradient([0.0056, 6181, 345], x, y)[0]


def _loss_and_gradient(b, x, y):
    with np.errstate(all="ignore"):
        u = 1 / (x + b[2])
        columns = np.exp(b[1] * u) * np.array([1 + 0 * u, b[0] * u, -b[0] * b[1] * u**2])
        r = b[0] * columns[0] - y
        return r @ r, 2 * columns @ r


def test_a_rate_comes_back_from_far_out_on_its_plateau():
    t = np.arange(0.0, 330, 10)
    y = 0.4 + 2 * np.exp(-0.013 * t)
    fit = jqn.curve_fit(lambda t, a, b, k: a + b * jnp.exp(-k * t), t, y, [1, 1, 15_000])
    close(fit.x, [0.4, 2, 0.013], 1e-6)
