"""Many runs of one function as a JAX primitive, which chooses a back end only when it is lowered.

By then the platform is known, and so is every `vmap` around the runs. No derivative passes through
the primitive.
"""

import dataclasses
import functools
import logging
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.linalg import row_of
from jqn.common.unstable import (
    ShapedArray,
    Zero,
    define_primitive,
    is_exported,
    lower_fun,
    may_be_partitioned,
)
from jqn.native.graph import Graph, Node
from jqn.native.kernel import Kernel, compile_runs
from jqn.native.operators import Unsupported
from jqn.native.rules.indexing import row
from jqn.native.rules.programs import scan, translate
from jqn.native.rules.table import rule

_LOG = logging.getLogger("jqn")


class Grid(NamedTuple):
    """The shape of a batch, and for each array of the runs, the batch axes that lead it."""

    shape: tuple[Any, ...]
    axes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, count: Any, batched: tuple[bool, ...]) -> "Grid":
        """For `count` runs, or a lone one. Each array has a row for every run, or is shared."""
        return cls(() if count is None else (count,), tuple((0,) if v else () for v in batched))

    @property
    def count(self) -> Any:
        return math.prod(self.shape) if self.shape else None

    def shared(self, arrays: list[Any]) -> list[Any]:
        return [a.shape for a, axes in zip(arrays, self.axes, strict=True) if not axes]

    def types_of_one(self, arrays: Any) -> list[Any]:
        pairs = zip(arrays, self.axes, strict=True)
        return [jax.ShapeDtypeStruct(a.shape[len(axes) :], a.dtype) for a, axes in pairs]

    def take(self, arrays: list[Array], run: Array) -> dict[int, Array]:
        """The rows of run number `run`, under the places of their arrays."""
        places = [run]
        for size in self.shape[:0:-1]:
            places[:1] = divmod(places[0], size)

        def one_row(array: Array, axes: tuple[int, ...]) -> Array:
            # One flat index, since indexing axis by axis would copy a whole sub-batch.
            index = places[axes[0]]
            for axis in axes[1:]:
                index = index * self.shape[axis] + places[axis]
            return row_of(lax.collapse(array, 0, len(axes)), index)

        return {k: one_row(arrays[k], axes) for k, axes in enumerate(self.axes) if axes}


class Target(NamedTuple):
    """What a program is lowered for."""

    platform: str
    is_exported: bool = False
    is_partitioned: bool = False  # whether XLA may split it over devices

    @property
    def obstacle(self) -> str | None:
        """Why it can have no native code at all."""
        obstacles = {
            "it is not for a CPU": self.platform != "cpu",
            "it is exported": self.is_exported,
            "XLA may split it over devices": self.is_partitioned,
            "JQN_NATIVE is 0": not is_enabled(),
        }
        return next((text for text, holds in obstacles.items() if holds), None)


def is_enabled() -> bool:
    return os.environ.get("JQN_NATIVE") != "0" and os.name == "posix"


@dataclasses.dataclass(frozen=True, eq=False)
class Runs:
    """A function from the arrays of one run to a list of `types`."""

    name: str  # for the log
    one: Callable[[list[Array]], list[Array]]
    types: list[Any]
    # `by_xla(target, grid, arrays, kept)` gives the outputs with those numbers, for all runs.
    by_xla: Callable[..., list[Array]]
    workers: int = 1
    most_lanes: float = math.inf  # on all threads together
    calls_back: bool = False  # whether a run calls Python
    _kernels: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, grid: Grid, arrays: list[Array]) -> list[Array]:
        return _runs_p.bind(*arrays, runs=self, grid=grid, kept=tuple(range(len(self.types))))

    def kernel(self, target: Target, grid: Grid, arrays: Any, kept: Any = None) -> Kernel | None:
        """The native code, if there can be any. The log says which it is, and why."""
        key = grid.axes, len(grid.shape), kept
        if not target.obstacle and key not in self._kernels:
            try:
                jaxpr = self.traced(grid, arrays, kept)
                self._kernels[key] = compile_runs(
                    jaxpr, grid.axes, len(grid.shape), self.most_lanes
                )
            except Unsupported as error:
                self._kernels[key] = str(error)
        found = target.obstacle or self._kernels[key]
        if isinstance(found, str):
            _LOG.debug("XLA takes %s, since %s.", self.name, found)
            return None
        _LOG.debug(
            "The native back end takes %s, with %d at a time on a thread.", self.name, found.lanes
        )
        return found

    def traced(self, grid: Grid, arrays: Any, kept: Any) -> Any:
        def some(arrays: list[Array]) -> list[Array]:
            found = self.one(arrays)
            return found if kept is None else [found[k] for k in kept]

        return jax.make_jaxpr(some)(grid.types_of_one(arrays))

    def call(self, kernel: Kernel, grid: Grid, arrays: Any, signals: Any = None) -> list[Array]:
        workers = int(
            min(
                self.workers,
                self.most_lanes // kernel.lanes if self.most_lanes < math.inf else self.workers,
            )
        )
        return kernel(arrays, grid.shape, workers, signals)


def _run(target: Target, *arrays: Array, runs: Runs, grid: Grid, kept: Any) -> list[Array]:
    if kernel := runs.kernel(target, grid, arrays, kept):
        return runs.call(kernel, grid, arrays)
    return runs.by_xla(target, grid, list(arrays), kept)


def _lower(platform: str, ctx: Any, *values: Any, **params: Any) -> Any:
    target = Target(platform, is_exported(ctx), may_be_partitioned(ctx))
    return lower_fun(functools.partial(_run, target, **params))(ctx, *values)


def _types(*_: Any, runs: Runs, grid: Grid, kept: tuple[int, ...]) -> list[Any]:
    return [ShapedArray((*grid.shape, *runs.types[k].shape), runs.types[k].dtype) for k in kept]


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
    """Keep only the outputs that the program reads: one alone can be most of the memory."""
    equation = rest[-1]  # What comes before it differs between JAX's releases.
    if not any(used):
        return [False] * len(equation.invars), None
    places = [k for k, wanted in enumerate(used) if wanted]
    params = {**equation.params, "kept": tuple(equation.params["kept"][k] for k in places)}
    outvars = [equation.outvars[k] for k in places]
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


_runs_p: Any = define_primitive(
    "jqn_runs",
    run=lambda *arrays, **params: jax.jit(functools.partial(_runs_p.bind, **params))(*arrays),
    types=_types,
    lowerings={
        None: functools.partial(_lower, "accelerator"),
        "cpu": functools.partial(_lower, "cpu"),
    },
    batch=_batch,
    jvp=_jvp,
    drop_unused=_drop_unused,
)


@rule("jqn_runs", complex_too=True)
def _within_a_run(graph: Graph, *arrays: Any, runs: Runs, grid: Grid, kept: Any) -> list[Any]:
    """Runs within a run go in turn."""
    jaxpr, types = runs.traced(grid, arrays, kept), _types(runs=runs, grid=grid, kept=kept)

    def from_axis(axis: int, arrays: Any) -> list[Any]:
        if axis == len(grid.shape):
            return translate(graph, jaxpr, arrays)

        def step(k: Node, _: None) -> Any:
            pairs = zip(arrays, grid.axes, strict=True)
            rows = [jax.tree.map(lambda v: row(v, k), a) if axis in own else a for a, own in pairs]
            return k, None, from_axis(axis + 1, rows)

        return scan(
            graph,
            step,
            grid.shape[axis],
            None,
            [ShapedArray(v.shape[axis + 1 :], v.dtype) for v in types],
        )[1]

    return from_axis(0, arrays)
