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


@pytest.fixture
def object_files(tmp_path_factory):
    """Compiles `solve` for zeros of a shape. XLA makes an object file for each kernel."""

    def of(solve, shape, **settings):
        folder = tmp_path_factory.mktemp("dump")
        code = f"jax.jit({solve}).lower(np.zeros({shape})).compile()"
        new_process(code, XLA_FLAGS=f"--xla_dump_to={folder}", **settings)
        return list(folder.glob("*.o"))

    return of


@pytest.mark.parametrize(
    "call",
    [
        "jqn.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x, bounds=jqn.Bounds(-3, 3)).x",
        "jqn.minimize(jqn.SumOfSquares(lambda x: jnp.sinh(x - 1)), x, method='lm').x",
    ],
    ids=["bfgs", "lm"],
)
@pytest.mark.sampled(2)
def test_xla_really_makes_one_kernel(call, object_files):
    """XLA silently compiles each fusion on its own where its emitter lacks an operation, and from
    jaxlib 0.12.2 on where a batch is large."""
    solve = f"jax.vmap(lambda x: {call})"
    portable = object_files(solve, (2, 5), JQN_SINGLE_KERNEL="0")
    for shape in [(2, 5), (20_000, 5)]:
        # The buffers of a batch are zeroed before its kernel begins.
        kernels = [v for v in object_files(solve, shape) if "wrapped_broadcast" not in v.name]
        assert 0 < len(kernels) <= 4 < len(portable)


def test_the_solver_of_a_large_pool_stays_one_kernel(object_files):
    """A sort keeps the objective out of the kernel. The solver has about 70 fusions."""
    options = "method='lbfgs', gtol=1e-4, verify=False"
    solve = f"jax.vmap(lambda x: jqn.minimize(lambda x: x @ jnp.sort(x), x, {options}).x)"
    portable = object_files(solve, (256, 30), JQN_SINGLE_KERNEL="0")
    assert 0 < len(object_files(solve, (256, 30))) < len(portable) - 30


def test_xla_keeps_a_descent_and_its_check_apart(object_files):
    """Merged into one kernel, they would compile on one thread."""
    solve = "lambda x: jqn.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x).x"
    sizes = sorted(path.stat().st_size for path in object_files(solve, 64))
    assert sizes[-1] < 4 * sizes[-2]
    assert len(sizes) < 16
