"""Pickles from 0.1.0. The files are frozen: if a test here fails, add to `jqn/_pickles.py`."""

import pickle

import jax
import numpy as np
import pytest
from support import STORED, close, python, rosenbrock

import jqn

FOLDER = STORED / "pickles-0.1.0"


def load(name):
    return pickle.loads((FOLDER / f"{name}.pkl").read_bytes())


def test_each_opens_in_a_new_process():
    code = "import pickle, sys; print(len([pickle.load(open(v, 'rb')) for v in sys.argv[1:]]))"
    assert int(python("-c", code, *sorted(FOLDER.iterdir(), reverse=True))) == 12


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


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "newton"])
def test_a_state_of_as_optax_goes_on(method):
    (x, state), optimizer = load("optax")[method], jqn.as_optax(method)
    assert jax.tree.structure(state) == jax.tree.structure(optimizer.init(x))
    for _ in range(50):
        move, state = optimizer.update(
            state.grad, state, x, value=state.value, grad=state.grad, value_fn=rosenbrock
        )
        x = np.asarray(x + move)
    close(x, 1, 1e-4)
