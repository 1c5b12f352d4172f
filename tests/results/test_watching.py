"""History, callbacks, progress bars, printing and plots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from support import bowl, close, rosenbrock

import jqn
from jqn import Status

START = np.array([-1.2, 1.0])


def test_history_holds_the_start_and_each_iterate():
    run = jqn.minimize(rosenbrock, START, history=60)
    history, rows = run.history, int(run.nit) + 1
    np.testing.assert_array_equal([history.x[0], history.x[rows - 1]], [START, run.x])
    values, grads = jax.vmap(jax.value_and_grad(rosenbrock))(history.x[:rows])
    close(history.fun[:rows], values)
    close(history.grad_norm[:rows], np.linalg.norm(grads, axis=1))
    assert all(np.isnan(leaf[rows:]).all() for leaf in jax.tree.leaves(history))
    lines = str(history).splitlines()
    assert len(lines) == rows + 1
    assert [line.split() for line in lines[:2]] == [
        ["k", "x", "f", "‖g‖", "α"],
        ["0", "[-1.2,", "1]", "24.2", "232.9", "0"],
    ]


def test_a_full_history_keeps_the_first_rows_and_the_run_goes_on():
    short, long, off = (jqn.minimize(rosenbrock, START, history=length) for length in (4, 60, 0))
    close(short.history.x, long.history.x[:4])
    assert short.nit == long.nit == off.nit
    assert off.history is None


def test_the_callback_sees_each_iterate_as_a_pytree():
    seen = []
    run = jqn.minimize(
        lambda p: rosenbrock(p["x"]),
        {"x": START},
        callback=lambda it: seen.append(it) or 1,
        history=60,
    )
    assert run.success
    assert [iterate.nit for iterate in seen] == list(range(1, run.nit + 1))
    close([iterate.x["x"] for iterate in seen], run.history.x["x"][1 : run.nit + 1])


def raise_at_three(iterate):
    if iterate.nit == 3:
        raise StopIteration


@pytest.mark.parametrize("callback", [raise_at_three, lambda iterate: iterate.nit == 3])
def test_the_callback_can_stop_the_run(callback):
    run = jax.jit(lambda x0: jqn.minimize(rosenbrock, x0, callback=callback))(START)
    assert (run.status, run.nit, run.success) == (Status.CALLBACK, 3, False)


@pytest.mark.parametrize("batch", ["vmap", "minimize_batch"])
@pytest.mark.long
def test_the_callback_stops_only_its_own_lane(batch):
    starts, options = np.array([-3.0, 3.0]), {"callback": lambda iterate: iterate.x < 0}

    def fun(x):
        return jnp.cosh(jnp.abs(x) - 1)

    if batch == "vmap":
        runs = jax.vmap(lambda x0: jqn.minimize(fun, x0, **options))(starts)
    else:
        runs = jqn.minimize_batch(fun, starts, **options)
    assert runs.status.tolist() == [Status.CALLBACK, Status.CONVERGED]


def test_progress_bars(capfd):
    run = jqn.minimize(rosenbrock, START, progress=True)
    jqn.minimize_batch(rosenbrock, np.random.default_rng(0).normal(size=(700, 2)), progress=True)
    jax.effects_barrier()
    printed = capfd.readouterr()
    assert printed.out == ""
    for words in ("iteration 5 of", f"ended after {run.nit} iterations", "700/700 starts"):
        assert words in printed.err
    assert printed.err.count("\n") == 2


def test_a_bar_shows_a_batch_under_way(capfd):
    """Inside `jit` it is drawn as runs end, and not by the clock."""
    starts = np.random.default_rng(0).normal(size=(700, 2))
    jax.jit(lambda v: jqn.minimize_batch(rosenbrock, v, progress=True).x)(starts)
    jax.effects_barrier()
    assert "#." in capfd.readouterr().err


def test_a_watched_solve_has_a_derivative():
    close(
        jax.grad(
            lambda a: jqn.minimize(lambda x: jnp.cosh(x - 2 * a), 0.0, callback=lambda _: None).x
        )(1.0),
        2,
    )


def test_results_print_briefly_wherever_they_are():
    text = str(jqn.minimize(lambda x: jnp.sum((x - 2) ** 2), np.zeros(100)))
    assert "CONVERGED" in text
    assert "[2, 2, 2, 2, 2, 2, …]" in text
    assert len(text.splitlines()) == 7
    assert "2 of 2: Converged" in str(jqn.minimize_batch(bowl, np.zeros((2, 2))))
    assert "x=float64[2]" in str(jax.eval_shape(lambda: jqn.minimize(bowl, START, history=2)))
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda x0: jqn.minimize(bowl, x0).message, START)


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    pyplot.close(figure)


@pytest.mark.long
def test_paths_over_contours(ax):
    runs = {
        name: jqn.minimize(rosenbrock, START, method=name, history=99) for name in ("bfgs", "sr1")
    }
    assert jqn.plot.paths(rosenbrock, runs, xlim=(-2, 2), ax=ax) is ax
    assert (ax.get_legend_handles_labels()[1], ax.get_xlim()) == (["bfgs", "sr1"], (-2, 2))
    close(ax.lines[1].get_xydata(), runs["sr1"].history.x[: runs["sr1"].nit + 1])


def test_convergence_curves_of_a_batch(ax):
    runs = jqn.minimize_batch(rosenbrock, np.array([START, -START]), history=10)
    assert jqn.plot.convergence(runs, minimum=-1.0, ax=ax) is ax
    close([line.get_ydata() for line in ax.lines], runs.history.fun + 1)


def test_basins(ax):
    found = jqn.multistart(
        lambda p: (p[0] ** 2 - 1) ** 2 + p[1] ** 2, [[-1.1, 1], [1.1, 1], [1.2, -1]]
    )
    colours = jqn.plot.basins(found, ax=ax).collections[0].get_facecolors().tolist()
    assert colours[0] != colours[1] == colours[2]


def test_plots_say_what_they_need(ax):
    with pytest.raises(ValueError, match="history=100"):
        jqn.plot.convergence(jqn.minimize(bowl, START), ax=ax)
    with pytest.raises(ValueError, match="needs 2 unknowns, not 3"):
        jqn.plot.paths(rosenbrock, jqn.minimize(rosenbrock, np.zeros(3), history=3), ax=ax)
