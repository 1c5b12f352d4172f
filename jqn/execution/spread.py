"""Spread the rows of a batch over the cores of a CPU, or over several devices."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import joblib
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jqn.common.numerics import PyTree, in_chunks
from jqn.common.programs import Program, equations, trace
from jqn.native.runs import Grid, Runs, Target


class Spread(NamedTuple):
    """How the user lets a batch spread."""

    mesh: Mesh | None = None
    workers: int | None = None
    lanes: int | None = None


def runs_of_programs(
    name: str, programs: Sequence[Program], one: Any, types: list[Any], by_xla: Any, spread: Spread
) -> Runs:
    """`Runs` whose function `one` is made of these `programs`."""
    steps = [step for program in programs for step in equations(program.jaxpr)]
    has_effects = any(step.effects or _names_devices(step) for step in steps)
    # The user's Python code may not expect two threads. And devices that two threads send work to
    # in different orders wait on each other.
    is_serial = has_effects or any(
        "callback" in step.params or getattr(step.params.get("runs"), "is_serial", False)
        for step in steps
    )
    workers = min(joblib.cpu_count(), spread.workers or math.inf)
    return Runs(name, one, types, by_xla, workers, spread.lanes, has_effects, is_serial)


def _names_devices(step: Any) -> bool:
    collective = step.primitive.name.startswith(("psum", "pmax", "pmin", "axis_", "all_", "shard"))
    return collective or any(step.params.get("devices", ()))


def natively(
    name: str,
    fun: Callable[..., PyTree],
    spread: Spread = Spread(),  # noqa: B008
    signals: Array | None = None,
) -> Callable[..., PyTree]:
    """`fun`, for the native back end if that can take it. Under `vmap`, each row is a run."""

    def call(*inputs: PyTree) -> PyTree:
        program, closed_over = trace(fun, *inputs)
        program = program.without_dead_code()
        types, structure = jax.tree.flatten(program.output)

        def one(arrays: list[Array]) -> list[Array]:
            return jax.tree.leaves(program(arrays))

        runs = runs_of_programs(name, [program], one, types, _mapped, spread)
        arrays = [*closed_over, *jax.tree.leaves(inputs)]
        found = runs(Grid.of(None, [False] * len(arrays)), arrays, signals)
        return jax.tree.unflatten(structure, found)

    return call


def _mapped(runs: Runs, target: Target, grid: Grid, arrays: list[Array], kept: Any, _: Any) -> Any:
    def of_run(number: Array) -> list[Array]:
        found = runs.one(grid.take(arrays, number))
        return [found[k] for k in kept]

    if not grid.shape:
        return of_run(jnp.int32(0))
    sizes = [v.size for v, axes in zip(grid.types_of_one(arrays), grid.axes, strict=True) if axes]
    numbers = (lax.iota(np.int32, grid.count),)
    return grid.unflatten(
        in_chunks(of_run, numbers, grid.count, grid.count * math.prod(sorted(sizes)[-2:]))
    )


def map_rows(one: Callable[..., PyTree], inputs: Any, batched: Any, mesh: Mesh | None) -> PyTree:
    """`one(*inputs)` for each row. `batched` is a prefix of `inputs` that says which have rows."""
    axes = jax.tree.map(lambda own: 0 if own else None, batched)
    return over_mesh(jax.vmap(one, axes), inputs, batched, mesh)


def over_mesh(work: Callable[..., PyTree], inputs: Any, batched: Any, mesh: Mesh | None) -> PyTree:
    """`work(*inputs)`, for which each device takes its share of the rows."""
    batched = jax.tree.broadcast(batched, inputs)
    pairs = zip(jax.tree.leaves(inputs), jax.tree.leaves(batched), strict=True)
    count = next(array.shape[0] for array, own in pairs if own) if mesh else 0
    if mesh is None or not count:
        return work(*inputs)
    spare = -count % mesh.size

    def padded(rows: Array, own: bool) -> Array:
        return jnp.concatenate([rows, jnp.repeat(rows[-1:], spare, 0)]) if own and spare else rows

    # Automatic axes take inputs however they are laid out, and allow the final slice.
    mesh = Mesh(mesh.devices, mesh.axis_names)
    rows = PartitionSpec(mesh.axis_names)
    specs = jax.tree.map(lambda own: rows if own else PartitionSpec(), batched)
    sharded = jax.shard_map(work, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
    return jax.tree.map(lambda leaf: leaf[:count], sharded(*jax.tree.map(padded, inputs, batched)))
