"""`jqn.compat.minimize` beside the function that it replaces."""

import inspect

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import pytest
from support import bowl, close, rosenbrock

import jqn

LBFGS = "l-bfgs-experimental-do-not-rely-on-this"
START = jnp.array([-1.2, 1.0])


def wrong_gradient(p):
    """It leads uphill, and is nowhere 0."""
    return jax.lax.stop_gradient(bowl(p) - p[0] + p[1]) + p[0] - p[1]


def test_the_same_signature():
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()]
        for f in (jqn.compat.minimize, jax.scipy.optimize.minimize)
    )
    assert ours == theirs


@pytest.mark.parametrize(
    ("fun", "method", "options"),
    [
        (bowl, "BFGS", {"norm": 2, "line_search_maxiter": 20}),
        (rosenbrock, "BFGS", {"maxiter": 2}),
        (wrong_gradient, "bfgs", None),
        (bowl, LBFGS, {"maxcor": 5, "maxls": 30}),
        (rosenbrock, LBFGS, {"maxfun": 5}),
        (rosenbrock, LBFGS, {"maxgrad": 5}),
        (rosenbrock, LBFGS, {"ftol": 0.1}),
    ],
)
@pytest.mark.sampled(10)
def test_the_same_fields_and_status_codes(fun, method, options):
    ours, theirs = (
        jax.jit(lambda x0, f=f: f(fun, x0, method=method, options=options))(START)
        for f in (jqn.compat.minimize, jax.scipy.optimize.minimize)
    )
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    assert (ours.status, ours.success) == (theirs.status, theirs.success)
    if ours.success:
        close(ours.x, theirs.x, 1e-5)


def test_tol_is_honoured_under_jit():
    solve = jax.jit(
        lambda tol: jqn.compat.minimize(
            lambda x, a: rosenbrock(x - a), START, (0.0,), method="BFGS", tol=tol
        )
    )
    loose, tight = solve(1e-1), solve(1e-10)
    assert np.abs(tight.jac).max() <= 1e-10 < 1e-5 < np.abs(loose.jac).max() <= 1e-1


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"method": "CG"}, ValueError),
        ({"args": 1.0}, TypeError),
        ({"options": {"disp": True}}, TypeError),
    ],
)
def test_the_same_errors(change, error):
    for minimize in (jqn.compat.minimize, jax.scipy.optimize.minimize):
        with pytest.raises(error):
            minimize(bowl, START, **{"method": "BFGS", **change})
