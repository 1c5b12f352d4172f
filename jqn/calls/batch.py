"""Many runs at once, on every core or on several devices."""

from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh

from jqn.calls.minimize import with_defaults
from jqn.common.numerics import PyTree
from jqn.common.settings import require_count
from jqn.execution.run import solve
from jqn.execution.spread import Spread
from jqn.inputs.arguments import labels_of_runs
from jqn.inputs.tables import labels_of
from jqn.inputs.unknowns import read_unknowns
from jqn.objective.problem import Batched, Problem, read_problem
from jqn.results.result import Result


def minimize_batch(
    fun: Callable[..., Any],
    x0s: PyTree,
    args: Any = (),
    *,
    args_axes: Any = None,
    mesh: Mesh | None = None,
    workers: int | None = None,
    lanes: int | None = None,
    **options: Any,
) -> Result:
    """What `vmap` of `minimize` would return, with control over how the runs spread.

    Args:
        fun: as for `minimize`.
        x0s: the starts; every leaf has a leading axis with one row for each.
        args: further arguments of `fun`.
        args_axes: `vmap`'s `in_axes` for `args`. By default all runs share them.
        mesh: devices to spread the starts over. Each runs its share on its own.
        workers: the most CPU cores to use; by default all that the process has.
        lanes: the most runs in memory at once, on each device.
        **options: those of `minimize`, shared by all runs. `state` may have a row for each.

    Examples:
        >>> centres = jnp.array([1.0, 2.0, 3.0])
        >>> def loss(x, centre):
        ...     return jnp.cosh(x - centre)
        >>> print(jqn.minimize_batch(loss, jnp.zeros(3), centres, args_axes=0).x.round(3))
        [1. 2. 3.]
    """
    spreading = {"mesh": mesh, "workers": workers, "lanes": lanes}
    runs = solve(*read_batch(fun, x0s, args, args_axes=args_axes, **spreading, **options))
    return runs._labelled(labels_of_runs(args, args_axes) or labels_of(x0s, [0]))


def read_batch(
    fun: Callable[..., Any], x0s: PyTree, args: Any, *, args_axes: Any = None, **options: Any
) -> tuple[Problem, Batched, Spread]:
    layout, arrays = read_unknowns(x0s, "x0s", batched=True)
    spread = take_spread(options)
    return *read_problem(fun, layout, arrays, args, with_defaults(options), args_axes), spread


def take_spread(options: dict[str, Any]) -> Spread:
    """Remove `mesh`, `workers` and `lanes` from `options`, and check them."""
    mesh, workers, lanes = (options.pop(name, None) for name in Spread._fields)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError('mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), "starts").')
    if workers is not None:
        workers = require_count("workers", workers, 1, "the most CPU cores to use")
    if lanes is not None:
        lanes = require_count("lanes", lanes, 1, "the most runs in memory at once")
    return Spread(mesh, workers, lanes)
