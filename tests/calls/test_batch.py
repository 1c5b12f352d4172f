"""Batches: eager, jit, vmap, the pool and many devices all agree."""

import socket
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from support import ROOT, close, rosenbrock

import jqn
from jqn import Status


def tilted(x, centre):
    return jnp.sum(jnp.cosh(x - centre)) + x[0] * x[1] / 4, {"sum": jnp.sum(x)}


def scattered(x, centre):
    """`tilted`, with an operation that keeps it out of the solver's kernel."""
    return tilted(x[np.array([1, 0, 2])][np.array([1, 0, 2])], centre)


OPTIONS = {"has_aux": True, "history": 3, "gtol": 1e-5}


def assert_same(a, b):
    chex.assert_trees_all_close(a, b, rtol=1e-6, atol=1e-9)


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("fun", [tilted, scattered])
def test_eager_jit_vmap_and_batch_agree(fun):
    starts, centres = np.random.default_rng(0).normal(size=(2, 601, 3))

    def solve(x0, centre):
        return jqn.minimize(fun, x0, centre, **OPTIONS)

    runs = jax.device_get(list(map(jax.jit(solve), starts, centres)))
    one_by_one = jax.tree.map(lambda *rows: np.stack(rows), *runs)
    assert np.all(one_by_one.success)
    assert_same(solve(starts[5], centres[5]), runs[5])
    assert_same(jax.vmap(solve)(starts, centres), one_by_one)
    assert_same(jqn.minimize_batch(fun, starts, centres, args_axes=0, **OPTIONS), one_by_one)


@pytest.mark.parametrize("count", [0, 1, 257])
@pytest.mark.parametrize("fun", [tilted, scattered])
def test_any_batch_size(count, fun):
    centres = np.linspace(-1, 1, count)
    runs = jax.jit(lambda x0s: jqn.minimize_batch(fun, x0s, centres, args_axes=0, has_aux=True))(
        np.ones((count, 3))
    )
    assert runs.hess_inv.shape == (count, 3, 3)
    close(runs.x[:, 2], centres)


def line_fit(p, t, data, weight):
    return weight * jnp.sum((p["slope"] * t + p["level"] - data["y"]) ** 2)


@pytest.mark.parametrize("axes", [(None, 1, None), [None, {"y": -1}, None]])
def test_one_fit_for_each_data_set(axes):
    t, y = np.linspace(0, 1, 9), np.random.default_rng(0).normal(size=(9, 5))
    starts = {"slope": np.zeros(5), "level": np.zeros(5)}
    runs = jqn.minimize_batch(line_fit, starts, (t, {"y": y}, 2), args_axes=axes)
    close([runs.x["slope"], runs.x["level"]], np.polyfit(t, y, 1))


@pytest.mark.usefixtures("either_path")
def test_a_bad_lane_harms_no_other():
    starts = np.random.default_rng(0).uniform(-2, 2, (300, 2))
    spoilt = starts.copy()
    spoilt[[3, 280]], spoilt[7] = np.nan, 1e12
    clean, mixed = (jqn.minimize_batch(rosenbrock, x0s, maxiter=300) for x0s in (starts, spoilt))
    assert mixed.status[3] == mixed.status[280] == Status.NONFINITE_START
    assert "2 of 300: x0" in mixed.message
    chex.assert_trees_all_equal(
        *(jax.tree.map(lambda v: np.delete(v, [3, 7, 280], 0), runs) for runs in (clean, mixed))
    )


@pytest.mark.usefixtures("either_path")
def test_batches_nest():
    def solve(centre):
        return jqn.minimize_batch(lambda x: jnp.cosh(x - centre), jnp.arange(3.0)).x

    centres = np.arange(4.0).reshape(2, 2)
    close(jax.vmap(jax.vmap(solve))(centres), np.repeat(centres[..., None], 3, axis=2))


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"x0s": 1.0}, ValueError, "x0s needs the same leading axis"),
        ({"x0s": {"a": np.ones(2), "b": np.ones(3)}}, ValueError, "same leading axis"),
        ({"args": np.ones(5), "args_axes": 0}, ValueError, r"args_axes.*\(5,\).*4 starts"),
        ({"args": (1.0, 2.0), "args_axes": (0, None, None)}, ValueError, "args_axes must be"),
        ({"args": 1.0, "args_axes": "rows"}, TypeError, "args_axes must hold"),
        ({"tol": 1e-3}, TypeError, "Unknown option 'tol'"),
        ({"mesh": 2}, TypeError, "mesh must be"),
    ],
)
def test_wrong_calls(change, error, words):
    with pytest.raises(error, match=words):
        jqn.minimize_batch(**{"fun": rosenbrock, "x0s": np.ones((4, 2)), **change})


@pytest.mark.parametrize(("count", "fun"), [(1, tilted), (10, tilted), (601, scattered)])
def test_many_devices_give_the_results_of_one(count, fun):
    starts, centres = np.random.default_rng(0).normal(size=(2, count, 3))
    mesh = jax.make_mesh((2,), ("starts",))
    spread, alone = (
        jqn.minimize_batch(fun, starts, centres, args_axes=0, mesh=m, **OPTIONS)
        for m in (mesh, None)
    )
    assert_same(spread, alone)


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
