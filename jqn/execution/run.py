"""Run a problem: at once if the call is outside every transformation, or as part of one."""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jqn.common.settings import is_traced, jax_settings
from jqn.derivatives.solutions import differentiable
from jqn.derivatives.unrolled import run_unrolled
from jqn.execution.cache import remember
from jqn.execution.host import Chunks, Driver, placement
from jqn.execution.plan import runs_of
from jqn.execution.spread import Spread, over_mesh
from jqn.execution.stages import Stages, trace_stages
from jqn.execution.watching import batch_bar, ticket_for
from jqn.inputs.static import StaticPart, partition, shape_of
from jqn.native.runs import Grid, Target
from jqn.objective.problem import Batched, Problem
from jqn.objective.unflatten import as_user_pytrees, in_leaves
from jqn.results.result import Result

# Where XLA takes a batch outside `jit`, each thread gets this many chunks, so that all end together
# and the bar moves. But a pool idles while its last runs end, so a chunk should not be short.
CHUNKS_PER_THREAD, SHORTEST_CHUNK = 16, 256


def solve(
    problem: Problem,
    batched: Batched,
    spread: Spread = Spread(),  # noqa: B008
    signals: Array | None = None,
) -> Result:
    """The result for `problem`, which is a lone run unless `x0` is `batched`. `signals` are those
    of a watched program that this is part of."""
    config: Any = jax.config
    if config.jax_disable_jit:
        # The objective has been traced by now, so no code of the user's is left to step through.
        with jax.disable_jit(False):
            return solve(problem, batched, spread, signals)
    options = problem.options
    (static, arrays), settings = partition(problem), jax_settings()
    if callable(options.callback) and not is_traced(*arrays, settings.witness):
        with ticket_for(options.callback) as ticket:
            problem = problem._replace(options=options._replace(callback=ticket))
            return jax.block_until_ready(solve(problem, batched, spread))
    call = _Call(static, batched.of_arrays(problem, len(arrays)), spread)
    if not options.unroll and (place := placement(arrays, settings)):
        result = remember(static, arrays, (call[1:], place), lambda: call.driver(arrays))(arrays)
    else:
        result = remember(static, arrays, call[1:], lambda: jax.jit(call.traced))(arrays, signals)
    result, runaway = result if isinstance(result, tuple) else (result, None)
    return as_user_pytrees(problem.objective.layout, result, runaway)


class _Call(NamedTuple):
    """A problem without its arrays."""

    static: StaticPart
    batched: tuple[bool, ...]
    spread: Spread

    def driver(self, arrays: list[Any]) -> Any:
        """A function of such arrays, which runs at once on the CPU."""
        problem, count = self.static.fill(arrays), self._count(arrays)
        shardings = {v.sharding for v in arrays if isinstance(v, jax.Array)}
        if self.spread.mesh or any(len(sharding.device_set) > 1 for sharding in shardings):
            return Driver(self.traced, arrays)
        stages, closed_over = self._stages(arrays, in_user_leaves=True)
        runs = runs_of(stages, self.spread)
        if runs.has_effects and count and problem.options.progress:
            return Driver(self.traced, arrays)

        def work(arrays: list[Array], signals: Array) -> tuple[Result, Array]:
            found = runs(self._grid(arrays, closed_over), [*arrays, *closed_over], signals)
            return jax.tree.unflatten(jax.tree.structure(stages.conclude.output), found)

        chunks, grid = None, self._grid(arrays, closed_over)
        runs.check(Target("cpu"), count, runs.types)
        if (
            count
            and not runs.has_effects
            and runs.obstacle(Target("cpu"), grid, list(map(shape_of, [*arrays, *closed_over])))
        ):
            threads = 1 if runs.is_serial else min(runs.workers, self.spread.lanes or count, count)
            shortest = 1 if problem.options.progress else SHORTEST_CHUNK
            pieces = threads * min(max(count // (threads * shortest), 1), CHUNKS_PER_THREAD)
            chunks = (
                Chunks(self.batched, count, -(-count // pieces), threads) if pieces > 1 else None
            )
            runs = runs.replace(lanes=runs.lanes and runs.lanes // threads)
        total = count if problem.options.progress else None
        return functools.partial(Driver(work, arrays, chunks), total=total)

    def traced(self, arrays: list[Array], signals: Array | None) -> Result:
        """The result with its derivatives, as part of a larger program."""
        on_one_device = functools.partial(self._on_one_device, self._count(arrays))
        batched = list(self.batched), False
        return over_mesh(on_one_device, (arrays, signals), batched, self.spread.mesh)

    def _on_one_device(self, total: Any, arrays: list[Array], signals: Array | None) -> Result:
        options, count, mesh = (
            self.static.fill(arrays).options,
            self._count(arrays),
            self.spread.mesh,
        )

        def for_each(work: Any, *rest: Any) -> Result:
            def one(arrays: list[Array], *rest: Any) -> Result:
                problem = self.static.fill(arrays)
                return in_leaves(problem, work(problem, *rest))

            axes = [0 if batched else None for batched in self.batched], *[0] * len(rest)
            return (one if count is None else jax.vmap(one, axes))(arrays, *rest)

        if options.unroll:
            return for_each(run_unrolled)
        stages, closed_over = self._stages(arrays)
        report = None
        if options.progress and count:
            report = batch_bar(count, total, mesh is None or lax.axis_index(mesh.axis_names) == 0)
        fixed = lax.stop_gradient([*arrays, *closed_over])
        asks_host = options.callback is not None or bool(options.progress and not count)
        runs = runs_of(stages, self.spread, report).replace(asks_host=asks_host)
        found = runs(self._grid(arrays, closed_over), fixed, signals)
        return for_each(
            differentiable, jax.tree.unflatten(jax.tree.structure(stages.conclude.output), found)
        )

    def _count(self, arrays: list[Any]) -> Any:
        return arrays[0].shape[0] if self.batched[0] else None

    def _grid(self, arrays: list[Any], closed_over: list[Any]) -> Grid:
        return Grid.of(self._count(arrays), (*self.batched, *[False] * len(closed_over)))

    def _stages(self, arrays: list[Any], in_user_leaves: bool = False) -> tuple[Stages, list[Any]]:
        problem = self.static.fill(arrays)
        type_of = functools.partial(shape_of, joint=problem.objective.is_joint)
        bar = problem.options.progress and not self.batched[0]
        return trace_stages(
            self.static, list(map(type_of, arrays, self.batched)), bar, in_user_leaves
        )
