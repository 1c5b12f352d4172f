"""Run a problem: at once if the call is outside every transformation, or as part of one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jqn.common.settings import JaxSettings, is_traced, jax_settings
from jqn.derivatives.solutions import differentiable
from jqn.derivatives.unrolled import run_unrolled
from jqn.execution.cache import remember
from jqn.execution.compiling import CompileSpec, placeholders
from jqn.execution.deferred import run_deferred
from jqn.execution.driver import Driver
from jqn.execution.host import compile_nest
from jqn.execution.machine import Machine, count_cores, host_memory
from jqn.execution.memory import require_room
from jqn.execution.plan import choose_plan
from jqn.execution.pool import Grid
from jqn.execution.stages import Stages, trace_stages
from jqn.execution.watching import batch_bar, ticket_for
from jqn.inputs.options import Options
from jqn.inputs.static import StaticPart, partition, shape_of
from jqn.objective.problem import Batched, Problem, as_user_pytrees, in_leaves
from jqn.results.result import Result

# A tiny problem takes this many iterations in well under a second, and so needs no slices.
BRIEF_ITERATIONS = 30_000

WhileCompiling = Callable[[Result], Any] | None


class Spread(NamedTuple):
    """How the user lets a batch spread."""

    mesh: Mesh | None = None
    workers: int | None = None
    lanes: int | None = None


def solve(
    problem: Problem,
    batched: Batched,
    spread: Spread = Spread(),  # noqa: B008
    while_compiling: WhileCompiling = None,
) -> Result:
    """The result for `problem`, which is a lone run unless `x0` is `batched`.

    `while_compiling` is called with a result of placeholders, as other threads compile the run.
    """
    config: Any = jax.config
    if config.jax_disable_jit:
        # The objective has been traced by now, so no code of the user's is left to step through.
        with jax.disable_jit(False):
            return solve(problem, batched, spread)
    options = problem.options
    (static, arrays), settings = partition(problem), jax_settings()
    # Under `jit` the arrays may all be concrete, but the witness is still a tracer.
    eager = not is_traced(*arrays, settings.witness)
    if eager and callable(options.callback):
        with ticket_for(options.callback) as ticket:
            problem = problem._replace(options=options._replace(callback=ticket))
            return jax.block_until_ready(solve(problem, batched, spread))
    rows = batched.of_arrays(problem, len(arrays))
    if eager and spread.mesh is None and not options.unroll and _on_one_cpu(arrays, settings):
        result = _Call(static, rows, spread).run_now(arrays, settings, options, while_compiling)
    else:
        call = _Call(static, rows, spread._replace(workers=None))
        result = remember(static, arrays, call[1:], lambda: jax.jit(call.traced))(arrays)
    return as_user_pytrees(problem.objective.layout, result)


def _on_one_cpu(arrays: list[Any], settings: JaxSettings) -> bool:
    """Whether a plain program for one CPU device suits `arrays`."""
    config: Any = jax.config
    if config.jax_debug_nans or config.jax_debug_infs:
        return False
    shardings = {getattr(array, "sharding", None) for array in (*arrays, settings.witness)}
    devices = {device for sharding in shardings if sharding for device in sharding.device_set}
    return len(devices) == 1 and devices.pop().platform == "cpu"


class _Call(NamedTuple):
    """A problem without its arrays."""

    static: StaticPart
    batched: tuple[bool, ...]
    spread: Spread

    def run_now(
        self,
        arrays: list[Any],
        settings: JaxSettings,
        options: Options,
        while_compiling: WhileCompiling,
    ) -> Result:
        """Plan, compile and run on the CPU, where a batch can have threads."""
        cores = min(count_cores(), self.spread.workers or 2**30) if self.batched[0] else 1
        few_iterations = bool(options.solver["maxiter"] <= BRIEF_ITERATIONS)
        use = (
            self.batched,
            self.spread.lanes,
            cores,
            few_iterations,
            settings.witness.sharding,
            settings.number,
        )
        build = functools.partial(self._compile, arrays, cores, few_iterations, while_compiling)
        return remember(self.static, arrays, use, build)(arrays, options.progress)

    def _compile(
        self, arrays: list[Any], cores: int, few_iterations: bool, while_compiling: WhileCompiling
    ) -> Driver:
        machine = Machine("cpu", cores, kernels=True, brief=few_iterations)
        types = list(map(shape_of, arrays))
        problem = self.static.fill(types)
        finish = functools.partial(in_leaves, problem.objective)
        of_one = self._types_of_one(arrays)

        def spec_for(reviews: bool) -> CompileSpec:
            stages, closed_over, grid = self._stages(types, of_one, reviews)
            require_room(stages, None, grid.count, host_memory())
            shared = grid.shared([*types, *map(shape_of, closed_over)])
            plan, stages = choose_plan(stages, machine, grid.count, shared, self.spread.lanes)
            return CompileSpec(stages, plan, finish, grid, types, closed_over)

        # A tolerance ends most runs before they stall. But in float32, some run of a batch often
        # stalls short of it.
        rarely_stalls = not self.batched[0] or problem.objective.layout.dtype.itemsize == 8
        reviews = not (problem.options.has_tolerance and rarely_stalls)
        program = compile_nest(spec_for, reviews)
        if while_compiling is not None:
            spec = program.spec
            one = jax.eval_shape(finish, spec.stages.conclude.program.output)
            blank = placeholders(one, spec.grid.shape)
            while_compiling(as_user_pytrees(problem.objective.layout, blank))
        return Driver(program)

    def traced(self, arrays: list[Array]) -> Result:
        """The result with its derivatives, as part of a larger program."""
        mesh, count = self.spread.mesh, self._count(arrays)
        if mesh is None or not count:
            return self._on_one_device(count, True, arrays)
        spare = -count % mesh.size
        padded = [
            jnp.concatenate([a, jnp.repeat(a[-1:], spare, axis=0)]) if batched and spare else a
            for a, batched in zip(arrays, self.batched, strict=True)
        ]
        # Automatic axes take inputs however they are laid out, and allow the final slice.
        mesh = Mesh(mesh.devices, mesh.axis_names)
        rows = PartitionSpec(mesh.axis_names)

        def run_shard(arrays: list[Array]) -> Result:
            return self._on_one_device(count, lax.axis_index(mesh.axis_names) == 0, arrays)

        specs = [rows if batched else PartitionSpec() for batched in self.batched]
        sharded = jax.shard_map(
            run_shard, mesh=mesh, in_specs=(specs,), out_specs=rows, check_vma=False
        )
        return jax.tree.map(lambda leaf: leaf[:count], sharded(padded))

    def _on_one_device(self, total: Any, draws_bar: Any, arrays: list[Array]) -> Result:
        options, count = self.static.fill(arrays).options, self._count(arrays)

        def for_each(work: Any, *rest: Any) -> Result:
            def one(arrays: list[Array], *rest: Any) -> Result:
                problem = self.static.fill(arrays)
                return in_leaves(problem.objective, work(problem, *rest))

            axes = [0 if batched else None for batched in self.batched], *[0] * len(rest)
            return (one if count is None else jax.vmap(one, axes))(arrays, *rest)

        if options.unroll:
            return for_each(run_unrolled)
        stages, closed_over, grid = self._stages(arrays, self._types_of_one(arrays))
        report = batch_bar(count, total, draws_bar) if options.progress and count else None
        fixed = lax.stop_gradient([*arrays, *closed_over])
        return for_each(
            differentiable, run_deferred(stages, grid, fixed, self.spread.lanes, report)
        )

    def _count(self, arrays: list[Any]) -> Any:
        return arrays[0].shape[0] if self.batched[0] else None

    def _types_of_one(self, arrays: list[Any]) -> list[Any]:
        type_of = functools.partial(shape_of, joint=self.static.fill(arrays).objective.is_joint)
        return list(map(type_of, arrays, self.batched))

    def _stages(
        self, arrays: list[Any], of_one: list[Any], reviews: bool = True
    ) -> tuple[Stages, list[Any], Grid]:
        count = self._count(arrays)
        bar = count is None and self.static.fill(arrays).options.progress
        stages, closed_over = trace_stages(self.static, of_one, bar, reviews)
        return stages, closed_over, Grid.of(count, (*self.batched, *[False] * len(closed_over)))
