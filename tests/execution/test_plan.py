"""How problems are planned, and that every plan gives the same results."""

import os
import signal
import threading
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, close, rosenbrock, scattered, tilted

import jqn
from jqn.calls.minimize import with_defaults
from jqn.execution import machine
from jqn.execution.driver import Driver
from jqn.execution.host import SliceOutcome
from jqn.execution.machine import Machine
from jqn.execution.plan import Kernel, Plan, choose_plan
from jqn.execution.pool import Chunk, Grid, nest_for
from jqn.execution.stages import trace_stages
from jqn.inputs.static import partition, shape_of
from jqn.inputs.unknowns import read_unknowns
from jqn.objective.problem import read_problem

CPU, GPU = Machine("cpu", cores=4, kernels=True, brief=True), Machine("accelerator")
STARTS = np.random.default_rng(0).uniform(-2, 2, (300, 3))


def planned(fun, where, count, args=(), lanes=None, **options):
    problem, own = read_problem(
        fun, *read_unknowns(STARTS, "x0s", batched=True), args, with_defaults(options)
    )
    (static, arrays), own = (
        partition(problem),
        own.of_arrays(problem, len(partition(problem)[1])),
    )
    stages, _ = trace_stages(static, list(map(shape_of, arrays, own)), False)
    arrays, grid = list(map(jnp.asarray, arrays)), Grid.of(len(STARTS), own)
    return *choose_plan(stages, where, count, grid.shared(arrays), lanes), grid, arrays


def regression(w, table):
    return jnp.sum(jnp.logaddexp(0, table @ w))


@pytest.mark.usefixtures("single_kernels")
def test_on_a_cpu_the_objective_decides():
    def determinant(x):
        return jnp.linalg.slogdet(jnp.diag(x**2 + 1))[1]

    assert planned(rosenbrock, CPU, 300)[0] == Plan(Kernel.RUN, lanes=1, workers=4, brief=True)
    decay = jqn.SumOfSquares(lambda x: jnp.exp(-x) / jnp.sqrt(1 + x**2) - 0.5)
    assert planned(decay, CPU, 300, method="lm")[0].kernel is Kernel.RUN
    assert planned(determinant, CPU, 300)[0] == Plan(Kernel.SOLVER, lanes=1, workers=4)
    assert planned(regression, CPU, 3000, np.ones((3000, 3)))[0].lanes >= 16
    assert planned(regression, CPU, 3000, np.ones((3000, 3)), lanes=8)[0][1:3] == (2, 4)
    assert planned(rosenbrock, CPU._replace(kernels=False), 300)[0].kernel is Kernel.NONE


def test_an_accelerator_gets_a_wide_pool_within_its_memory():
    assert planned(rosenbrock, GPU, 10**6)[0].lanes == 2**16
    assert planned(rosenbrock, GPU, 10**6, lanes=100)[0].lanes == 100
    assert planned(regression, GPU, 10**6, np.ones((10**5, 3)))[0].lanes * 8 * 10**5 <= 2**30


@pytest.mark.parametrize("lanes", [None, 64], ids=["all at once", "refilled"])
def test_an_accelerators_plan_gives_the_same_results(lanes):
    plan, stages, grid, arrays = planned(rosenbrock, GPU, 300, lanes=lanes)
    assert plan.lanes == (lanes or 300)
    nest = nest_for(stages, plan, lambda r: r, arrays, Chunk(grid, 0, 300, 300))
    runs = jax.jit(lambda: nest.end(nest.run(nest.begin())))()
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
def test_working_memory_follows_lanes():
    def working_bytes(lanes):
        solve = jax.jit(
            lambda x0s, table: jqn.minimize_batch(regression, x0s, table, lanes=lanes).x
        )
        return (
            solve.lower(STARTS, np.ones((5000, 3))).compile().memory_analysis().temp_size_in_bytes
        )

    assert working_bytes(16) > 3 * working_bytes(2)


def test_cores_follow_a_containers_quota(tmp_path):
    (tmp_path / "own").write_text("0::/job/step\n")
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "cpu.max").write_text("150000 100000\n")
    (tmp_path / "job" / "step" / "cpu.max").write_text("max 100000\n")
    assert machine.quotas(tmp_path, tmp_path / "own") == [1.5]
    assert machine.quotas(tmp_path / "none", tmp_path / "none") == []


def test_cores_follow_affinity(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3}, raising=False)
    assert machine.count_cores() == 1


def chunks_of(work, count):
    def run_slice(arrays, state, request):
        work(request.first, request.length)
        return jnp.asarray(request.first + np.arange(count)), SliceOutcome(request.length, 1)

    plan = Plan(Kernel.NONE, lanes=1, workers=2)
    spec = types.SimpleNamespace(plan=plan, grid=Grid.of(count, ()), capacity=count)
    return Driver(
        types.SimpleNamespace(spec=spec, run_slice=run_slice, results=lambda _, rows: rows)
    )


def test_a_slow_chunk_leaves_the_rest_to_the_other_thread():
    rest_is_done, lengths = threading.Event(), []

    def work(first, length):
        if first == 0:
            assert rest_is_done.wait(60)
        lengths.append(length)
        if sum(lengths) == 99:
            rest_is_done.set()

    close(chunks_of(work, 100)([], progress=False), range(100))


def test_an_interrupt_stops_the_chunks():
    begun, caller = [], threading.get_ident()

    def work(first, length):
        begun.append(first)
        if len(begun) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.2)

    if caller != threading.main_thread().ident:
        pytest.skip("only the main thread hears of signals")
    # A process that was started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        chunks_of(work, 100)([], progress=False)
    signal.signal(signal.SIGINT, before)
    time.sleep(0.5)
    assert len(begun) < 20
