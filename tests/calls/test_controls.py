"""`fixed`, `max_step`, and `hess_inv0` as a tree or a function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, rosenbrock

import jqn
from benchmarks.suites import search

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(12, 6)), RNG.normal(size=12)
X0 = {"backbone": RNG.normal(size=2), "head": RNG.normal(size=(2, 2))}
MASK = {"backbone": True, "head": np.array([[False, True], [False, False]])}
FREE = np.array([False, False, True, False, True, True])


def flat(p):
    return jnp.concatenate([p["backbone"], p["head"].ravel()])


def residuals(p, b=B):
    return A @ flat(p) - b


def loss(p, b=B):
    return jnp.sum(residuals(p, b) ** 2) / 2


def solution(x0, b=B):
    x = flat(x0)
    return x.at[FREE].set(np.linalg.pinv(A[:, FREE]) @ (b - A[:, ~FREE] @ x[~FREE]))


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (loss, {"history": 3}),
        (loss, {"method": "lbfgs", "hess_inv0": lambda v: jax.tree.map(lambda u: u / 12, v)}),
        (jqn.SumOfSquares(residuals), {"method": "lm", "bounds": jqn.Bounds(-9, 9)}),
        (
            jax.value_and_grad(loss),
            {"value_and_grad": True, "max_step": {"backbone": 1, "head": 2}},
        ),
        (loss, {"constraints": jqn.Constraint(lambda p: flat(p).sum(), upper=99)}),
        (loss, {"l1": {"backbone": 5, "head": 0}, "hess_inv0": {"backbone": 1, "head": 0.1}}),
        (loss, {"diff": "unroll", "maxiter": 30}),
    ],
)
def test_fixed_entries_come_back_as_they_were(fun, options):
    run = jqn.minimize(fun, X0, fixed=MASK, **options)
    assert run.success
    close(flat(run.x), solution(X0), 1e-6)
    assert np.array_equal(flat(run.x)[~FREE], flat(X0)[~FREE])
    assert not flat(run.jac)[~FREE].any()
    assert run.hess_inv is None or run.hess_inv.shape == (3, 3)


@pytest.mark.parametrize("traced", [False, True])
def test_fixed_in_a_batch_with_derivatives(traced):
    x0s, bs = jax.tree.map(lambda v: RNG.normal(size=(200, *v.shape)), (X0, B))

    def solve(x0s, mask):
        runs = jqn.minimize_batch(loss, x0s, bs, args_axes=0, fixed=mask if traced else MASK)
        return jax.vmap(flat)(runs.x), jax.vmap(flat)(runs.jac)

    (x, jac), (dx, _) = jax.jit(
        lambda x0s, mask: jax.jvp(lambda v: solve(v, mask), (x0s,), (x0s,))
    )(x0s, MASK)
    expected = jax.jvp(lambda x0s: jax.vmap(solution)(x0s, bs), (x0s,), (x0s,))
    close(np.array([x, dx]), np.array(expected), 1e-6)
    assert not jac[:, ~FREE].any()


def test_a_large_frozen_part_counts_for_no_limit_and_shows_in_a_callback():
    x0, seen = {"backbone": np.full(100_000, 2.0), "head": 0.0}, []
    fixed = {"backbone": True, "head": False}
    run = jqn.minimize(
        lambda p: (p["head"] - p["backbone"].mean()) ** 2, x0, fixed=fixed, callback=seen.append
    )
    close(run.x["head"], 2, 1e-8)
    assert np.array_equal(seen[-1].x["backbone"], x0["backbone"])


def test_the_unknown_that_runs_away_is_named_among_fixed_ones():
    run = jqn.minimize(
        lambda x: jnp.exp(-x[2]) + x[1] ** 2, [5.0, 1, 1], fixed=[True, False, False]
    )
    assert run.message.endswith("x[2].")


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lbfgs", "bounds": jqn.Bounds(-3, 3)},
        {"method": "newton"},
        {"constraints": jqn.Constraint(lambda x: x[:2] @ x[:2], upper=5)},
        {"line_search": "exact"},
        {"line_search": "goldstein", "xtol": 1e-9},
    ],
)
def test_no_evaluation_lies_beyond_max_step(options):
    most, trials = np.array([0.05, 0.2, 0.1]), []

    def ridged(x):
        jax.debug.callback(lambda x: trials.append(np.array(x)), x)
        return rosenbrock(x[:2]) + 0 * x[2]

    run = jqn.minimize(ridged, [-1.2, 1.0, 2.0], max_step=most, history=500, **options)
    assert run.success
    close(run.x[:2], 1, 1e-5)
    path = np.asarray(run.history.x)[: int(run.nit) + 1]
    assert np.all(np.abs(np.diff(path, axis=0)) <= most)
    jax.effects_barrier()
    assert np.all(np.any(np.all(np.abs(np.array(trials)[:, None] - path) <= most, axis=2), axis=1))


def test_short_steps_keep_runs_in_their_own_wells(as_users_do):
    starts = RNG.uniform(-20, 20, (300, 2)).round() + RNG.uniform(-0.45, 0.45, (300, 2))
    runs = jqn.minimize_batch(lambda x: -jnp.sum(jnp.cos(2 * np.pi * x)), starts, max_step=0.1)
    assert runs.success.all()
    close(runs.x, starts.round(), 1e-4)


def test_short_steps_hide_no_tail():
    run = jqn.minimize(lambda x: 1 + jnp.exp(-x[0]) + x[1] ** 2, [0.0, 1.0], max_step=0.5)
    assert run.status == jqn.Status.NO_MINIMUM


def test_a_diagonal_as_a_tree_or_shaped_like_x():
    weights = {"a": np.array([[1.0, 1e4], [1e-3, 7]]), "b": 1e6}

    def bowl(p):
        return sum(jnp.sum(weights[k] * (p[k] - 1) ** 2) for k in p) / 2

    inverse = jax.tree.map(lambda v: 1 / v, weights)
    assert (
        jqn.minimize(bowl, {"a": np.zeros((2, 2)), "b": 0.0}, hess_inv0=inverse, gtol=1e-6).nit == 1
    )
    assert (
        jqn.minimize(
            lambda a: bowl({"a": a}), np.zeros((2, 2)), hess_inv0=inverse["a"], gtol=1e-6
        ).nit
        == 1
    )


def test_a_preconditioner_makes_the_grid_irrelevant():
    coarse, fine = (search.on_a_grid(size, np.float64) for size in (300, 30_000))
    assert coarse.success & fine.success
    close(fine.fun / coarse.fun, 1, 1e-4)
    assert fine.nfev <= 1.3 * coarse.nfev < 80


def test_an_edit_of_the_preconditioner_is_seen():
    scales = np.geomspace(1, 1e6, 30)
    nits = [
        jqn.minimize(
            lambda x: scales @ x**2,
            np.ones(30),
            method="lbfgs",
            hess_inv0=lambda v, k=k: v / scales**k,
            gtol=1e-6,
        ).nit
        for k in (1, 0.5)
    ]
    assert nits[0] <= 2 < nits[1]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"fixed": {"backbone": 0.5, "head": False}}, TypeError, "fixed must hold booleans"),
        ({"fixed": {"backbone": np.ones(3, bool), "head": False}}, ValueError, "fixed has shape"),
        ({"fixed": {"trunk": True}}, ValueError, "fixed must match x0"),
        ({"fixed": True}, ValueError, "leaves no unknown"),
        ({"max_step": 0}, ValueError, "max_step is out of range"),
        ({"hess_inv0": {"backbone": -1, "head": 1}}, ValueError, "hess_inv0 is out of range"),
        ({"hess_inv0": lambda v: v}, TypeError, 'only method="lbfgs"'),
        (
            {"hess_inv0": lambda v: v["head"], "method": "lbfgs"},
            ValueError,
            "What hess_inv0 returns",
        ),
    ],
)
def test_wrong_calls(options, error, words):
    with pytest.raises(error, match=words):
        jqn.minimize(loss, X0, **options)
