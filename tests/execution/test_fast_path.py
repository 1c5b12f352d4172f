"""No workload of the benchmarks falls from the single kernel unnoticed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import new_process

import jqn
from benchmarks.problems.applications import MAKERS
from benchmarks.problems.curves import CURVES, SPOT
from benchmarks.problems.functions import speed_workloads
from jqn.execution import deferred, plan, run

pytestmark = pytest.mark.usefixtures("single_kernels")


class Planned(Exception):
    """Ends a call before anything is compiled."""


@pytest.fixture
def kernel_of(monkeypatch):
    def report(*inputs):
        raise Planned(plan.choose_plan(*inputs)[0].kernel)

    def kernel_of(call, *inputs):
        with pytest.raises(Planned) as caught:
            call(*inputs)
        return caught.value.args[0]

    monkeypatch.setattr(run, "choose_plan", report)
    monkeypatch.setattr(deferred, "choose_plan", report)
    return kernel_of


def four_ways(one, many):
    mesh = jax.sharding.Mesh(jax.devices(), "starts")
    return [many, jax.jit(many), jax.jit(jax.vmap(one)), functools.partial(many, mesh=mesh)]


@pytest.mark.parametrize("workload", speed_workloads(), ids=lambda workload: workload.name)
def test_test_functions(workload, kernel_of):
    fun = jax.jit(workload.fun)
    ways = four_ways(*(functools.partial(f, fun) for f in (jqn.minimize, jqn.minimize_batch)))
    assert {kernel_of(way, workload.starts[:6]) for way in ways} == {plan.Kernel.RUN}


@pytest.mark.sampled(3)
@pytest.mark.parametrize("make", MAKERS, ids=lambda make: make.__name__)
def test_applications(make, kernel_of):
    app = make(np.random.default_rng(0)).cast("float64", 6)
    ways = four_ways(
        lambda x0, row: jqn.minimize(app.fun, x0, (row,)),
        lambda x0s, rows, **mesh: jqn.minimize_batch(app.fun, x0s, (rows,), args_axes=0, **mesh),
    )
    assert {kernel_of(way, app.starts, app.data) for way in ways} == {plan.Kernel.RUN}


@pytest.mark.sampled(3)
@pytest.mark.parametrize("curve", [*CURVES, SPOT], ids=lambda curve: curve.name)
def test_curve_fits(curve, kernel_of):
    fit = functools.partial(
        jqn.curve_fit, functools.partial(curve.model, jnp), curve.t, p0=curve.p0
    )
    ways = four_ways(fit, functools.partial(fit, batched=True))
    assert {kernel_of(way, curve.simulate(6)[1]) for way in ways} == {plan.Kernel.RUN}


@pytest.mark.usefixtures("single_kernels")
@pytest.mark.parametrize(
    "call",
    [
        "jqn.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x, bounds=jqn.Bounds(-3, 3)).x",
        "jqn.minimize(jqn.SumOfSquares(lambda x: jnp.sinh(x - 1)), x, method='lm').x",
    ],
    ids=["bfgs", "lm"],
)
@pytest.mark.sampled(2)
def test_xla_really_makes_one_kernel(call, tmp_path):
    """Where its emitter lacks an operation, XLA silently compiles each fusion on its own."""
    code = f"jax.jit(jax.vmap(lambda x: {call})).lower(np.zeros((2, 5))).compile()"
    objects = []
    for allowed in "10":
        flags = f"--xla_dump_to={tmp_path / allowed}"
        new_process(code, XLA_FLAGS=flags, JQN_SINGLE_KERNEL=allowed)
        objects.append([path.name for path in (tmp_path / allowed).glob("*.o")])
    # The buffers of a batch are zeroed before its kernel begins.
    kernels = [name for name in objects[0] if "wrapped_broadcast" not in name]
    assert 0 < len(kernels) <= 4 < len(objects[1])


@pytest.mark.usefixtures("single_kernels")
def test_xla_keeps_a_descent_and_its_check_apart(tmp_path):
    """Merged into one kernel, they would compile on one thread."""
    solve = "lambda x: jqn.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x).x"
    new_process(
        f"jax.jit({solve}).lower(np.zeros(64)).compile()", XLA_FLAGS=f"--xla_dump_to={tmp_path}"
    )
    sizes = sorted(path.stat().st_size for path in tmp_path.glob("*.o"))
    assert sizes[-1] < 4 * sizes[-2]
    assert len(sizes) < 16
