"""The one place that decides how a problem runs."""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr

from jqn.common.lapack import all_at_once, factorises
from jqn.common.programs import equations, types_of
from jqn.execution.kernel import MAX_ENTRIES, fits_one_kernel
from jqn.execution.machine import Machine, kernels_allowed
from jqn.execution.stages import Stages
from jqn.execution.substitutes import substitute

# With a larger shared matrix, one product for all lanes beats a product for each.
LIGHT_ENTRIES = 2**13
# An evaluation with no more entries in all its arrays is so quick that a call from Python takes
# longer than a whole run of it.
TINY_ENTRIES = 2**12
# Lanes fill a CPU's vector units from 16 on. They should stay within its cache, and past 256
# the last runs of a batch leave too many idle.
CPU_LANES, CPU_BYTES = (16, 256), 2**22
# On an accelerator a launch costs more than the work, so lanes take a share of its memory.
ACCELERATOR_LANES, ACCELERATOR_BYTES = 2**16, 2**30


class Kernel(enum.Enum):
    """How much of a run XLA compiles as a single CPU kernel."""

    RUN = "the whole loop"
    SOLVER = "all of a trip but the evaluation"
    NONE = "nothing"


class Plan(NamedTuple):
    """How to run some number of starts."""

    kernel: Kernel
    lanes: int  # runs side by side in a pool; with 1, they go in turn
    workers: int = 1  # threads, each with its own lanes
    # Whether lanes that stall wait, and survey together. The searching trips then launch less.
    surveys_apart: bool = False
    optimise: bool = True  # whether to spend time on the machine code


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
        lanes = min(most, ACCELERATOR_LANES, max(1, ACCELERATOR_BYTES // _bytes_per_lane(stages)))
        apart = isinstance(count, int) and lanes == count > 1
        return Plan(
            Kernel.NONE, 1 if count is None else lanes, surveys_apart=apart
        ), stages.rewritten(all_at_once)

    objective = stages.evaluate.program.jaxpr
    # A user's callback may not expect to be called from two threads.
    calls_back = any(
        "callback" in e.params or e.effects for p in stages.programs for e in equations(p.jaxpr)
    )
    workers = 1 if calls_back or count is None else min(machine.cores, most)
    kernel, fused = Kernel.NONE, stages
    if machine.kernels and kernels_allowed():
        fused = stages.rewritten(substitute)
        if all(fits_one_kernel(program.jaxpr) for program in fused.programs):
            kernel = Kernel.RUN
        elif all(fits_one_kernel(stage.program.jaxpr) for stage in (fused.request, fused.advance)):
            kernel = Kernel.SOLVER

    heavy = _multiplies_by_a_large_matrix(objective, shared or [])
    if kernel is Kernel.RUN and not heavy:
        lone = machine.eager and count is None
        return Plan(kernel, 1, workers, optimise=not (lone and _is_tiny(stages))), fused
    if kernel is not Kernel.NONE:
        kernel, stages = (
            Kernel.SOLVER,
            dataclasses.replace(stages, request=fused.request, advance=fused.advance),
        )
    # Side by side, factorisations gain nothing, and neither do arrays that are long already.
    long = max(_entries(objective), default=0) > MAX_ENTRIES and not heavy
    if count is None or long or any(factorises(program.jaxpr) for program in stages.programs):
        return Plan(kernel, 1, workers), stages
    lanes = min(max(CPU_BYTES // _bytes_per_lane(stages), CPU_LANES[0]), CPU_LANES[1])
    lanes = min(
        lanes, max(1, ACCELERATOR_BYTES // _bytes_per_lane(stages)), max(1, most // workers)
    )
    return Plan(kernel, lanes, workers), stages


def _results(jaxpr: Jaxpr) -> list[Any]:
    """The types of the arrays that a program makes, but for those of a symbolic size."""
    avals = (variable.aval for equation in equations(jaxpr) for variable in equation.outvars)
    return [aval for aval in avals if isinstance(getattr(aval, "size", None), int)]


def _entries(jaxpr: Jaxpr) -> list[int]:
    return [aval.size for aval in _results(jaxpr)]


def _multiplies_by_a_large_matrix(jaxpr: Jaxpr, shared: list[Any]) -> bool:
    """Whether a product has a factor of the size of some large shared array."""
    sizes = {
        size for size in map(math.prod, shared) if isinstance(size, int) and size > LIGHT_ENTRIES
    }
    products = (e for e in equations(jaxpr) if e.primitive.name == "dot_general")
    return any(v.ndim > 1 and v.size in sizes for e in products for v in types_of(e.invars))


def _is_tiny(stages: Stages) -> bool:
    objective = stages.evaluate.program.jaxpr
    loops = any(e.primitive.name in ("scan", "while") for e in equations(objective))
    state = sum(leaf.size for leaf in jax.tree.leaves(stages.start.program.output))
    return not loops and state + sum(_entries(objective)) <= TINY_ENTRIES


def _bytes_per_lane(stages: Stages) -> int:
    """Roughly: the state twice, and the objective's largest arrays, which are alive together."""
    leaves = jax.tree.leaves(stages.start.program.output)
    state = sum(leaf.size * leaf.dtype.itemsize for leaf in leaves if isinstance(leaf.size, int))
    made = sorted(
        aval.size * aval.dtype.itemsize for aval in _results(stages.evaluate.program.jaxpr)
    )
    return 2 * state + sum(made[-8:])
