"""The verification stage and the decision table, each alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, positive_definite

from jqn import Status
from jqn.solver.box import Box
from jqn.solver.curvature import coordinate_face
from jqn.solver.decision import decide
from jqn.solver.findings import Findings, QuadraticModel, Request, Subject
from jqn.solver.parts import Point
from jqn.solver.rounding import Precision
from jqn.solver.verification import verify

BOTH_WAYS = pytest.mark.parametrize("products", [True, False], ids=["products", "differences"])


def check(fun, x, products=True, box=None, directions=None, extent=None, tail=0, start=np.inf):
    x = np.asarray(x, float)
    extent = np.abs(x) if extent is None else np.asarray(extent, float)
    typical = np.where(extent > 0, extent, max(extent.max(), 1))
    directions, none = directions and np.int32(directions), np.int32(0)
    request = Request(start, 0 * x, extent, directions, none, np.int32(999), none + tail, np.True_)

    def evaluate(x):
        return Point(x, *jax.value_and_grad(fun)(x), None), 0

    def run(x):
        face = coordinate_face(typical, None)
        precision = Precision(2.0**-52, 2.0**-52)
        subject = Subject(evaluate(x)[0], evaluate, products, precision, box, lambda _: face)
        return verify(subject, request)

    return jax.jit(run)(x)


@BOTH_WAYS
def test_a_complete_check_measures_the_inverse_hessian(products):
    rng = np.random.default_rng(0)
    A, b, x = positive_definite(rng, 6, 1e-2, 1e2), rng.normal(size=6), rng.normal(size=6)
    found, curvature, move, *_ = check(lambda x: x @ A @ x / 2 - b @ x, x, products)
    close(curvature.steps.T @ curvature.steps, np.linalg.inv(A), 1e-5)
    close(x + move, np.linalg.solve(A, b), 1e-5)
    close(found.model.decrease, (A @ x - b) @ np.linalg.solve(A, A @ x - b) / 2, 1e-6)
    assert (curvature.measured, found.model.near, found.lower) == (6, False, False)


@pytest.mark.parametrize("n", [100, 10**5])
def test_a_few_directions_find_most_of_the_decrease_in_any_units(n):
    rng = np.random.default_rng(0)
    units, centre = 10 ** rng.uniform(-6, 6, n), rng.uniform(1, 2, n)
    found, curvature, *_ = check(lambda x: jnp.sum((x / units - centre) ** 2), units, directions=4)
    assert 0.9 < found.model.decrease / np.sum((1 - centre) ** 2) < 1 + 1e-9
    assert curvature.measured == 4
    assert curvature.steps.size <= max(8 * 100, n)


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
    assert check(lambda x: jnp.abs(x[0] - 1) + x[0] ** 2 / 4, [1])[0].kink
    # Here x must move by 0.1 before f can notice.
    assert not check(lambda x: (jax.lax.optimization_barrier(x[0] + 1e15) - 1e15) ** 2, [1])[0].kink


def test_after_a_short_tail_only_a_far_lower_value_denies_a_minimum():
    def wells(depth):
        """Minima at x = 1, where f = 1, and at x = 2, where f = `depth`."""
        return lambda x: 9 * ((x[0] - 1) * (x[0] - 2)) ** 2 + jnp.where(x[0] < 1.5, 1, depth)

    denied = [bool(check(wells(depth), [1], tail=1)[0].no_minimum) for depth in (0.5, 1e-6, 0)]
    assert denied == [False, True, False]
    assert not check(wells(1e-6), [1], start=2.0)[0].no_minimum


NOTHING = QuadraticModel(1.0, 0.0, 1.0, 0.0, False, False)


@pytest.mark.parametrize(
    ("found", "finished", "idle", "expected"),
    [
        ({"near": True}, True, 0, Status.CONVERGED),
        ({"near": True}, False, 0, Status.RUNNING),
        ({"near": True, "decrease": 0.9, "zero_threshold": 1.0}, True, 0, Status.CONVERGED),
        ({"near": True, "no_minimum": True}, True, 0, Status.NO_MINIMUM),
        ({"near": True, "unresolved": True}, True, 0, Status.ILL_CONDITIONED),
        ({"near": True, "underflow": True}, True, 0, Status.ILL_CONDITIONED),
        ({"lower": True}, True, 2, Status.RUNNING),
        ({}, False, 1, Status.ROUNDING_FLOOR),
        ({"decrease": 0.1}, False, 1, Status.RUNNING),
        ({"decrease": 0.1, "near": True}, True, 2, Status.ILL_CONDITIONED),
        ({"kink": True}, False, 2, Status.LINE_SEARCH_FAILED),
    ],
)
def test_the_decision_table(found, finished, idle, expected):
    of_model = {name: value for name, value in found.items() if name in NOTHING._fields}
    others = {name: value for name, value in found.items() if name not in of_model}
    findings = jax.tree.map(jnp.asarray, Findings(NOTHING._replace(**of_model), **others))
    assert decide(findings, 1.0, jnp.array(finished), jnp.array(idle), True) == expected
