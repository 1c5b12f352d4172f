"""The verification stage and the decision table, each alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, positive_definite

from jqn import Status
from jqn.solver.box import Box
from jqn.solver.decision import Standing, decide
from jqn.solver.face import face_of_bounds, reduce_variables
from jqn.solver.findings import Findings, QuadraticModel, Request, Subject, Thresholds
from jqn.solver.parts import Point
from jqn.solver.rounding import Precision
from jqn.solver.verification import verify

BOTH_WAYS = pytest.mark.parametrize("products", [True, False], ids=["products", "differences"])


def check(fun, x, products=True, box=None, extent=None, start=0.0):
    x, eps, none = np.asarray(x, float), 2.0**-52, np.int32(0)
    extent = np.abs(x) if extent is None else np.asarray(extent, float)
    sizes = np.where(extent > 0, extent, max(extent.max(), 1))
    request = Request(0 * x, start, extent, none, np.int32(999), np.True_, none, np.False_)

    def evaluate(x, _=None):
        return Point(x, *jax.value_and_grad(fun)(x), None), 0

    def run(x):
        point = evaluate(x)[0]
        noise, face = (
            8 * eps * abs(point.value),
            face_of_bounds(sizes, np.ones(x.shape, bool), None),
        )
        limits = Thresholds(noise, 2 * eps * abs(point.grad), noise, 0, 1e-9)
        precision = Precision(eps, eps)
        subject = Subject(
            point, evaluate, products, precision, box, sizes, face, limits, x.size <= 64
        )
        return verify(subject, request)

    return jax.jit(run)(x)


@BOTH_WAYS
def test_a_complete_check_measures_the_inverse_hessian(products):
    rng = np.random.default_rng(0)
    A, b, x = positive_definite(rng, 6, 1e-2, 1e2), rng.normal(size=6), rng.normal(size=6)
    found, curvature, move, *_ = check(lambda x: x @ A @ x / 2 - b @ x, x, products)
    steps = curvature.steps * np.abs(x)
    close(steps.T @ steps, np.linalg.inv(A), 1e-5)
    close(x + move, np.linalg.solve(A, b), 1e-5)
    close(found.model.decrease, (A @ x - b) @ np.linalg.solve(A, A @ x - b) / 2, 1e-6)
    assert (curvature.measured, found.model.near, found.lower) == (6, False, False)


@pytest.mark.parametrize("n", [100, 10**5])
def test_a_few_directions_find_most_of_the_decrease_in_any_units(n):
    rng = np.random.default_rng(0)
    units, centre = 10 ** rng.uniform(-6, 6, n), rng.uniform(1, 2, n)
    found, curvature, *_ = check(lambda x: jnp.sum((x / units - centre) ** 2), units)
    assert 0.7 < found.model.decrease / np.sum((1 - centre) ** 2) < 1 + 1e-9
    assert curvature.measured <= 20
    assert curvature.steps.size == n


@BOTH_WAYS
@pytest.mark.parametrize(
    ("fun", "x", "options"),
    [
        (lambda p: (p[0] - 1) ** 2 + (p[1] ** 2 - 1) ** 2, [1, 0], {}),
        (lambda p: (p[0] * p[1] + 2) ** 2, [0, 0], {}),
        (lambda p: p[0] * p[1] + 50 * p[1] ** 2, [0, 0], {}),
        (lambda p: (jnp.minimum(p[0], 0) ** 3 + 1) ** 2, [0], {}),
        (lambda p: (jax.nn.sigmoid(p[0]) - 0.9) ** 2, [90], {}),
        (lambda p: jnp.cos(9 * p[0]), [0], {"box": Box(np.zeros(1), np.ones(1)), "extent": [1]}),
    ],
    ids=["saddle", "product", "coupled", "one-sided", "plateau", "on a bound"],
)
def test_a_stationary_point_that_is_no_minimum_has_a_way_out(fun, x, options, products):
    found, _, move, *_ = check(fun, x, products, **options)
    assert found.lower
    assert fun(np.array(x) + move) < fun(np.array(x, float))


def test_products_show_an_inflection():
    assert check(lambda p: 1 + p[0] ** 3 + p[1] ** 2, [0, 0])[0].lower


def test_a_kink_is_told_from_rounding():
    assert check(lambda x: jnp.abs(x[0] - 1) + x[0] ** 2 / 4, [1])[0].above_noise

    def cancels(x):
        return jax.lax.optimization_barrier(1e12 + 1e6 * x[0]) - 1e12 - 1e6 * x[0] + (x[0] - 1) ** 2

    found = check(cancels, [1.001])[0]
    assert not found.above_noise
    # The last place of 10¹² is 10⁻⁴.
    assert 1e-5 < found.model.noise < 2e-4


def test_a_deeper_well_twice_as_far_out_denies_no_minimum():
    def wells(x, depth):
        return 9 * ((x[0] - 1) * (x[0] - 2)) ** 2 + jnp.where(x[0] < 1.5, 1, depth)

    for depth in (0.5, 1e-6, 0):
        assert not check(lambda x, depth=depth: wells(x, depth), [1], start=1e9)[0].no_minimum


@BOTH_WAYS
def test_a_tail_is_told_from_a_hinge(products):
    assert check(lambda x: 1 + jnp.exp(-x[0]), [45], products)[0].no_minimum
    assert not check(lambda x: 1 + jnp.maximum(20 - x[0], 0) ** 2, [45], products)[0].no_minimum


def test_a_face_keeps_its_constraints_and_gives_each_degenerate_one_a_coordinate():
    rng = np.random.default_rng(0)
    J, sizes = rng.normal(size=(300, 4, 6)), 10 ** rng.uniform(-2, 2, (300, 6))
    J[:, 2] = J[:, 0] - 2 * J[:, 1]
    held, inward = jnp.arange(10) < 3, jnp.array([0, 0, 0, -1, 0, 0, 0, 0, 0, 1])
    face = jax.vmap(reduce_variables, (0, 0, None, None))(J, sizes, held, inward).face
    changes = np.einsum("bmn,bkn->bkm", J, face.basis)
    assert np.all(face.free.sum(1) == 4)
    assert np.all(face.one_sided.sum(1) == 2)
    close(changes[face.free][:, :3], 0, 1e-9)
    close(changes[face.free & ~face.one_sided][:, 3], 0, 1e-9)
    assert np.all(changes[face.one_sided][:, 3] < 1e-9)
    close(face.basis @ face.dual.swapaxes(1, 2) - np.eye(6), 0, 1e-9)


NOTHING = QuadraticModel(1.0, 0.0, 0.0, 1.0, 0.0, False, False)


@pytest.mark.parametrize(
    ("found", "finished", "idle", "expected"),
    [
        ({"near": True}, True, 0, Status.CONVERGED),
        ({"near": True}, False, 0, Status.RUNNING),
        ({"near": True, "decrease": 0.9, "zero_threshold": 1.0}, True, 0, Status.CONVERGED),
        ({"near": True, "no_minimum": True}, True, 0, Status.NO_MINIMUM),
        ({"near": True, "unresolved": True}, True, 0, Status.ILL_CONDITIONED),
        ({"near": True, "out_of_reach": True}, True, 0, Status.ILL_CONDITIONED),
        ({"lower": True}, True, 2, Status.RUNNING),
        ({}, False, 1, Status.ROUNDING_FLOOR),
        ({"decrease": 0.1}, False, 1, Status.RUNNING),
        ({"decrease": 0.1, "near": True}, True, 2, Status.ILL_CONDITIONED),
        ({"above_noise": True}, False, 2, Status.LINE_SEARCH_FAILED),
    ],
)
def test_the_decision_table(found, finished, idle, expected):
    of_model = {name: value for name, value in found.items() if name in NOTHING._fields}
    others = {name: value for name, value in found.items() if name not in of_model}
    findings = jax.tree.map(jnp.asarray, Findings(NOTHING._replace(**of_model), **others))
    standing = Standing(1.0, jnp.array(finished), jnp.array(idle))
    assert decide(findings, standing, True) == expected
    outside = standing._replace(infeasible=True, instead=Status.INFEASIBLE)
    ends = expected != Status.RUNNING
    assert decide(findings, outside, True) == (Status.INFEASIBLE if ends else Status.RUNNING)
