"""One checked, flat problem from what the user typed."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import PyTree
from jqn.common.unstable import varies
from jqn.inputs.arguments import read_args, read_axes, readings, sources_of
from jqn.inputs.bounds import read_box, read_weights
from jqn.inputs.constraints import Constraint, read_constraints, refuse_what_sqp_lacks
from jqn.inputs.digits import require_digits
from jqn.inputs.frozen import holding, read_fixed
from jqn.inputs.mistakes import depth_of_caller
from jqn.inputs.options import Form, Options, read_options
from jqn.inputs.state import read_state
from jqn.inputs.static import partition, shape_of
from jqn.inputs.tables import CONSTANTS, UNKNOWNS, AmbiguousMethodError, refuse_ambiguous_methods
from jqn.inputs.unknowns import Layout
from jqn.methods import LevenbergMarquardt, Method
from jqn.methods.base import MAX_DENSE_SIZE
from jqn.objective.auxiliary import read_preconditioner
from jqn.objective.function import Objective
from jqn.objective.traces import traced_once
from jqn.objective.tracing import trace_objective
from jqn.results.state import SolverState
from jqn.solver.box import Box
from jqn.solver.parts import Solver
from jqn.solver.rounding import Precision

# 800 MB in float64, of which a step holds several copies.
MAX_JACOBIAN_ENTRIES = 10**8
# A step with more multiplications, (m + n)·n², takes several seconds on a few cores.
SLOW_STEP = 5e10


class Problem(NamedTuple):
    """All that a run reads, as a pytree. Its arrays and floats may change without a recompile."""

    x0: list[Array]
    params: list[Array]
    state: SolverState | None
    box: Box | None
    objective: Objective
    options: Options

    @property
    def flat_x0(self) -> Array:
        layout = self.objective.layout
        return layout.join(layout.free_parts(self.x0))

    @property
    def l1(self) -> Array | None:
        return self.objective.unpack(self.params).weights

    def with_solver(self, **settings: Any) -> "Problem":
        """With settings that are no options of `minimize`, by the names of `Solver`'s fields."""
        return self._replace(options=self.options._replace(solver=self.options.solver | settings))

    @property
    def unwatched(self) -> "Problem":
        """For runs that only serve another: they show nothing, keep nothing, and start cold."""
        options = self.options._replace(callback=None, progress=False, unroll=0)
        return self._replace(options=options, state=None).with_solver(history=0, keep_state=False)

    @property
    def as_constant(self) -> "Problem":
        """No derivative reaches its arrays."""
        static, arrays = partition(self)
        return static.fill(jax.lax.stop_gradient(arrays))

    @property
    def solver(self) -> Solver:
        objective = self.objective
        settings = _cast(self.options.solver, objective.layout.dtype)
        oracle = objective.oracle(self.params, settings["method"].needs_jacobian)
        precision = Precision(objective.x_eps, objective.value_eps)
        settings["precondition"] = self.options.precondition
        return Solver(oracle=oracle, precision=precision, box=self.box, l1=self.l1, **settings)


def _cast(settings: PyTree, dtype: Any) -> PyTree:
    """Give numeric settings the dtype of the work, so that they never widen it."""
    static, arrays = partition(settings)
    floats = [jnp.issubdtype(jnp.result_type(v), jnp.floating) for v in arrays]
    return static.fill(
        [jnp.asarray(v, dtype) if f else v for v, f in zip(arrays, floats, strict=True)]
    )


class Batched(NamedTuple):
    """Which parts of a problem have a row for every run. The options never do."""

    x0: bool = False
    params: tuple[bool, ...] = ()
    state: bool = False
    box: bool = False

    def of_arrays(self, problem: Problem, count: int) -> tuple[bool, ...]:
        """The same for each of the `count` arrays that `partition` finds in `problem`."""
        rows = (*[self.x0] * len(problem.x0), *self.params)
        rows += (self.state,) * len(jax.tree.leaves(problem.state))
        rows += (self.box,) * len(problem.box or ())
        return rows + (False,) * (count - len(rows))


class BoundObjective(NamedTuple):
    """An objective with its parameters, and for each whether it has a row for every run."""

    objective: Objective
    params: list[Any]
    batched: tuple[bool, ...]


def read_problem(
    fun: Callable[..., Any],
    layout: Layout,
    x0: list[Array],
    args: Any,
    options: dict[str, Any],
    args_axes: Any = None,
) -> tuple[Problem, Batched]:
    """The problem, from a value for each option of `minimize`."""
    count = x0[0].shape[0] if x0[0].ndim > len(layout.shapes[0]) else None
    constraints = read_constraints(options["constraints"])
    if constraints:
        refuse_what_sqp_lacks(options)
    layout, held = read_fixed(options["fixed"], layout)
    checked = read_options(layout, options)._replace(held=held)
    if layout.takes_as_function(given := options["hess_inv0"]):
        precondition = read_preconditioner(given, layout, checked.solver["method"])
        checked = checked._replace(precondition=precondition)
    box = read_box(options["bounds"], layout)
    if held is not None:
        hold = functools.partial(holding, held, layout, box)
        box = hold(x0) if count is None else jax.vmap(hold)(x0)
    objective, params, batched = read_objective(
        fun, layout, args, checked.form, args_axes, count, constraints, x0 if layout.frozen else []
    )
    if options["l1"] is not None:
        if checked.solver["method"].needs_jacobian or checked.unroll:
            raise ValueError(
                'l1 works with neither method="lm" nor diff="unroll". Leave that option out.'
            )
        objective = dataclasses.replace(objective, penalised=True)
        weights = read_weights(options["l1"], layout)
        weights = weights if held is None else jnp.where(held, 0, weights)
        params, batched = [*params, weights], (*batched, False)
    _check_devices_agree(objective, x0)
    if (method := checked.solver["method"]).needs_jacobian:
        _require_jacobian(method, layout.size, objective.residual_count)
    state, state_rows = read_state(
        options["state"], layout, checked, count, objective.constraint_count
    )
    problem = Problem(x0, params, state, box, objective, checked)
    return problem, Batched(
        count is not None, batched, state_rows, count is not None and held is not None
    )


def read_objective(
    fun: Callable[..., Any],
    layout: Layout,
    args: Any,
    form: Form,
    args_axes: Any = None,
    count: int | None = None,
    constraints: tuple[Constraint, ...] = (),
    base: Sequence[Array] = (),
) -> BoundObjective:
    """Trace `fun` on the first reading of `args` that it takes. `base` has the fixed entries."""
    errors, given = [], read_args(args)
    for reading in readings(given):
        try:
            static, arrays = partition(reading)
            axes = (
                [None] * len(arrays)
                if count is None
                else read_axes(args_axes, args, reading, count)
            )
            arrays = [_rows_first(array, axis) for array, axis in zip(arrays, axes, strict=True)]
            batched = [axis is not None for axis in axes] + [count is not None] * len(base)
            arrays += base
            types = _types(arrays, batched, False)
            trace = functools.partial(
                trace_objective, fun, layout, static, form=form, constraints=constraints
            )
            if constraints:
                found = trace(types)
            else:
                kinds = layout, static, *types, form
                found = traced_once(fun, kinds, functools.partial(trace, types))
            if found.objective.is_joint and any(varies(jax.typeof(array)) for array in arrays):
                found = trace(_types(arrays, batched, True))
            objective, closed_over, used, numbers = found
            if reading is not given:
                sources = [UNKNOWNS] * len(layout.shapes) + [CONSTANTS] * len(closed_over)
                of_arrays = sources_of(given, reading) + [CONSTANTS] * len(base)
                sources += [of_arrays[k] for k in used]
                refuse_ambiguous_methods(objective.program.jaxpr, sources)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            errors.append(error)
            continue
        for k in used:
            require_digits("args", arrays[k])
        params = [*closed_over, *(arrays[k] for k in used), numbers]
        return BoundObjective(
            objective, params, (*[False] * len(closed_over), *(batched[k] for k in used), False)
        )
    raise next((v for v in errors if isinstance(v, AmbiguousMethodError)), errors[0])


def _types(arrays: list[Any], batched: list[bool], joint: bool) -> list[Any]:
    return [shape_of(array, rows, joint=joint) for array, rows in zip(arrays, batched, strict=True)]


def _require_jacobian(method: Method, unknowns: int, residuals: int | None) -> None:
    name = '"lm"' if isinstance(method, LevenbergMarquardt) else type(method).__name__
    if residuals is None:
        raise TypeError(
            f"method={name} needs the residuals. Pass fun=jqn.SumOfSquares(residuals), with any "
            "jax.jit around the residuals and not around that."
        )
    entries = unknowns * residuals  # a symbolic length cannot be checked
    if unknowns > MAX_DENSE_SIZE or (isinstance(entries, int) and entries > MAX_JACOBIAN_ENTRIES):
        raise ValueError(
            f"method={name} would hold a Jacobian of {residuals} residuals by {unknowns:,} "
            f"unknowns, past its limits of {MAX_JACOBIAN_ENTRIES:,} entries and "
            f'{MAX_DENSE_SIZE:,} unknowns. Use method="lbfgs" (L-BFGS), which needs none.'
        )
    if isinstance(entries, int) and (entries + unknowns**2) * unknowns > SLOW_STEP:
        warnings.warn(
            f"method={name} factors a dense Jacobian of {residuals:,} residuals by {unknowns:,} "
            'unknowns at each step, so the run may take minutes. method="lbfgs" needs no Jacobian.',
            RuntimeWarning,
            stacklevel=depth_of_caller(),
        )


def _check_devices_agree(objective: Objective, x0: list[Array]) -> None:
    """Devices that took different numbers of steps would wait on each other's sums for ever."""
    apart = varies(objective.program.jaxpr.outvars[0].aval)
    if apart or (objective.is_joint and any(varies(jax.typeof(leaf)) for leaf in x0)):
        raise ValueError(
            "Inside shard_map, x0 or the value of fun differs between devices. For one problem "
            "over all devices, give them the same x0, and psum the value. For a problem on each, "
            "use no collective, and pass the data in args or give shard_map check_vma=False."
        )


def _rows_first(array: Any, axis: int | None) -> Any:
    xp: Any = np if isinstance(array, np.ndarray) else jnp
    return xp.moveaxis(array, axis, 0) if axis else array
