"""Run a problem: at once if the call is outside every transformation, or as part of one."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jqn.common.settings import is_traced
from jqn.derivatives.implicit import attach
from jqn.derivatives.unrolled import run_unrolled
from jqn.execution.cache import remember
from jqn.execution.deferred import run_deferred
from jqn.execution.lanes import Grid, run_alone
from jqn.execution.machine import Machine, count_cores
from jqn.execution.plan import choose_plan
from jqn.execution.pool import run_many
from jqn.execution.stages import Stages, trace_stages
from jqn.execution.threads import SpanProgram
from jqn.execution.watching import batch_bar, ticket_for
from jqn.inputs.problem import Problem, as_typed, in_leaves
from jqn.inputs.skeleton import Skeleton, shape_of, take_apart
from jqn.results.result import Result
from jqn.solver.point import Point

# The results of one span. Each call clears that much memory, whatever the span's length.
SPAN_BYTES = 2**20


class Spread(NamedTuple):
    """How the user lets a batch spread."""

    mesh: Mesh | None = None
    workers: int | None = None
    lanes: int | None = None


def solve(problem: Problem, own: tuple[bool, ...], spread: Spread = Spread()) -> Result:  # noqa: B008
    """The result for `problem`. It is a batch if any of its arrays is marked as a run's `own`."""
    config: Any = jax.config
    if config.jax_disable_jit:
        # The objective has been traced by now, so no code of the user's is left to step through.
        with jax.disable_jit(False):
            return solve(problem, own, spread)
    options = problem.options
    eager = is_eager(*jax.tree.leaves(problem))
    if eager and callable(options.callback):
        with ticket_for(options.callback) as ticket:
            problem = problem._replace(options=options._replace(callback=ticket))
            return jax.block_until_ready(solve(problem, (*own, False), spread))
    skeleton, arrays = take_apart(problem)
    if eager and spread.mesh is None and not options.unroll and (place := _lone_cpu(arrays)):
        result = _Call(skeleton, own, spread).run_now(arrays, place, options.progress)
    else:
        call = _Call(skeleton, own, spread._replace(workers=None))
        result = remember(skeleton, arrays, call[1:], lambda: jax.jit(call.traced))(arrays)
    return as_typed(problem.objective.layout, result)


def is_eager(*leaves: Any) -> bool:
    """Whether an operation on `leaves` would run now. Under `jit` even one on constants waits."""
    return not is_traced(*leaves, _settings_number())


_NUMBERS = itertools.count()


@jax.jit
def _settings_number() -> Any:
    """A number for JAX's current settings, since `jit` traces anew whenever they matter."""
    return np.int32(next(_NUMBERS))


def _lone_cpu(arrays: list[Any]) -> tuple[Any, ...] | None:
    """What a compiled program is tied to, if a plain one for one CPU device suits `arrays`."""
    config: Any = jax.config
    if config.jax_debug_nans or config.jax_debug_infs:
        return None
    shardings = tuple(array.sharding if isinstance(array, jax.Array) else None for array in arrays)
    number = _settings_number()
    default = number.sharding
    devices = {
        device for sharding in (default, *filter(None, shardings)) for device in sharding.device_set
    }
    if len(devices) > 1 or devices.pop().platform != "cpu":
        return None
    return default, int(number)


class _Call(NamedTuple):
    """A problem without its arrays."""

    skeleton: Skeleton
    own: tuple[bool, ...]
    spread: Spread

    def run_now(self, arrays: list[Any], place: tuple[Any, ...], progress: bool) -> Result:
        """Plan, compile and run on the CPU, where a batch can have threads."""
        lanes, cores = self.spread.lanes, 1
        if any(self.own):
            cores = min(count_cores(), self.spread.workers or math.inf)  # type: ignore[assignment]
        use = self.own, lanes, cores, place
        program = remember(self.skeleton, arrays, use, lambda: self._compile(arrays, cores))
        if isinstance(program, SpanProgram):
            return program.run(arrays, progress)
        return program(arrays)

    def _compile(self, arrays: list[Any], cores: int) -> Any:
        stages, extra, grid = self._stages(arrays)
        machine = Machine("cpu", cores, kernels=True, eager=True)
        shared = grid.shared([*map(shape_of, (*arrays, *extra))])
        plan, stages = choose_plan(stages, machine, grid.count, shared, self.spread.lanes)
        finish = functools.partial(in_leaves, self.skeleton.fill(arrays).objective.layout)
        if grid.count is None:
            alone = jax.jit(lambda arrays: run_alone(stages, plan, finish, [*arrays, *extra]))
            options: Any = {} if plan.optimise else {"xla_backend_optimization_level": 0}
            return alone.lower(arrays).compile(options)
        leaves = jax.tree.leaves(stages.conclude.program.output)
        row_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
        capacity = min(grid.count, max(SPAN_BYTES // row_bytes, 4 * plan.lanes))

        def run_span(arrays: list[Array], *span: Any) -> Result:
            return run_many(stages, plan, finish, grid, [*arrays, *extra], span, capacity)

        compiled = jax.jit(run_span).lower(arrays, np.int32(0), np.int32(0)).compile()
        return SpanProgram(compiled, plan, grid.count, capacity)

    def traced(self, arrays: list[Array]) -> Result:
        """The result with its derivatives, as part of a larger program."""
        mesh, count = self.spread.mesh, self._count(arrays)
        if mesh is None or not count:
            return self._on_one_device(count, True, arrays)
        spare = -count % mesh.size
        padded = [
            jnp.concatenate([a, jnp.repeat(a[-1:], spare, axis=0)]) if own and spare else a
            for a, own in zip(arrays, self.own, strict=True)
        ]
        # Automatic axes take inputs however they are laid out, and allow the final slice.
        mesh = Mesh(mesh.devices, mesh.axis_names)
        rows = PartitionSpec(mesh.axis_names)

        def share(arrays: list[Array]) -> Result:
            return self._on_one_device(count, lax.axis_index(mesh.axis_names) == 0, arrays)

        specs = [rows if own else PartitionSpec() for own in self.own]
        shared = jax.shard_map(share, mesh=mesh, in_specs=(specs,), out_specs=rows, check_vma=False)
        return jax.tree.map(lambda leaf: leaf[:count], shared(padded))

    def _on_one_device(self, total: Any, speaks: Any, arrays: list[Array]) -> Result:
        options, count = self.skeleton.fill(arrays).options, self._count(arrays)

        def for_each(work: Any, *rest: Any) -> Result:
            def one(arrays: list[Array], *rest: Any) -> Result:
                problem = self.skeleton.fill(arrays)
                return in_leaves(problem.objective.layout, work(problem, *rest))

            axes = [0 if own else None for own in self.own], *[0] * len(rest)
            return (one if count is None else jax.vmap(one, axes))(arrays, *rest)

        if options.unroll:
            return for_each(run_unrolled)
        stages, extra, grid = self._stages(arrays)
        report = batch_bar(count, total, speaks) if options.progress and count else None
        fixed = lax.stop_gradient([*arrays, *extra])
        return for_each(
            _differentiable, run_deferred(stages, grid, fixed, self.spread.lanes, report)
        )

    def _count(self, arrays: list[Any]) -> Any:
        return arrays[0].shape[0] if self.own[0] else None

    def _stages(self, arrays: list[Any]) -> tuple[Stages, list[Any], Grid]:
        count, problem = self._count(arrays), self.skeleton.fill(arrays)
        type_of = functools.partial(shape_of, joint=problem.objective.is_joint)
        bar = count is None and problem.options.progress
        stages, extra = trace_stages(self.skeleton, list(map(type_of, arrays, self.own)), bar)
        return stages, extra, Grid.of(count, (*self.own, *[False] * len(extra)))


def _differentiable(problem: Problem, result: Result) -> Result:
    """`result` with its implicit derivatives."""
    point = Point(result.x, result.fun, result.jac, result.aux)
    point = attach(problem.objective, problem.params, problem.options.box, point, result.success)
    return dataclasses.replace(result, x=point.x, fun=point.value, jac=point.grad, aux=point.aux)
