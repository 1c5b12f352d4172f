"""The solver as an optax transformation: one update is one iteration of the same loop."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._compile import call_compiled, take_apart
from jqn._numerics import PyTree, in_any_lane, max_norm, select, when
from jqn._options import NO_LIMIT, Options, read_options, read_parts
from jqn._task import trace_task
from jqn.methods import Method
from jqn.searches import LineSearch
from jqn.solver.loop import Solver, State
from jqn.solver.objective import Point
from jqn.solver.status import Status, is_success
from jqn.solver.stopping import Progress, start_progress
from jqn.solver.unknowns import Layout, read_pytree

if TYPE_CHECKING:
    import optax

STATE_VERSION = 1


class OptaxState(NamedTuple):
    """What users checkpoint. A change to any field here, or within one, needs a migration.

    optax finds `value` and `grad` by name, so no field within may have those names.
    """

    version: Array
    count: Array  # type: ignore[assignment]  # accepted steps, under optax's name for them
    value: Array  # at the updated parameters; infinite before the first update
    grad: PyTree
    status: Array
    direction: Array  # of the next search
    step: Array  # its first trial
    memory: Any
    progress: Progress


def as_optax(
    method: str | Method = "bfgs", line_search: str | LineSearch | None = None
) -> "optax.GradientTransformationExtraArgs":
    """A method as an optax optimizer, to use wherever `optax.lbfgs()` goes.

    `update` needs `value`, `grad` and `value_fn`, and passes on each further keyword that
    `value_fn` takes. Its state has `value`, `grad`, `count` and `status`, a `jqn.Status` code.
    After convergence the updates are 0, until the gradient shows that the problem changed.

    Example:
        >>> import optax
        >>> def loss(w):
        ...     return jnp.sum(jnp.cosh(w - 3))
        >>> optimizer, w = jqn.as_optax("bfgs"), jnp.zeros(2)
        >>> state = optimizer.init(w)
        >>> for _ in range(20):
        ...     value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        ...     updates, state = optimizer.update(
        ...         grad, state, w, value=value, grad=grad, value_fn=loss
        ...     )
        ...     w = optax.apply_updates(w, updates)
        >>> print(w.round(3))
        [3. 3.]
    """
    import optax  # Here, since most programs never need it.

    method, search = read_parts(method, line_search)

    def init(params: PyTree) -> OptaxState:
        layout, arrays = read_pytree(params, "params")
        x = layout.join(arrays)
        return OptaxState(
            version=jnp.int32(STATE_VERSION),
            count=jnp.int32(0),
            value=jnp.array(jnp.inf, x.dtype),
            grad=layout.unravel(jnp.zeros_like(x)),
            status=jnp.int32(Status.RUNNING),
            direction=jnp.zeros_like(x),
            step=jnp.zeros((), x.dtype),
            memory=method.init(x, None),
            progress=start_progress(x),
        )

    def update(
        updates: PyTree,
        state: OptaxState,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[PyTree, OptaxState]:
        for name, given in (("params", params), ("value", value), ("value_fn", value_fn)):
            if given is None:
                raise TypeError(
                    f"The line search needs {name}. Call update(grad, state, params, "
                    "value=value, grad=grad, value_fn=loss)."
                )
        layout, arrays = read_pytree(params, "params")
        options = read_options(layout, method=method, line_search=search, maxiter=NO_LIMIT)
        grad = layout.ravel(updates if grad is None else grad, "grad")
        here = Point(layout.join(arrays), jnp.asarray(value, layout.dtype), grad, None)
        state = state._replace(grad=layout.ravel(state.grad, "state.grad"))
        keywords = _taken_by(value_fn, extra)
        move, state = call_compiled(_update, value_fn, layout, options, keywords, here, state)
        return layout.unravel(move), state._replace(grad=layout.unravel(state.grad))

    return optax.GradientTransformationExtraArgs(init, update)


def _taken_by(fun: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """In a chain every link gets every keyword, so some may be meant for another."""
    if not keywords:
        return keywords
    parameters = inspect.signature(fun).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return keywords
    return {name: value for name, value in keywords.items() if name in parameters}


def _update(
    fun: Callable[..., Any],
    layout: Layout,
    options: Options,
    keywords: dict[str, Any],
    here: Point,
    saved: OptaxState,
) -> tuple[Array, OptaxState]:
    skeleton, arrays = take_apart((keywords,))
    task, closed_over = trace_task(
        lambda x, named: fun(x, **named), layout, skeleton, arrays, options
    )
    solver = task.solver(closed_over + arrays)

    def unfinished(state: State) -> Array:
        return state.running & ((state.nit == saved.count) | state.probing)

    state = lax.while_loop(
        lambda state: in_any_lane(unfinished(state)),
        lambda state: _trip_if(unfinished(state), solver, state),
        _take_up(solver, saved, here),
    )
    x, value, grad, _ = state.point
    line = state.line
    move = jnp.where(state.nit > saved.count, x - here.x, 0)
    return move, OptaxState(
        saved.version,
        state.nit,
        value,
        grad,
        state.status,
        line.direction,
        line.step,
        state.memory,
        state.progress,
    )


def _trip_if(wanted: Array, solver: Solver, state: State) -> State:
    """Under `vmap`, a lane that has made its step pauses while the others search on."""
    paused = state._replace(status=jnp.where(wanted, state.status, jnp.int32(Status.MAXITER)))
    after = solver.trip(paused)
    kept = (state.line, state.probing, state.status)
    line, probing, status = select(wanted, (after.line, after.probing, after.status), kept)
    return after._replace(line=line, probing=probing, status=status)


def _take_up(solver: Solver, saved: OptaxState, here: Point) -> State:
    """The solver's state at `here`: where the last update left off, unless the problem changed."""
    # A converged gradient is mostly rounding error, which differs between two compilations.
    share = jnp.where(
        is_success(saved.status), 16, jnp.asarray(solver.stopping.x_eps**0.5, here.x.dtype)
    )
    same = jnp.isfinite(saved.value) & jnp.all(
        jnp.abs(here.grad - saved.grad) <= share * max_norm(saved.grad)
    )
    fresh = solver.start(here.x)
    fresh = fresh._replace(
        memory=saved.memory,
        nit=saved.count,
        progress=select(saved.count > 0, saved.progress, fresh.progress),
    )
    resumed = fresh._replace(
        point=here,
        line=solver.resume(here, saved.progress, saved.direction, saved.step),
        nfev=jnp.int32(1),
        status=saved.status,
    )
    return when(~same, lambda: solver.advance(fresh, here), resumed)
