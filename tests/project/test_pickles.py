"""Pickles of earlier releases. They are frozen: if a test fails, add to `jqn/_pickles.py`."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization
from support import STORED, close, python, rosenbrock

import jqn


def load(name, release="0.1.0"):
    return pickle.loads((STORED / f"pickles-{release}" / f"{name}.pkl").read_bytes())


def test_each_opens_in_a_new_process():
    code = "import pickle, sys; print(len([pickle.load(open(v, 'rb')) for v in sys.argv[1:]]))"
    assert int(python("-c", code, *sorted(STORED.glob("pickles-*/*"), reverse=True))) == 38


def test_results():
    result, found = load("result"), load("multistart")
    assert (result.success, result.nit, result.state) == (True, 35, None)
    assert jax.tree.structure(result) == jax.tree.structure(
        jqn.minimize(rosenbrock, [0, 0], history=4)
    )
    assert "CONVERGED" in str(result)
    close(load("history").x[0], [-1.2, 1], 1e-6)
    close(load("batch").x, 1, 1e-4)
    assert (found.counts.tolist(), type(found)) == ([2, 1], jqn.MultistartResult)
    assert (load("classification").kind, load("status")) == ("saddle", jqn.Status.MAXFEV)
    assert (type(load("iterate")), load("bounds")) == (jqn.Iterate, jqn.Bounds(0.0, [1.0, 2.0]))


def test_methods_searches_and_functions():
    methods = load("methods")
    assert methods[2:4] + methods[6:7] == [jqn.BFGS(max_size=77), jqn.Huang(1.0, 0.8), jqn.LBFGS(3)]
    assert load("functions")[:3] == [jqn.minimize, jqn.minimize_batch, jqn.multistart]
    close(jqn.minimize(rosenbrock, [0, 0], method=methods[3], line_search=load("searches")[0]).x, 1)


@pytest.mark.parametrize(
    ("release", "method"),
    [
        ("0.1.0", "newton"),
        *itertools.product(["0.1.0", "0.2.0", "0.3.0"], ["bfgs", "lbfgs"]),
    ],
)
def test_a_state_of_as_optax_goes_on(release, method):
    (x, state), optimizer = load("optax", release)[method], jqn.as_optax(method)
    assert jax.tree.structure(state) == jax.tree.structure(optimizer.init(x))
    for _ in range(50):
        move, state = optimizer.update(
            state.grad, state, x, value=state.value, grad=state.grad, value_fn=rosenbrock
        )
        x = np.asarray(x + move)
    close(x, 1, 1e-4)


def load_0_2(name):
    return load(name, "0.2.0")


def test_fits_and_objectives_of_0_2():
    fit, fits = load_0_2("fit"), load_0_2("fits")
    close([fit.x, fit.stderr], [[1.15, 1.9], [0.39686, 0.21213]], 1e-4)
    close(fits.x[1], 2 * fit.x, 1e-5)
    assert (fit.names, bool(fit.success), "1.15" in str(fit)) == (("a", "b"), True, True)
    assert load_0_2("objective") == jqn.SumOfSquares(abs, "huber", 0.5)
    *calls, lm = load_0_2("functions")
    assert calls == [jqn.curve_fit, jqn.covariance, jqn.minimize, jqn.as_optax]
    close(jqn.minimize(jqn.SumOfSquares(lambda x: x - 2), 0.0, method=lm).x, 2)
    close(load_0_2("multistart").best.x, 1, 1e-4)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "newton"])
def test_a_result_of_0_2_goes_on(method):
    first = load_0_2("results")[method]
    assert (first.nit, first.history.x.shape) == (8, (4, 2))
    close(jqn.minimize(rosenbrock, first.x, method=method, state=first.state).x, 1, 1e-4)


def load_0_3(name):
    return load(name, "0.3.0")


def test_fits_of_0_3():
    fit, fits = load_0_3("named-fit"), load_0_3("fits")
    assert (list(fit.params), bool(fit.success)) == (["level", "slope"], True)
    close([fit.x, fit.stderr], [[1, 1.96429], [0, 0.10714]], 1e-4)
    assert "fixed" in str(fit)
    close(fits.x[1], 2 * fits.x[0], 1e-4)
    assert isinstance(load_0_3("objective"), jqn.SumOfSquares)
    assert jqn.curve_fit in load_0_3("functions")
    assert load_0_3("multistart").best.success


def test_a_constrained_result_of_0_3():
    result = load_0_3("constrained")
    close([*result.x, *result.multipliers, result.violation], [-1, -1, 0.5, 0], 1e-5)
    assert (result.history.x.shape, "CONVERGED" in str(result)) == ((3, 2), True)
    assert load_0_3("constraint") == jqn.Constraint(abs, 0.0, [1.0, 2.0])


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "newton", "lm"])
def test_a_result_of_0_3_goes_on(method):
    first = load_0_3("results")[method]
    squares = jqn.SumOfSquares(lambda x: jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]))
    assert first.history.x.shape == (4, 2)
    close(jqn.minimize(squares, first.x, method=method, state=first.state).x, 1, 1e-4)


def test_fits_of_0_4():
    mean, line, shared = (load(f"{kind}fit", "0.4.0") for kind in ("likelihood-", "", "shared-"))
    close([mean.params["mean"], *mean.intervals["mean"]], [3, 2.02, 3.98], 1e-3)
    close([line.x[1], *line.intervals["slope"]], [1.9, 0.9873, 2.8127], 1e-3)
    close(shared.x, [[1.15, 1.9], [2.15, 1.9]], 1e-4)
    assert load("functions", "0.4.0") == [jqn.max_likelihood, jqn.curve_fit]


def test_a_constrained_state_of_0_4_goes_on():
    first, disc = load("constrained", "0.4.0"), jqn.Constraint(lambda x: x @ x, upper=1.0)

    def solve(state):
        return jqn.minimize(rosenbrock, first.x, constraints=disc, state=state, keep_state=True)

    rest = solve(first.state)
    stored = serialization.from_bytes(rest.state, (STORED / "state-1-sqp.msgpack").read_bytes())
    close([rest.x, solve(stored).x], [[0.78642, 0.61770]] * 2, 1e-4)


def test_results_of_0_5():
    line, mean, found, held = (
        load(v, "0.5.0") for v in ("fit", "likelihood-fit", "hopping", "fixed")
    )
    close([line.x[1], *line.intervals["slope"]], [1.9, 0.9873, 2.8127], 1e-3)
    close(mean.to_dataframe()[["mean", "mean_error"]], [[4, 0.5]], 1e-8)
    close([found.best.x, found.lowest.x], -1.03, 1e-3)
    close(held.x, [0, 5, 2], 1e-5)
    assert load("functions", "0.5.0") == [jqn.multistart, jqn.plot.minima]
