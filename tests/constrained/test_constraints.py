"""`constraints=`, against published values, closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from support import close, rosenbrock

import jqn

# Problem 71 of Hock and Schittkowski (1981).
HS71 = [1, 4.7429994, 3.8211503, 1.3794082]


def hs71(x):
    return x[0] * x[3] * jnp.sum(x[:3]) + x[2]


def distance(x, point):
    return jnp.sum((x - point) ** 2) / 2


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), (np.float32, 2e-4)])
@pytest.mark.long
def test_any_units_and_any_start(dtype, tol):
    def solve(x0, of_f, of_product, of_x):
        constraints = [
            jqn.Constraint(lambda x: of_product * jnp.prod(x / of_x), lower=25 * of_product),
            jqn.Constraint(lambda x: jnp.sum((x / of_x) ** 2), 40, 40),
        ]
        box = jqn.Bounds(of_x, 5 * of_x)
        return jqn.minimize(
            lambda x: of_f * hs71(x / of_x), x0 * of_x, bounds=box, constraints=constraints
        )

    rng = np.random.default_rng(0)
    starts = np.array([1, 5, 5, 1]) + rng.uniform(-0.2, 0.2, (40, 4))
    units = [10 ** rng.uniform(-6, 6, shape) for shape in (40, 40, (40, 1))]
    units[2] = units[2] * 10 ** rng.uniform(-1, 1, (40, 4))
    runs = jax.jit(jax.vmap(solve))(*(v.astype(dtype) for v in (starts, *units)))
    assert np.all(runs.success)
    assert runs.x.dtype == runs.violation.dtype == runs.multipliers[0].dtype == dtype
    close(runs.x / units[2], np.tile(HS71, (40, 1)), tol)
    close(runs.multipliers[0] * units[1] / units[0], -0.55229366, 10 * tol)
    close(runs.multipliers[1] / units[0], 0.16146857, 10 * tol)


def test_scipys_three_forms_mean_what_they_do_there():
    constraints = [
        scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[1, 2, 0], [0, 1, 1]]), [-9, 1], 1),
        scipy.optimize.NonlinearConstraint(lambda x: x[0] ** 2 + x[1], -np.inf, 0.6),
        {"type": "ineq", "fun": lambda x, most: most - x[2], "args": (0.9,)},
    ]
    call = {"args": (np.ones(3),), "method": "SLSQP", "constraints": constraints}
    ours = jqn.minimize(distance, np.zeros(3), **call)
    constraints[0].A = constraints[0].A.toarray()
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Equality and inequality"):
        theirs = scipy.optimize.minimize(jax.jit(distance), np.zeros(3), tol=1e-14, **call)
    close(ours.x, theirs.x, 1e-6)
    assert [v.shape for v in ours.multipliers] == [(2,), (), ()]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_repeated_and_dependent_constraints(dtype):
    def rows(x, _):
        return jnp.stack([x[0] + x[1], 3 * (x[0] + x[1]), x[2], jnp.sum(x)])

    sides = [1, 3, 2, 3]
    twice = [jqn.Constraint(lambda x, _: x[0], upper=0.25)] * 2

    def solve(point):
        constraints = [jqn.Constraint(rows, sides, sides), *twice]
        return jqn.minimize(distance, np.zeros(4, dtype)[:3], point, constraints=constraints)

    inside, outside = np.array([[0, 1, 0], [1, 1, 0]], dtype)
    run = solve(outside)
    assert run.success
    close(run.x, [0.25, 0.75, 2], 1e-5)
    slopes = jax.jacrev(lambda point: solve(point).x)(inside)
    close(slopes, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constraints_that_cannot_be_met(dtype):
    """The unit disc, and x₀ ≥ low. For low = 3, both are violated by 1.4384 at x₀ = 1.5616."""

    def both(x, low):
        return jnp.stack([x @ x - 1, low - x[0]])

    runs = jqn.minimize_batch(
        lambda x, _: x[1],
        np.full((2, 2), 0.3, dtype),
        dtype([3, 0.6]),
        args_axes=0,
        constraints=jqn.Constraint(both, upper=0),
    )
    assert runs.status.tolist() == [jqn.Status.INFEASIBLE, jqn.Status.CONVERGED]
    close(runs.x, [[1.5616, 0], [0.6, -0.8]], 0.04)
    assert 1.438 < runs.violation[0] < 1.438 * 1.03


@pytest.mark.long
def test_saddles_and_a_start_where_the_constraint_has_no_gradient():
    sphere = jqn.Constraint(lambda x: x @ x, 1, 1)
    starts = np.vstack([np.eye(3), np.zeros(3)])
    runs = jqn.minimize_batch(lambda x: x**2 @ np.array([1, 2, 3]), starts, constraints=sphere)
    assert np.all(runs.success)
    close(runs.fun, 1)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_a_black_box_leaves_a_saddle_within_its_bounds_and_counts_every_call(dtype):
    seen = []

    def on_host(x):
        seen.append(np.array(x))
        return -(x[1] ** 2) + x[2], np.array([0, -2 * x[1], 1], dtype)

    def black_box(x):
        shapes = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((3,), dtype)
        return jax.pure_callback(lambda x: on_host(np.asarray(x)), shapes, x)

    lower, upper = np.array([-2, -1e-7, 0]), np.array([2, 2, 1])
    circle = jqn.Constraint(lambda x: x[:2] @ x[:2], 1, 1)
    options = {"bounds": jqn.Bounds(lower, upper), "constraints": circle, "value_and_grad": True}
    run = jqn.minimize(black_box, np.array([1, 0, 0.5], dtype), **options)
    assert run.success
    close(run.x, [0, 1, 0], 1e-3)
    assert np.all((lower.astype(dtype) <= seen) & (seen <= upper))
    assert len(seen) == run.nfev


@pytest.mark.long
@pytest.mark.usefixtures("as_users_do")
def test_a_ridge_of_minima_where_f_is_0():
    def solve(x0, A, t):
        def fun(x):
            return (x[0] - t[0]) ** 2 + (x[1] - t[1] - x[2] + t[2]) ** 2

        return jqn.minimize(fun, x0, constraints=jqn.Constraint(lambda x: A @ x, A @ t, A @ t))

    rng = np.random.default_rng(0)
    inputs = (rng.integers(-2, 3, shape) * 1.0 for shape in ((300, 5), (300, 2, 5), (300, 5)))
    runs = jax.jit(jax.vmap(solve))(*inputs)
    assert np.mean(runs.success) >= 0.99
    assert np.max(runs.fun) < 1e-8


def test_statuses_and_the_best_point():
    def solve(x0, floor, side, maxiter):
        line = jqn.Constraint(lambda x: x[0] - x[1], side, 0)
        box = jqn.Bounds(floor)
        return jqn.minimize(jnp.sum, x0, bounds=box, constraints=line, maxiter=maxiter, history=3)

    ones, far = np.ones(2), np.inf
    cases = {
        "CONVERGED": (ones, 0, 0, 99),
        "UNBOUNDED": (ones, -far, 0, 99),
        "NONFINITE_START": (ones * np.nan, 0, 0, 99),
        "INVALID_BOUNDS": (ones, 0, 1, 99),
        "MAXITER": (ones, -far, 0, 2),
    }
    runs = jax.vmap(solve)(*(np.array(v) * 1.0 for v in zip(*cases.values(), strict=True)))
    assert [jqn.Status(int(code)).name for code in runs.status] == list(cases)
    assert runs.x[0].tolist() == [0, 0]
    close(runs.x[4], runs.history.x[4, 2])


@pytest.mark.long
def test_pytrees_restarts_callbacks_and_tolerances():
    def height(p):
        return (jnp.sin(3 * p["a"]) + p["b"].sum() / 5), p["a"]

    circle = jqn.Constraint(lambda p: p["a"] ** 2 + jnp.sum(p["b"] ** 2), 4, 4)
    angles = np.linspace(0, 2 * np.pi, 10**5)
    starts = {"a": 2 * np.cos(angles[::5000]), "b": np.sin(angles[::5000, None])}
    found = jqn.multistart(height, starts, constraints=circle, has_aux=True)
    close(found.best.fun, np.min(np.sin(6 * np.cos(angles)) + 0.4 * np.sin(angles)), 1e-6)
    assert found.best.aux == found.best.x["a"]

    seen, disc = [], jqn.Constraint(lambda x: x @ x, upper=1)
    run = jqn.minimize(rosenbrock, [0, 0], constraints=disc, gtol=1e-4, callback=seen.append)
    assert (run.status, len(seen)) == (jqn.Status.GTOL, run.nit)
    close(run.x, [0.7864, 0.6177], 1e-4)


def onto_ball(point, radius):
    ball = jqn.Constraint(lambda x, _: jnp.sum(x**2), upper=radius**2)
    run = jqn.minimize(distance, jnp.zeros_like(point), point, constraints=ball)
    return jnp.concatenate([run.x, jnp.stack([run.fun, run.multipliers[0]]), run.jac])


def by_formula(point, radius):
    shrink = jnp.minimum(radius / jnp.linalg.norm(point), 1)
    x = shrink * point
    return jnp.concatenate([x, jnp.stack([distance(x, point), (1 / shrink - 1) / 2]), x - point])


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-7), (np.float32, 2e-4)])
def test_derivatives_of_the_projection_onto_a_ball(dtype, tol):
    inputs = np.array([[3, 1, -2], [0.1, 0.2, 0.3]], dtype), dtype([1.5, 2])
    jacobian = jax.jacrev if dtype == np.float32 else jax.jacfwd
    found, expected = (
        jax.jit(jax.vmap(jacobian(f, (0, 1))))(*inputs) for f in (onto_ball, by_formula)
    )
    jax.tree.map(lambda a, b: close(a, b, tol), found, expected)


def test_second_derivatives():
    found, expected = (
        jax.jit(jax.hessian(lambda r, f=f: f(np.array([3.0, 1]), r).sum()))(1.5)
        for f in (onto_ball, by_formula)
    )
    close(found, expected, 1e-6)


@pytest.mark.long
def test_derivatives_by_a_bound_a_side_and_a_closure_agree_with_differences():
    @jax.jit
    def solve(p):
        constraints = [
            jqn.Constraint(jnp.prod, lower=p[0]),
            jqn.Constraint(lambda x: p[1] * x @ x, 40, 40),
        ]
        run = jqn.minimize(hs71, [1, 5, 5, 1], bounds=jqn.Bounds(p[2], 5), constraints=constraints)
        return jnp.append(run.x, run.fun)

    p = np.array([25.0, 1, 1])
    differences = [(solve(p + h) - solve(p - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    close(jax.jit(jax.jacrev(solve))(p).T, differences, 1e-4)


DISC = jqn.Constraint(lambda x: x @ x, upper=1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"method": "lbfgs"}, "Leave method out"),
        ({"l1": 1.0}, "Leave l1 out"),
        ({"diff": "unroll"}, "Leave diff out"),
        ({"hess_inv0": 1.0}, "Leave hess_inv0 out"),
        ({"x0": np.zeros(300)}, "300 unknowns.*up to 256"),
        ({"constraints": lambda x: x}, r"jqn\.Constraint\(fun"),
        ({"constraints": {"type": "le", "fun": sum}}, '"eq" or "ineq"'),
        ({"constraints": jqn.Constraint(sum, 2, 1)}, "no room"),
        ({"constraints": jqn.Constraint(sum, [1, 2])}, r"side of constraints\[0\] has shape"),
        ({"constraints": [DISC, jqn.Constraint(lambda x: x > 0)]}, r"constraints\[1\].*bool"),
        ({"constraints": jqn.Constraint(np.exp)}, "jax.numpy"),
    ],
)
def test_wrong_calls(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jqn.minimize(**{"fun": rosenbrock, "x0": np.zeros(2), "constraints": DISC, **change})


def test_without_constraints_the_result_has_no_more_leaves():
    run = jqn.minimize(rosenbrock, [0, 0], method="SLSQP", constraints=())
    assert (run.multipliers, run.violation, len(jax.tree.leaves(run))) == (None, None, 7)


@pytest.mark.long
def test_neither_a_large_cost_nor_a_far_start_hides_what_is_left():
    positive = jqn.Constraint(lambda x: x, lower=0)
    linear = jqn.minimize(lambda x: 1e5 * x[0] + x[1], np.float32([1, 1]), constraints=positive)
    far = jqn.minimize(lambda x: 1 + (x - 1) ** 2, np.float32(1e6), constraints=positive)
    assert linear.success & far.success
    close([*linear.x, far.x], [0, 0, 1], 2e-3)
