"""The one place that decides how a problem runs."""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

import jax

from jqn.common.programs import Rewrite, arrays_made, entries_made, equations, types_of
from jqn.common.unstable import Jaxpr
from jqn.cpu.kernel import MAX_ENTRIES, fits_one_kernel, kernels_allowed
from jqn.cpu.lapack import all_at_once, factorises
from jqn.cpu.substitutes import substitute, substitute_compactly
from jqn.execution.machine import Machine
from jqn.execution.memory import bytes_of
from jqn.execution.stages import Stages

# With a larger shared matrix, one product for all lanes beats a product for each.
LARGE_MATRIX_ENTRIES = 2**13
# An evaluation with no more entries in all its arrays is so quick that a call from Python takes
# longer than a whole run of it.
TINY_ENTRIES = 2**12
# A run takes a few passes for each unknown. If the entries of a pass, times the unknowns, exceed
# this, it takes over 100 µs, beside which a few launches are nothing.
HEAVY_ENTRIES = 2**19
# An evaluation with more operations was unrolled by a Python loop. The time to compile one kernel
# grows faster than its length.
MOST_OPERATIONS = 3000
# Lanes fill a CPU's vector units from 16 on. They should stay within its cache, and past 256
# the last runs of a batch leave too many idle.
CPU_LANES, CPU_BYTES = (16, 256), 2**22
# On an accelerator a launch costs more than the work, so it takes many more.
ACCELERATOR_LANES = 2**16
# A small fraction of any device's memory.
MOST_BYTES = 2**30


class Kernel(enum.Enum):
    """How much of a run XLA compiles as a single CPU kernel."""

    RUN = "the whole loop"
    SOLVER = "all of a pass but the evaluation"
    NONE = "nothing"


class Plan(NamedTuple):
    """How to run some number of starts."""

    kernel: Kernel
    lanes: int  # runs side by side in a pool; with 1, they go in turn
    workers: int = 1  # threads, each with its own lanes
    brief: bool = False  # whether every run is so quick that Ctrl-C can wait for its end
    # Whether XLA is kept from making a run one kernel, so that its descent and its check compile
    # side by side, and long arrays get threads. That costs each run a few microseconds.
    separate_kernels: bool = False


def choose_plan(
    stages: Stages,
    machine: Machine,
    count: Any = None,
    shared: list[Any] | None = None,
    most_lanes: int | None = None,
) -> tuple[Plan, Stages]:
    """The plan for `count` runs, or for a lone one, and the stages in the form that it needs.

    `shared` has the shapes of the arrays that all runs read.
    """
    most = min(filter(None, (most_lanes, count if isinstance(count, int) else None, 2**30)))
    if machine.platform != "cpu":
        lanes = 1 if count is None else min(most, ACCELERATOR_LANES, _lanes_in(MOST_BYTES, stages))
        return Plan(Kernel.NONE, lanes), stages.rewritten(Rewrite(all_at_once))

    shared_matmul = _multiplies_by_a_large_matrix(stages.evaluate.program.jaxpr, shared or [])
    kernel, fused = _largest_kernel(stages, machine, whole=not shared_matmul)
    brief = kernel is Kernel.RUN and machine.brief and _is_tiny(stages)
    if count is None:
        long = max(entries_made(stages.advance.program.jaxpr)) > MAX_ENTRIES
        separate_kernels = not brief if kernel is Kernel.RUN else long
        return Plan(kernel, 1, 1, brief, separate_kernels), fused
    # Devices that two threads send work to in different orders wait on each other.
    workers = 1 if _calls_back(stages) or stages.names_devices else min(machine.cores, most)
    if kernel is Kernel.RUN:
        return Plan(kernel, 1, workers, brief, _is_heavy(stages)), fused
    if not _gains_side_by_side(stages, shared_matmul):
        return Plan(kernel, 1, workers), fused
    fewest, widest = CPU_LANES
    lanes = min(max(_lanes_in(CPU_BYTES, stages), fewest), widest)
    lanes = min(lanes, _lanes_in(MOST_BYTES // workers, stages))
    return Plan(kernel, min(lanes, max(1, most // workers)), workers), fused


def _largest_kernel(stages: Stages, machine: Machine, whole: bool) -> tuple[Kernel, Stages]:
    """The most that fits one kernel, the `whole` run if allowed, and the stages for that."""
    if not (machine.kernels and kernels_allowed()) or stages.names_devices:
        return Kernel.NONE, stages
    fused = stages.rewritten(Rewrite(substitute_compactly))
    fused = dataclasses.replace(fused, evaluate=stages.evaluate.rewritten(Rewrite(substitute)))
    if not all(fits_one_kernel(stage.program.jaxpr) for stage in (fused.next_point, fused.advance)):
        return Kernel.NONE, stages
    rest = fused.start, fused.evaluate, fused.review, fused.conclude
    whole &= sum(1 for _ in equations(fused.evaluate.program.jaxpr)) <= MOST_OPERATIONS
    if whole and all(fits_one_kernel(stage.program.jaxpr) for stage in rest):
        return Kernel.RUN, fused
    return Kernel.SOLVER, dataclasses.replace(
        stages, next_point=fused.next_point, advance=fused.advance
    )


def _calls_back(stages: Stages) -> bool:
    """Whether a run calls the user's Python code, which may not expect two threads."""
    return any(
        "callback" in step.params
        or step.effects
        or (step.primitive.name == "jqn_runs" and _calls_back(step.params["stages"]))
        for program in stages.programs
        for step in equations(program.jaxpr)
    )


def _gains_side_by_side(stages: Stages, shared_matmul: bool) -> bool:
    """Whether `vmap` over the runs is faster than taking them in turn. It is not if a run factors a
    matrix, or if its arrays are long already, unless they come from a large shared matrix."""
    long = (
        max(entries_made(stages.evaluate.program.jaxpr), default=0) > MAX_ENTRIES
        and not shared_matmul
    )
    return not long and not any(factorises(program.jaxpr) for program in stages.programs)


def _multiplies_by_a_large_matrix(jaxpr: Jaxpr, shared: list[Any]) -> bool:
    """Whether a product has a factor of the size of some large shared array."""
    sizes = {
        size
        for size in map(math.prod, shared)
        if isinstance(size, int) and size > LARGE_MATRIX_ENTRIES
    }
    products = (e for e in equations(jaxpr) if e.primitive.name == "dot_general")
    return any(v.ndim > 1 and v.size in sizes for e in products for v in types_of(e.invars))


def _is_tiny(stages: Stages) -> bool:
    state = sum(leaf.size for leaf in jax.tree.leaves(stages.start.program.output))
    entries = state + sum(entries_made(stages.evaluate.program.jaxpr))
    return not stages.has_loops and entries <= TINY_ENTRIES


def _is_heavy(stages: Stages) -> bool:
    entries = (entries_made(stage.program.jaxpr) for stage in (stages.evaluate, stages.advance))
    unknowns = stages.next_point.program.output.size
    return unknowns * sum(map(sum, entries)) > HEAVY_ENTRIES


def _lanes_in(memory: int, stages: Stages) -> int:
    """How many fit. Each has its state twice, and the objective's largest arrays."""
    state = bytes_of(stages.start.program.output)
    made = sorted(
        aval.size * aval.dtype.itemsize for aval in arrays_made(stages.evaluate.program.jaxpr)
    )
    return max(1, memory // (2 * state + sum(made[-8:])))
