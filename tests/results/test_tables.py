"""Results as text, as HTML and as pandas tables."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import close

import jqn

pytestmark = pytest.mark.usefixtures("as_users_do")

T = np.linspace(0, 1, 12)
SLOPES = np.arange(6.0)
Y = 1 + SLOPES[:, None] * T + 0.01 * np.random.default_rng(0).normal(size=(6, 12))
WELLS = pd.Index(list("abcdef"), name="well")


def line(t, level, slope):
    return level + slope * t


def test_a_batch_of_fits_keeps_the_index_of_its_frame():
    fits = jqn.curve_fit(line, T, pd.DataFrame(Y, WELLS), batched=True, intervals=0.95)
    table = pickle.loads(pickle.dumps(fits)).to_dataframe()
    assert table.index.equals(WELLS)
    assert list(table)[:5] == ["level", "level_error", "level_lower", "level_upper", "slope"]
    close(table["slope"], SLOPES, 0.05)
    close(table["slope_error"], fits.errors["slope"], 0)
    assert table["success"].all()
    assert set(table["status"]) == {"CONVERGED"}


def test_a_stack_keeps_its_coordinates():
    stack = xr.DataArray(Y.reshape(2, 3, 12), {"row": [10, 20]}, ("row", "column", "time"))
    table = jqn.curve_fit(line, T, stack, batched=2).to_dataframe()
    assert table.index.names == ["row", "column"]
    close(table.loc[(20, 1), "slope"], 4, 0.05)
    pixels = jqn.curve_fit(line, T, stack.stack(pixel=("row", "column")).T, batched=True)
    assert pixels.to_dataframe().index.equals(table.index)


def test_lone_and_shared_fits_and_names_that_clash():
    lone = jqn.curve_fit(lambda t, dof, dof_error: line(t, dof, dof_error), T, Y[2]).to_dataframe()
    close(lone[["dof", "dof_error", "dof_"]], [[1, 2, 10]], 0.05)
    shared = jqn.curve_fit(line, T, Y, batched=True, shared="level").to_dataframe()
    assert shared["dof"].tolist() == [65] * 6


def test_runs_keep_the_index_of_their_arguments():
    def loss(p, centre):
        return (p["a"] - centre) ** 2 + jnp.sum((p["b"] - 1) ** 2)

    centres, x0 = pd.Series(SLOPES, WELLS), {"a": np.zeros(6), "b": np.zeros((6, 2))}
    runs = jqn.minimize_batch(loss, x0, centres, args_axes=0).to_dataframe()
    fits = jqn.max_likelihood(loss, {"a": 0.0, "b": np.zeros(2)}, centres, args_axes=0)
    for table in (runs, fits.to_dataframe()):
        assert table.index.equals(WELLS)
        close(table[["a", "b[1]"]], np.c_[SLOPES, np.ones(6)], 1e-4)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: jqn.minimize(jnp.cosh, x).to_dataframe())(1.0)


def test_restarts_have_a_row_for_each_minimum():
    found = jqn.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, [-2.0, -1.5, 1.5])
    close(found.to_dataframe()[["x", "starts"]], [[-1.03, 2], [0.97, 1]], 0.01)


def test_names_are_printed_and_stay_text_in_a_notebook():
    def loss(p):
        return (p["a<b>&"] - 2) ** 2

    p0 = {"a<b>&": 0.0}
    starts = {"a<b>&": np.zeros(2)}
    for found in jqn.minimize(loss, p0), jqn.max_likelihood(loss, p0), jqn.multistart(loss, starts):
        assert "a<b>&" in str(found)
        assert "<table>" in found._repr_html_()
        assert "a&lt;b&gt;&amp;" in found._repr_html_()
        assert "<b>" not in found._repr_html_()


def test_a_value_has_as_many_digits_as_its_error_needs():
    y = 1700000020.2444 + np.array([-0.0044, 0.0044])
    assert "1700000020.2444 " in str(jqn.curve_fit(lambda t, centre: centre, [0, 1], y, [1.7e9]))
