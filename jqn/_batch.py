"""Many runs at once, on one device or several."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jqn._compile import call_compiled, is_data, take_apart
from jqn._numerics import PyTree
from jqn._options import Options, read_args, read_options
from jqn._task import Task, map_unknowns, trace_task
from jqn._watching import show_batch
from jqn.solver.kernel import fits_one_kernel, one_kernel
from jqn.solver.pool import run_pool
from jqn.solver.result import Result
from jqn.solver.unknowns import Layout, read_unknowns


def minimize_batch(
    fun: Callable[..., Any],
    x0s: PyTree,
    args: Any = (),
    *,
    args_axes: Any = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> Result:
    """What `vmap` of `minimize` would return, faster: a lane takes a new start when its run ends.

    Args:
        fun: as for `minimize`.
        x0s: the starts; every leaf has a leading axis with one row for each.
        args: further arguments of `fun`.
        args_axes: `vmap`'s `in_axes` for `args`. By default all runs share them.
        mesh: devices to spread the starts over. Each runs its share on its own.
        **options: those of `minimize`, shared by all runs.

    Example:
        >>> centres = jnp.array([1.0, 2.0, 3.0])
        >>> def loss(x, centre):
        ...     return jnp.cosh(x - centre)
        >>> print(jqn.minimize_batch(loss, jnp.zeros(3), centres, args_axes=0).x.round(3))
        [1. 2. 3.]
    """
    layout, arrays = read_unknowns(x0s, "x0s", batched=True)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError('mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), "starts").')
    axes = _read_axes(args_axes, args, len(arrays[0]))
    checked = read_options(layout, **options)
    result = call_compiled(_solve, fun, layout, arrays, read_args(args), axes, checked, mesh)
    return map_unknowns(layout.build, result)


def _read_axes(args_axes: Any, args: Any, count: int) -> tuple[int | None, ...]:
    """The batch axis, or None, of each array in `args`."""
    if type(args) is not tuple and not (type(args_axes) is tuple and len(args_axes) == 1):
        args_axes = (args_axes,)
    args = read_args(args)
    axes: list[int | None] = []

    def spread(axis: Any, part: PyTree) -> None:
        if axis is not None and not isinstance(axis, int):
            raise TypeError(f"args_axes must hold integers and None, not {axis!r}.")
        for shape in map(jnp.shape, filter(is_data, jax.tree.leaves(part))):
            if axis is not None and not (-len(shape) <= axis < len(shape) and shape[axis] == count):
                raise ValueError(
                    f"args_axes maps axis {axis} of an argument of shape {shape}, but there are "
                    f"{count} starts. Give it one entry for each start, or None to share it."
                )
            axes.append(axis)

    structure: Any
    prefix, structure = jax.tree.flatten(
        tuple(args_axes) if type(args_axes) is list else args_axes, is_leaf=lambda v: v is None
    )
    try:
        parts = structure.flatten_up_to(args)
    except ValueError as error:
        raise ValueError(
            f"args_axes must be one axis, or match args as in_axes does for vmap, but it is "
            f"{args_axes!r} for {len(args)} arguments."
        ) from error
    for axis, part in zip(prefix, parts, strict=True):
        spread(axis, part)
    return tuple(axes)


def _solve(
    fun: Callable[..., Any],
    layout: Layout,
    x0s: list[Array],
    args: PyTree,
    axes: tuple[int | None, ...],
    options: Options,
    mesh: Mesh | None,
) -> Result:
    skeleton, arrays = take_apart(args)
    own = {k: jnp.moveaxis(arrays[k], axis, 0) for k, axis in enumerate(axes) if axis is not None}
    one_run = [
        jax.ShapeDtypeStruct(own[k].shape[1:], own[k].dtype) if k in own else array
        for k, array in enumerate(arrays)
    ]
    task, closed_over = trace_task(fun, layout, skeleton, one_run, options)
    # From here on, keys are places among all the objective's parameters.
    own = {len(closed_over) + k: rows for k, rows in own.items()}
    shared = {k: param for k, param in enumerate(closed_over + arrays) if k not in own}
    starts = layout.join(x0s, batch=(len(x0s[0]),))
    run = functools.partial(_run, task, shared)
    result = (
        run(starts, own) if mesh is None or not len(starts) else _spread(run, mesh, starts, own)
    )
    return map_unknowns(layout.split, result)


def _params(shared: dict[int, Array], row: dict[int, Array]) -> list[Array]:
    """The parameters of one run, in order."""
    return [param for _, param in sorted((shared | row).items())]


def _run(task: Task, shared: dict[int, Array], starts: Array, own: dict[int, Array]) -> Result:
    if task.options.unroll:
        return jax.vmap(lambda x, row: task.unroll(x, _params(shared, row)))(starts, own)
    # Detached outside the loop, which JAX would otherwise still differentiate.
    fixed, fixed_params = task.detached(), functools.partial(_params, lax.stop_gradient(shared))

    @jax.jit
    def one_run(start: tuple[Array, PyTree]) -> Result:
        return fixed.run(start[0], fixed_params(start[1]))

    def pooled(starts: Array, own: PyTree) -> Result:
        report = functools.partial(show_batch, total=len(starts)) if task.options.progress else None
        return run_pool(
            lambda row: fixed.solver(fixed_params(row)), fixed.conclude, starts, own, report
        )

    inputs = lax.stop_gradient((starts, own))
    if len(starts) == 0:
        result = jax.vmap(one_run)(inputs)
    elif task.light and fits_one_kernel(one_run, jax.tree.map(lambda rows: rows[0], inputs)):
        # Within one kernel a pool of one lane is fastest: it can branch, and never idles.
        result = one_kernel(lambda *inputs: lax.map(one_run, inputs), pooled, *inputs)
    else:
        result = pooled(*inputs)
    return jax.vmap(lambda lane, row: task.differentiable(lane, _params(shared, row)))(result, own)


def _spread(
    run: Callable[[Array, PyTree], Result], mesh: Mesh, starts: Array, own: PyTree
) -> Result:
    """`run` on an equal share of the rows on each device."""
    count, spare = len(starts), -len(starts) % mesh.size

    def pad(rows: Array) -> Array:
        return jnp.concatenate([rows, jnp.repeat(rows[-1:], spare, axis=0)]) if spare else rows

    # Automatic axes take inputs however they are laid out, and allow the final slice.
    mesh = Mesh(mesh.devices, mesh.axis_names)
    rows = PartitionSpec(mesh.axis_names)
    shared = jax.shard_map(run, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    return jax.tree.map(lambda leaf: leaf[:count], shared(*jax.tree.map(pad, (starts, own))))
