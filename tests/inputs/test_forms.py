"""Input as people type it, and the errors that wrong calls get."""

import collections

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl, close

import jqn

Pair = collections.namedtuple("Pair", "a b")


def distance_from_two(tree):
    return sum(jnp.sum(jnp.cosh(leaf.astype(float) - 2)) for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        (0, np.array(2.0)),
        (np.float32(1), np.float32(2)),
        ([0, 1.5], np.full(2, 2.0)),
        ([np.float64(0), np.array(1.5), 1], np.full(3, 2.0)),
        ((0, 1), np.full(2, 2.0)),
        (np.arange(3), np.full(3, 2.0)),
        ([[0, 1], [2, 3]], np.full((2, 2), 2.0)),
        (Pair(0, 1.0), Pair(np.array(2.0), np.array(2.0))),
        (
            {"w": np.zeros((2, 1), np.float32), "more": [1, (np.zeros(0, np.float32),)]},
            {
                "w": np.full((2, 1), 2, np.float32),
                "more": [np.float32(2), (np.zeros(0, np.float32),)],
            },
        ),
    ],
)
@pytest.mark.sampled(9)
def test_forms_of_x0(x0, expected):
    run = jqn.minimize(distance_from_two, x0)
    chex.assert_trees_all_close(run.x, expected, atol=1e-5)
    chex.assert_trees_all_equal_shapes_and_dtypes(run.x, run.jac, expected)


def test_a_list_is_a_vector_under_jit_too():
    close(jax.jit(lambda x0: jqn.minimize(lambda x: bowl(2 * x), x0).x)([0, 1.0]), [1.5, -0.5])


@pytest.mark.parametrize("narrow", [jnp.float32, jnp.bfloat16, jnp.float16])
def test_mixed_dtypes_come_back_as_they_were(narrow):
    def fun(p):
        return jnp.sum((p["narrow"].astype(float) - 1.3) ** 2) + jnp.sum(jnp.cosh(p["wide"] - 0.7))

    x0 = {"narrow": jnp.zeros(2, narrow), "wide": jnp.zeros(3)}
    run = jqn.minimize(fun, x0)
    assert run.success
    chex.assert_trees_all_equal_dtypes(run.x, run.jac, x0)
    close(run.x["narrow"].astype(float), 1.3, 4 * float(jnp.finfo(narrow).eps))
    close(run.x["wide"], 0.7, max(1e-5, float(jnp.finfo(narrow).eps)))
    close(run.fun, fun(run.x), 1e-12)


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda x, a: (x - a) ** 2, 3),
        (lambda x, a: jnp.sum((x - a) ** 2), np.array([2, 4])),
        (lambda x, a: (x - a[0] - a[1]) ** 2, [1.0, 2.0]),
        (lambda x, pair: (x - pair.a - pair.b) ** 2, Pair(1.0, 2.0)),
        (lambda x, a: (x - a["at"]) ** 2, {"at": 3.0}),
        (
            lambda x, k, how, f, none: getattr(jnp, how)(f(x - jnp.arange(k))),
            (7, "sum", jnp.square, None),
        ),
        (lambda x, names: (x - len(names)) ** 2, {"a", "b", "c"}),
    ],
)
def test_forms_of_args(fun, args):
    close(jqn.minimize(fun, 0.0, args).x, 3)


@pytest.mark.parametrize("name", ["BFGS", "L-BFGS", "L-BFGS-B", "l_bfgs", "SSBroyden"])
def test_names_in_any_case(name):
    close(jqn.minimize(bowl, [0, 0], method=name, line_search="Wolfe").x, [3, -1])


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"fun": lambda x: x**2}, ValueError, r"fun must return a scalar.*\(2,\).*jnp.sum"),
        ({"fun": lambda x: (x[0], x)}, TypeError, "has_aux=True"),
        ({"fun": lambda x: None}, TypeError, "fun must return a real scalar"),
        ({"fun": lambda x: 1j * x[0]}, TypeError, "complex"),
        ({"fun": 3.0}, TypeError, "fun must be a function"),
        ({"has_aux": True}, TypeError, r"has_aux=True.*\(value, aux\)"),
        ({"value_and_grad": True}, TypeError, r"\(value, gradient\)"),
        ({"fun": lambda x: (x[0], x[:1]), "value_and_grad": True}, ValueError, "gradient.*match"),
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"x0": np.zeros((0, 2))}, ValueError, "x0 is empty"),
        ({"x0": [1j, 0]}, TypeError, "must return a real.*complex"),
        ({"autodiff": "both"}, ValueError, "autodiff.*reverse.*forward"),
        ({"x0": [[1, 2], [3]]}, ValueError, "x0 has rows of unequal"),
        ({"x0": {"w": np.ones(2), "step": np.int32(3)}}, TypeError, "integer leaf.*args"),
        ({"method": "bfsg"}, ValueError, "Unknown method 'bfsg'.*'sr1'.*'lbfgs'"),
        ({"method": jqn.BFGS}, TypeError, r"method=BFGS\(\)"),
        ({"line_search": "zoom"}, ValueError, "line_search.*'wolfe'"),
        ({"line_search": 0.9}, TypeError, "line_search must be"),
        ({"hess_inv0": np.eye(3)}, ValueError, r"hess_inv0 has shape \(3, 3\).*\(2, 2\)"),
        ({"hess_inv0": -1.0}, ValueError, "hess_inv0.*positive"),
        ({"hess_inv0": np.eye(2), "method": "lbfgs"}, ValueError, "scalar or a diagonal"),
        ({"gtol": -1}, ValueError, "gtol"),
        ({"xtol": "small"}, TypeError, "xtol must be a real number"),
        ({"ftol": [1e-3, 1e-4]}, ValueError, "ftol must be a scalar"),
        ({"maxiter": 2.5}, ValueError, "maxiter.*whole number"),
        ({"maxfev": 0}, ValueError, "maxfev"),
        ({"history": True}, TypeError, "history.*number of iterates"),
        ({"history": -1}, ValueError, "history"),
        ({"callback": 1}, TypeError, "callback must be a function"),
        ({"diff": "auto"}, ValueError, "diff.*implicit.*unroll"),
        ({"diff": "unroll", "progress": True}, ValueError, "no callback or progress"),
    ],
)
def test_wrong_calls(change, error, words):
    with pytest.raises(error, match=words):
        jqn.minimize(**{"fun": bowl, "x0": [0.0, 0.0], **change})


@pytest.mark.parametrize(
    ("part", "settings"),
    [
        (jqn.Wolfe, {"c2": 1.0}),
        (jqn.Wolfe, {"c2": 0.1, "c1": 0.5}),
        (jqn.Wolfe, {"c1": 0.0}),
        (jqn.Armijo, {"shrink": 1.0}),
        (jqn.Goldstein, {"c": 0.5}),
        (jqn.Huang, {"phi": 0.0}),
        (jqn.Huang, {"theta": np.nan}),
        (jqn.LBFGS, {"memory": 0}),
    ],
)
def test_settings_out_of_range(part, settings):
    with pytest.raises(ValueError, match=f"{next(iter(settings))}=.* is out of range"):
        part(**settings)


@pytest.mark.parametrize("method", ["bfgs", "newton"])
def test_a_huge_dense_matrix_is_refused_before_it_is_allocated(method):
    with pytest.raises(ValueError, match=r"limit of 5,000.*L-BFGS.*max_size=1000000"):
        jqn.minimize(jnp.sum, np.zeros(10**6), method=method)


def test_the_size_limit_can_be_raised():
    run = jax.eval_shape(
        lambda x: jqn.minimize(jnp.sum, x, method=jqn.BFGS(max_size=6000)), np.zeros(6000)
    )
    assert run.hess_inv.shape == (6000, 6000)
