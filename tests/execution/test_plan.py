"""How problems are planned, and that every plan gives the same results."""

import re
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, close, forget_programs, rosenbrock, scattered, tilted

import jqn
from jqn.calls.minimize import with_defaults
from jqn.execution.host import Chunks, Driver
from jqn.execution.plan import choose_lanes, runs_of
from jqn.execution.spread import Spread
from jqn.execution.stages import trace_stages
from jqn.inputs.static import partition, shape_of
from jqn.inputs.unknowns import read_unknowns
from jqn.native.runs import Grid, Target
from jqn.objective.problem import read_problem

STARTS = np.random.default_rng(0).uniform(-2, 2, (300, 3))


def staged(fun, args=(), **options):
    problem, own = read_problem(
        fun, *read_unknowns(STARTS, "x0s", batched=True), args, with_defaults(options)
    )
    (static, arrays), own = (
        partition(problem),
        own.of_arrays(problem, len(partition(problem)[1])),
    )
    stages, _ = trace_stages(static, list(map(shape_of, arrays, own)), False)
    return stages, list(map(jnp.asarray, arrays)), own


def lanes_for(fun, on_cpu, count, args=(), most=None):
    stages, arrays, own = staged(fun, args)
    return choose_lanes(stages, on_cpu, Grid.of(count, own), arrays, most)


def regression(w, table):
    return jnp.sum(jnp.logaddexp(0, table @ w))


def test_on_a_cpu_the_objective_decides():
    def determinant(x):
        return jnp.linalg.slogdet(jnp.diag(x**2 + 1))[1]

    assert lanes_for(determinant, True, 300) == 1
    assert lanes_for(regression, True, 3000, np.ones((3000, 3))) >= 16
    assert lanes_for(regression, True, 3000, np.ones((3000, 3)), most=8) == 8


def test_an_accelerator_gets_a_wide_pool_within_its_memory():
    assert lanes_for(rosenbrock, False, 10**6) == 2**16
    assert lanes_for(rosenbrock, False, 10**6, most=100) == 100
    assert lanes_for(regression, False, 10**6, np.ones((10**5, 3))) * 8 * 10**5 <= 2**30


def test_shared_arrays_are_not_charged_to_each_lane():
    def standardised(w, X):
        return regression(w, (X - X.mean(0)) / X.std(0))

    funs = regression, lambda w, X: jnp.sum(jnp.logaddexp(0, w @ X.T)), standardised
    lanes = [lanes_for(fun, False, 10**6, np.ones((10**5, 3))) for fun in funs]
    assert max(lanes) == min(lanes) > 100


@pytest.mark.parametrize("lanes", [None, 64], ids=["all at once", "refilled"])
def test_an_accelerators_plan_gives_the_same_results(lanes):
    stages, arrays, own = staged(rosenbrock)
    plan = runs_of(stages, Spread(lanes=lanes))
    given = Target("accelerator"), Grid.of(300, own), arrays, range(len(plan.types)), None
    leaves = jax.jit(lambda: plan.by_xla(plan, *given))()
    runs = jax.tree.unflatten(jax.tree.structure(stages.conclude.output), leaves)
    expected = jqn.minimize_batch(rosenbrock, STARTS)
    close(runs.x, expected.x)
    assert np.mean(runs.nfev == expected.nfev) > 0.9
    assert np.all(runs.success)


@pytest.mark.parametrize("fun", [tilted, scattered])
def test_results_do_not_depend_on_workers_or_lanes(fun):
    def solve(**spread):
        return jqn.minimize_batch(
            fun, STARTS, STARTS[::-1], args_axes=0, has_aux=True, gtol=1e-6, **spread
        )

    assert_same(solve(workers=1, lanes=7), solve())


@pytest.mark.long
def test_working_memory_follows_lanes(monkeypatch):
    monkeypatch.setenv("JQN_NATIVE", "0")

    def working_bytes(lanes):
        solve = jax.jit(
            lambda x0s, table: jqn.minimize_batch(regression, x0s, table, lanes=lanes).x
        )
        return (
            solve.lower(STARTS, np.ones((5000, 3))).compile().memory_analysis().temp_size_in_bytes
        )

    assert working_bytes(16) > 3 * working_bytes(2)


def test_a_slow_chunk_leaves_the_rest_to_the_other_thread():
    rest_is_done, firsts = threading.Event(), []
    driver = Driver(lambda arrays, _: arrays[0], [np.arange(100)], Chunks((True,), 100, 7, 2))
    program = driver.program

    def slow_at_first(arrays, signals, first):
        if first == 0:
            assert rest_is_done.wait(60)
        firsts.append(first)
        if len(firsts) == 14:
            rest_is_done.set()
        return program(arrays, signals, first)

    driver.program = slow_at_first
    close(driver([np.arange(100)]), range(100))


def test_under_jit_a_batch_takes_as_many_threads_as_it_may(monkeypatch):
    def scratch_bytes(**workers):
        solve = jax.jit(lambda x0s: jqn.minimize_batch(rosenbrock, x0s, **workers).x)
        return int(re.search(r"tensor<(\d+)xui8>", solve.lower(STARTS).as_text())[1])

    monkeypatch.delenv("JQN_NATIVE", raising=False)
    monkeypatch.setattr("joblib.cpu_count", lambda: 6)
    forget_programs()
    one = scratch_bytes(workers=1)
    assert [round(scratch_bytes(workers=k) / one) for k in (None, 2, 9)] == [6, 2, 6]
