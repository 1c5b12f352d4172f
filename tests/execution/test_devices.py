"""Meshes, sharded arrays and many processes."""

import functools
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from support import ROOT, TILTED_OPTIONS, assert_same, close, rosenbrock, scattered, tilted

import jqn
from jqn.fitting.data import read_ydata
from jqn.native.kernel import Kernel


@pytest.mark.parametrize(("count", "fun"), [(1, tilted), (10, tilted), (601, scattered)])
@pytest.mark.sampled(3)
def test_many_devices_give_the_results_of_one(count, fun):
    starts, centres = np.random.default_rng(0).normal(size=(2, count, 3))
    mesh = jax.make_mesh((2,), ("starts",))
    spread, alone = (
        jqn.minimize_batch(fun, starts, centres, args_axes=0, mesh=m, **TILTED_OPTIONS)
        for m in (mesh, None)
    )
    assert_same(spread, alone)


@pytest.mark.parametrize("options", [{}, {"nan_policy": "omit", "intervals": 0.9}, {"shared": "b"}])
@pytest.mark.sampled(3)
def test_a_fit_stays_on_the_device_of_its_data(options):
    t, second = np.arange(6.0), jax.devices()[1]
    y = jax.device_put(2 + 3 * t + np.random.default_rng(0).normal(size=(4, 6)) / 100, second)
    assert read_ydata(y, 1).values is y
    fit = jqn.curve_fit(lambda t, a, b: a + b * t, t, y, batched=True, **options)
    assert {v.device for v in jax.tree.leaves(fit) if isinstance(v, jax.Array)} == {second}
    close(fit.x, np.tile([2, 3], (4, 1)), 0.02)


@pytest.mark.parametrize("options", [{"intervals": 0.9}, {"shared": "b"}])
@pytest.mark.sampled(2)
def test_every_part_of_a_fit_uses_the_mesh(options, monkeypatch):
    t, counts, run = np.arange(6.0), set(), Kernel.__call__
    y = 2 + 3 * t + np.random.default_rng(0).normal(size=(10, 6)) / 100
    fit = functools.partial(jqn.curve_fit, lambda t, a, b: a + b * t, t, y, batched=True, **options)
    alone = fit()
    monkeypatch.setattr(Kernel, "__call__", lambda *v: counts.add(v[2][0]) or run(*v))
    assert_same(fit(mesh=Mesh(jax.devices(), "rows")), alone)
    assert counts == {5}


def test_devices_do_not_communicate():
    mesh = Mesh(jax.devices(), "starts")
    starts = jax.device_put(np.zeros((8, 2)), NamedSharding(mesh, PartitionSpec("starts")))
    compiled = (
        jax.jit(lambda x0s: jqn.minimize_batch(rosenbrock, x0s, mesh=mesh)).lower(starts).compile()
    )
    assert not any(
        word in compiled.as_text() for word in ("all-reduce", "all-gather", "collective-permute")
    )
    assert [shard.data.shape for shard in compiled(starts).x.addressable_shards] == [(4, 2)] * 2


def test_vmap_over_sharded_starts():
    rows = NamedSharding(Mesh(jax.devices(), "starts"), PartitionSpec("starts"))
    starts = jax.device_put(np.zeros((8, 2)), rows)
    close(jax.jit(jax.vmap(lambda x0: jqn.minimize(rosenbrock, x0).x))(starts), 1)


@pytest.mark.long
def test_sharded_data_and_unknowns():
    rows = NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec("rows"))
    data = np.random.default_rng(0).normal(size=(8, 4))
    x0, spread = jax.device_put((np.zeros(4), data), rows)
    close(jqn.minimize(lambda x, data: jnp.sum((data - x) ** 2), x0, spread).x, data.mean(axis=0))
    close(jqn.minimize_batch(lambda x: jnp.sum(jnp.cosh(x - 1)), spread).x, 1)


def test_inside_a_shard_map_of_the_user():
    rows = PartitionSpec("starts")
    solve = jax.vmap(lambda centre: jqn.minimize(lambda x: jnp.cosh(x - centre), 0.0).x)
    spread = jax.shard_map(
        solve, mesh=Mesh(jax.devices(), "starts"), in_specs=rows, out_specs=rows, check_vma=False
    )
    close(jax.jit(spread)(np.arange(4.0)), np.arange(4.0))


def on_each_device(solve, out=PartitionSpec("rows")):  # noqa: B008
    """With `shard_map`'s own checks on, as they are by default."""
    mesh = Mesh(jax.devices(), "rows")
    return jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=PartitionSpec("rows"), out_specs=out))


def gaps(x, data):
    return jnp.sum((x - data) ** 2)


def total_gaps(x, data):
    return jax.lax.psum(gaps(x, data), "rows")


def test_devices_solve_one_problem_together_or_one_each():
    together = on_each_device(lambda v: jqn.minimize(total_gaps, [0.0], v).x, PartitionSpec())
    apart = on_each_device(lambda v: jqn.minimize(gaps, [0.0], v).x)
    close(together(np.arange(4.0)), [1.5])
    close(apart(np.arange(4.0)), [0.5, 2.5])


@pytest.mark.parametrize(
    "solve",
    [
        lambda v: jqn.minimize(total_gaps, v, v).x,
        lambda v: jqn.minimize(lambda x: gaps(x, v), [0.0]).x,
    ],
)
def test_devices_that_could_fall_out_of_step_are_refused(solve):
    with pytest.raises(ValueError, match="differs between devices"):
        on_each_device(solve)(np.arange(4.0))


def test_grad_by_data_with_explicit_sharding():
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    data = jax.device_put(np.arange(4.0), NamedSharding(mesh, PartitionSpec("rows")))
    with jax.set_mesh(mesh):
        slopes = jax.grad(lambda data: jqn.minimize(gaps, 0.0, data).x)(data)
    close(slopes, 0.25)


@pytest.mark.long
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "examples.distributed", address, "2"]
    workers = [
        subprocess.Popen([*command, rank], cwd=ROOT, stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=180)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    for output in outputs:
        assert "1000 of 1000 starts converged, to 4 distinct minima" in output
        assert "on 2 devices" in output


@pytest.mark.long
def test_an_objective_may_spread_itself_over_devices():
    mesh, rows = jax.sharding.Mesh(jax.devices(), "rows"), jax.sharding.PartitionSpec("rows")

    def fun(x):
        gaps = jax.shard_map(lambda v: v**2, mesh=mesh, in_specs=rows, out_specs=rows)
        return gaps(x - np.arange(4.0)).sum()

    close(jqn.minimize(fun, np.zeros(4)).x, range(4))
    close(jqn.minimize_batch(fun, np.eye(4)).x, [range(4)] * 4)
