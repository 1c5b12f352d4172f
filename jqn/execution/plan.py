"""The runs of a problem as one primitive, and the plan for them where XLA must take them."""

import functools
import math
import os
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.lapack import factorises
from jqn.common.numerics import PyTree
from jqn.common.programs import arrays_made, entries_made, equations, types_of
from jqn.execution.nest import run_alone, run_in_turn
from jqn.execution.pool import run_in_pool
from jqn.execution.spread import Spread, runs_of_programs
from jqn.execution.stages import Stages
from jqn.execution.watching import Report
from jqn.native.kernel import Signals
from jqn.native.runs import Grid, Runs, Target

# With a larger shared matrix, one product for all lanes beats a product for each.
LARGE_MATRIX_ENTRIES = 2**13
# Past this many entries in one array, XLA's threads and vectors need no further lanes.
LONG_ENTRIES = 2**15
# Lanes fill a CPU's vector units from 16 on. They should stay within its cache, and past 256
# the last runs of a batch leave too many idle.
CPU_LANES, CPU_BYTES = (16, 256), 2**22
# On an accelerator a launch costs more than the work, so it takes many more.
ACCELERATOR_LANES = 2**16
# A small fraction of any device's memory.
MOST_BYTES = 2**30


def runs_of(stages: Stages, spread: Spread, report: Report | None = None) -> Runs:
    """They give the leaves of the result. No derivative may pass through them."""

    def one(arrays: list[Array]) -> list[Array]:
        return jax.tree.leaves(run_alone(stages, arrays, lambda holds, _: holds))

    by_xla = functools.partial(_by_xla, stages, report)
    types = jax.tree.leaves(stages.conclude.output)
    require = functools.partial(_require_room, stages)
    runs = runs_of_programs("the runs", stages.programs, one, types, by_xla, spread)
    return runs.replace(check=require, has_effects=runs.has_effects or report is not None)


def _by_xla(
    stages: Stages,
    report: Report | None,
    runs: Runs,
    target: Target,
    grid: Grid,
    arrays: list[Array],
    kept: Any,
    signals: Array | None,
) -> list[Array]:
    def keep(result: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(result)
        return [leaves[k] for k in kept]

    on_cpu = target.platform == "cpu"
    lanes = choose_lanes(stages, on_cpu, grid, arrays, runs.lanes)
    is_long = on_cpu and max(entries_made(stages.advance.program.jaxpr)) > LONG_ENTRIES

    def goes_on(holds: Array, count: Array) -> Array:
        if signals is not None:
            holds &= ~Signals.says_stop(signals, count)
        # XLA overlooks the work within branches, takes the loop for a small one, and then gives
        # long arrays no threads. It never does so with a loop that sorts.
        return lax.sort(jnp.stack([holds, False]))[1] if is_long else holds

    def one(arrays: list[Array]) -> list[Array]:
        return keep(run_alone(stages, arrays, goes_on))

    if not grid.shape:
        return one(arrays)
    if lanes == 1:
        return grid.unflatten(run_in_turn(one, keep(stages.conclude.output), grid, arrays, report))
    return grid.unflatten(run_in_pool(stages, lanes, keep, grid, arrays, goes_on, report))


def choose_lanes(
    stages: Stages, on_cpu: bool, grid: Grid, arrays: list[Any], most: int | None = None
) -> int:
    """How many runs XLA takes side by side. With 1, they go in turn."""
    if not grid.shape or (on_cpu and not _gains_side_by_side(stages, grid.shared(arrays))):
        return 1
    each = 2 * _bytes_of(stages.start.output) + _bytes_of_evaluation(stages, grid, arrays)
    fewest, widest = CPU_LANES
    wanted = min(max(CPU_BYTES // each, fewest), widest) if on_cpu else ACCELERATOR_LANES
    limits = wanted, MOST_BYTES // each, most, grid.count
    return max(min(limit for limit in limits if isinstance(limit, int)), 1)


def _bytes_of_evaluation(stages: Stages, grid: Grid, arrays: list[Any]) -> int:
    """What one more lane adds to the objective's largest arrays. Shared ones add nothing."""

    def sizes(lanes: int) -> list[int]:
        def of_lane(number: Array, x: Array) -> PyTree:
            return stages.evaluate(grid.take(arrays, number), x)

        given = jax.ShapeDtypeStruct((), jnp.int32), stages.next_point.output
        rows = (jax.ShapeDtypeStruct((lanes, *v.shape), v.dtype) for v in given)
        return list(map(_bytes_of, arrays_made(jax.make_jaxpr(jax.vmap(of_lane))(*rows).jaxpr)))

    return sum(sorted(more - less for less, more in zip(sizes(2), sizes(3), strict=True))[-8:])


def _gains_side_by_side(stages: Stages, shared: list[Any]) -> bool:
    """Whether `vmap` over the runs is faster than taking them in turn. It is not if a run factors a
    matrix, or if its arrays are long already, unless they come from a large shared matrix."""
    jaxpr = stages.evaluate.program.jaxpr
    large = {n for n in map(math.prod, shared) if isinstance(n, int) and n > LARGE_MATRIX_ENTRIES}
    products = (step for step in equations(jaxpr) if step.primitive.name == "dot_general")
    shares = any(v.ndim > 1 and v.size in large for e in products for v in types_of(e.invars))
    is_long = max(entries_made(jaxpr), default=0) > LONG_ENTRIES and not shares
    return not is_long and not any(factorises(program.jaxpr) for program in stages.programs)


def _require_room(stages: Stages, target: Target, count: Any, results: list[Any]) -> None:
    """Refuse runs whose `results`, or one method's memory, cannot fit. Left to try, they would
    hang or end the process. An accelerator and Windows refuse too much by themselves."""
    if target.platform != "cpu" or target.is_exported or os.name != "posix":
        return
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    runs, each = count or 1, _bytes_of(results)
    method = _bytes_of(stages.start.output.descent.memory)
    if max(each * runs, method) > memory:
        raise ValueError(
            f"This call needs {max(each * runs, method) / 1e9:,.1f} GB, but the machine has "
            f"{memory / 1e9:,.1f} GB. The method keeps {method:,} bytes, and the results are "
            f"{runs:,} × {each:,} bytes. Lower history or the method's memory, take fewer starts "
            'at once, or trade a dense method, with its hess_inv, for method="lbfgs".'
        )


def _bytes_of(shapes: PyTree) -> int:
    """The size of these arrays, but for any of a symbolic shape."""
    leaves = jax.tree.leaves(shapes)
    return sum(leaf.size * leaf.dtype.itemsize for leaf in leaves if isinstance(leaf.size, int))
