"""Many runs of one function as a JAX primitive, which chooses a back end only when it is lowered.

By then the platform is known, and so is every `vmap` around the runs.
"""

import dataclasses
import functools
import importlib.util
import logging
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.linalg import row_of
from jqn.common.numerics import zeros_of
from jqn.common.programs import equations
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
_PLATFORMS = "cpu", "accelerator"


class Grid(NamedTuple):
    """The shape of a batch, and for each array of the runs, the batch axes that lead it."""

    shape: tuple[Any, ...]
    axes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, count: Any, batched: Sequence[bool]) -> "Grid":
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

    def unflatten(self, rows: list[Array]) -> list[Array]:
        return [v.reshape(*self.shape, *v.shape[1:]) for v in rows]

    def take(self, arrays: list[Array], run: Array) -> list[Array]:
        """The arrays of run number `run`."""
        return self.merge(arrays, self.own_rows(arrays, run))

    def merge(self, arrays: list[Array], own: dict[int, Array]) -> list[Array]:
        return [own.get(k, array) for k, array in enumerate(arrays)]

    def own_rows(self, arrays: list[Array], run: Array) -> dict[int, Array]:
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
            "this system is not POSIX": os.name != "posix",
            "llvmlite is not installed": not importlib.util.find_spec("llvmlite"),
        }
        return next((text for text, holds in obstacles.items() if holds), None)


def is_enabled() -> bool:
    return os.environ.get("JQN_NATIVE") != "0"


@dataclasses.dataclass(frozen=True, eq=False)
class Runs:
    """A function from the arrays of one run to a list of `types`."""

    name: str  # for the log
    one: Callable[[list[Array]], list[Array]]
    types: list[Any]
    # `by_xla(runs, target, grid, arrays, kept, signals)` gives the outputs with those numbers.
    by_xla: Callable[..., list[Array]]
    workers: Any = 1
    lanes: int | None = None  # the most, on all threads together
    # Effects and collectives must stay in sight of JAX, so such runs go to XLA at once.
    has_effects: bool = False
    asks_host: bool = False  # whether it calls back, which `vmap` forbids under a conditional
    is_serial: bool = False  # whether two threads must never carry out runs at once
    # `check(target, count, types)` may refuse runs that keep outputs of these types.
    check: Callable[..., None] = lambda *_: None
    _kernels: dict[Any, Kernel | str] = dataclasses.field(default_factory=dict)

    replace = dataclasses.replace

    def __call__(
        self, grid: Grid, arrays: list[Array], signals: Array | None = None
    ) -> list[Array]:
        params: Any = {"runs": self, "grid": grid, "kept": tuple(range(len(self.types)))}
        operands = arrays if signals is None else [*arrays, signals]
        if self.asks_host:  # The host then sets the pace on any device.
            return _run(Target("cpu"), *operands, **params)
        if self.has_effects:
            cpu, other = (functools.partial(_run, Target(v), **params) for v in _PLATFORMS)
            return lax.platform_dependent(*operands, cpu=cpu, default=other)
        return _runs_p.bind(*operands, **params)

    def obstacle(self, target: Target, grid: Grid, arrays: Any) -> str | None:
        """Why XLA must take these runs."""
        found = self.kernel(target, grid, arrays, tuple(range(len(self.types))))
        return found if isinstance(found, str) else None

    def kernel(self, target: Target, grid: Grid, arrays: Any, kept: Any) -> Kernel | str:
        """The native code, or why there is none."""
        if obstacle := "it has effects or names devices" if self.has_effects else target.obstacle:
            return obstacle
        rank = len(grid.shape)
        if (key := (grid.axes, rank, kept)) not in self._kernels:
            try:
                program = self.traced(grid, arrays, kept)
                if not rank and any(v.params["grid"].shape for v in _runs_within(program.jaxpr)):
                    raise Unsupported("it holds a batch, which then gets every lane and core")
                self._kernels[key] = compile_runs(program, grid.axes, rank)
            except Unsupported as error:
                self._kernels[key] = str(error)
        return self._kernels[key]

    def traced(self, grid: Grid, arrays: Any, kept: Any) -> Any:
        def some(arrays: list[Array]) -> list[Array]:
            found = self.one(arrays)
            return [found[k] for k in kept]

        return jax.make_jaxpr(some)(grid.types_of_one(arrays))


def _runs_within(jaxpr: Any) -> list[Any]:
    return [step for step in equations(jaxpr) if step.primitive is _runs_p]


def _split(operands: Any, grid: Grid) -> tuple[list[Any], Any]:
    """The arrays of the runs, and the signals that may follow them."""
    return list(operands[: len(grid.axes)]), next(iter(operands[len(grid.axes) :]), None)


def _run(target: Target, *operands: Array, runs: Runs, grid: Grid, kept: Any) -> list[Array]:
    (arrays, signals), types = _split(operands, grid), [runs.types[k] for k in kept]
    if 0 in grid.shape:
        return zeros_of(types, grid.shape)
    runs.check(target, grid.count, types)
    kernel = runs.kernel(target, grid, arrays, kept)
    if isinstance(kernel, str):
        _LOG.debug("XLA takes %s, since %s.", runs.name, kernel)
        return runs.by_xla(runs, target, grid, arrays, kept, signals)
    _LOG.debug("The native back end takes %s, %d at a time on a thread.", runs.name, kernel.lanes)
    workers = min(runs.workers, runs.lanes // kernel.lanes) if runs.lanes else runs.workers
    return kernel(arrays, grid.shape, workers, signals)


def _lower(platform: str, ctx: Any, *values: Any, **params: Any) -> Any:
    target = Target(platform, is_exported(ctx), may_be_partitioned(ctx))
    return lower_fun(functools.partial(_run, target, **params))(ctx, *values)


def _types(*_: Any, runs: Runs, grid: Grid, kept: tuple[int, ...]) -> list[Any]:
    return [ShapedArray((*grid.shape, *runs.types[k].shape), runs.types[k].dtype) for k in kept]


def _batch(arrays: Any, mapped: Any, *, grid: Grid, **params: Any) -> tuple[list[Array], list[int]]:
    """One more axis of the grid, in front."""
    size = next(a.shape[axis] for a, axis in zip(arrays, mapped, strict=True) if axis is not None)
    moved, axes = [], []
    for array, axis, inner in zip(arrays, mapped, grid.axes, strict=False):
        moved.append(array if axis is None else jnp.moveaxis(array, axis, 0))
        axes.append((*(() if axis is None else (0,)), *(k + 1 for k in inner)))
    found = _runs_p.bind(
        *moved, *arrays[len(moved) :], grid=Grid((size, *grid.shape), tuple(axes)), **params
    )
    return found, [0] * len(found)


def _jvp(operands: Any, tangents: Any, *, runs: Runs, grid: Grid, kept: Any) -> Any:
    """A derivative is left to XLA, along with the values. Its target is not yet known."""
    moving = {k: dot for k, dot in enumerate(tangents) if not isinstance(dot, Zero)}
    if not moving:
        found = _runs_p.bind(*operands, runs=runs, grid=grid, kept=kept)
        return found, [Zero(jax.typeof(leaf).to_tangent_aval()) for leaf in found]

    def by_xla(changed: dict[int, Array]) -> list[Array]:
        arrays, signals = _split(grid.merge(operands, changed), grid)
        return runs.by_xla(runs, None, grid, arrays, kept, signals)

    return jax.jvp(by_xla, ({k: operands[k] for k in moving},), (moving,))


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
def _within_a_run(graph: Graph, *operands: Any, runs: Runs, grid: Grid, kept: Any) -> list[Any]:
    """Runs within a run go in turn."""
    arrays, _ = _split(operands, grid)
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
