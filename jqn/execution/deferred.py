"""Runs inside a user's program, planned only when that program is lowered.

Until then they are one JAX primitive. So the plan is made once, for the platform that is being
compiled for, and knows of every `vmap` around the runs. And no transformation can reach inside,
to split a single kernel or to differentiate a loop. Runs with effects or collectives must stay in
sight of JAX, so they are planned at once, for the default platform.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn.common.programs import equations
from jqn.common.unstable import (
    ShapedArray,
    Zero,
    define_primitive,
    is_exported,
    lower_fun,
    may_be_partitioned,
)
from jqn.execution.machine import Machine, default_machine, host_memory
from jqn.execution.memory import require_room
from jqn.execution.plan import choose_plan
from jqn.execution.pool import Chunk, Grid, Report, nest_for
from jqn.execution.stages import Stages
from jqn.results.result import Result


def run_deferred(
    stages: Stages, grid: Grid, arrays: list[Array], lanes: int | None, report: Report | None
) -> Result:
    """The flat results of the runs on `grid`. No derivative passes through them."""
    structure: Any
    leaves, structure = jax.tree.flatten(stages.conclude.program.output)
    params = {"stages": stages, "grid": grid, "lanes": lanes, "kept": tuple(range(len(leaves)))}
    if _runs_p is not None and report is None and not _has_effects_or_collectives(stages):
        return structure.unflatten(_runs_p.bind(*arrays, **params))
    return structure.unflatten(_run(default_machine(), report, *arrays, **params))  # type: ignore[arg-type]


def _has_effects_or_collectives(stages: Stages) -> bool:
    """Whether the runs have effects, or name axes or devices, which JAX must keep track of."""
    steps = (step for program in stages.programs for step in equations(program.jaxpr))
    return stages.names_devices or any(step.effects for step in steps)


def _run(
    machine: Machine,
    report: Report | None,
    *given: Array,
    stages: Stages,
    grid: Grid,
    lanes: int | None,
    kept: tuple[int, ...],
) -> list[Array]:
    def finish(result: Result) -> list[Array]:
        leaves = jax.tree.leaves(result)
        return [leaves[k] for k in kept]

    arrays = list(given)
    if not kept:
        return []
    require_room(stages, kept, grid.count, machine.memory)
    plan, stages = choose_plan(stages, machine, grid.count, grid.shared(arrays), lanes)
    nest = nest_for(stages, plan, finish, arrays, Chunk(grid, 0, grid.count, grid.count), report)
    rows = nest.end(nest.run(nest.begin()))
    return [v.reshape(*grid.shape, *v.shape[1:]) for v in rows] if grid.shape else rows


def _lower(platform: str, ctx: Any, *values: Any, **params: Any) -> Any:
    here = platform == "cpu" and not is_exported(ctx)
    kernels, memory = here and not may_be_partitioned(ctx), host_memory() if here else math.inf
    machine = Machine(platform, kernels=kernels, memory=memory)
    return lower_fun(functools.partial(_run, machine, None, **params))(ctx, *values)


def _types(*_: Any, stages: Stages, grid: Grid, kept: tuple[int, ...], **__: Any) -> list[Any]:
    leaves = jax.tree.leaves(stages.conclude.program.output)
    return [ShapedArray((*grid.shape, *leaves[k].shape), leaves[k].dtype) for k in kept]


def _batch(arrays: Any, mapped: Any, *, grid: Grid, **params: Any) -> tuple[list[Array], list[int]]:
    """One more axis of the grid, in front."""
    size = next(a.shape[axis] for a, axis in zip(arrays, mapped, strict=True) if axis is not None)
    moved, axes = [], []
    for array, axis, inner in zip(arrays, mapped, grid.axes, strict=True):
        moved.append(array if axis is None else jnp.moveaxis(array, axis, 0))
        axes.append((*(() if axis is None else (0,)), *(k + 1 for k in inner)))
    found = _runs_p.bind(*moved, grid=Grid((size, *grid.shape), tuple(axes)), **params)
    return found, [0] * len(found)


def _jvp(arrays: Any, tangents: Any, **params: Any) -> tuple[list[Array], list[Any]]:
    found = _runs_p.bind(*arrays, **params)
    return found, [Zero(jax.typeof(leaf).to_tangent_aval()) for leaf in found]


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Keep only the results that the program reads: `hess_inv` alone can be most of the memory."""
    equation = rest[-1]  # What comes before it differs between JAX's releases.
    if not any(used):
        return [False] * len(equation.invars), None
    places = [k for k, wanted in enumerate(used) if wanted]
    params = {**equation.params, "kept": tuple(equation.params["kept"][k] for k in places)}
    outvars = [equation.outvars[k] for k in places]
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


_runs_p = define_primitive(
    "jqn_runs",
    run=lambda *arrays, **params: _run(default_machine(), None, *arrays, **params),
    types=_types,
    lowerings={
        None: functools.partial(_lower, "accelerator"),
        "cpu": functools.partial(_lower, "cpu"),
    },
    batch=_batch,
    jvp=_jvp,
    drop_unused=_drop_unused,
)
