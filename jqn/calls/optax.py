"""The solver as an optax transformation: one update is one iteration of the same loop."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.calls.minimize import with_defaults
from jqn.common.numerics import PyTree
from jqn.execution.cache import call_compiled
from jqn.inputs.options import NO_LIMIT, read_parts
from jqn.inputs.unknowns import read_pytree
from jqn.methods import Method
from jqn.objective.function import conjugates
from jqn.objective.problem import Problem, read_problem
from jqn.objective.squares import SumOfSquares
from jqn.results.state import Progress
from jqn.results.status import Status
from jqn.searches import LineSearch
from jqn.solver.parts import Point
from jqn.solver.stepping import Paused, take_step

if TYPE_CHECKING:
    import optax

STATE_VERSION = 1


class OptaxState(NamedTuple):
    """What users checkpoint. A change to any field here, or within one, needs a migration.

    optax finds `value` and `grad` by name, so no field within may have those names.
    """

    version: Array
    count: Array  # type: ignore[assignment]  # updates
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
    A parameter stays where it is if an earlier link of a chain sets its update to 0.

    Examples:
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
            value=jnp.array(jnp.inf, jnp.finfo(jnp.result_type(*layout.dtypes)).dtype),
            grad=layout.unravel(jnp.zeros_like(x)),
            status=jnp.int32(Status.RUNNING),
            direction=jnp.zeros_like(x),
            step=jnp.zeros((), x.dtype),
            memory=method.init(x, None),
            progress=Progress(
                jnp.zeros_like(x), *[jnp.zeros((), x.dtype)] * 5, *[jnp.int32(0)] * 2
            ),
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
        fun = _with_keywords(value_fn)
        options = {"method": method, "line_search": search, "maxiter": NO_LIMIT}
        problem, _ = read_problem(
            fun, layout, arrays, (_taken_by(value_fn, extra),), with_defaults(options)
        )
        given = layout.leaves_of(updates, "updates")
        if grad is not None:
            grad = layout.leaves_of(grad, "grad")
        # An earlier link of a chain can freeze only a leaf that it has replaced.
        replaced = tuple(grad is None or leaf is not grad[k] for k, leaf in enumerate(given))
        state = state._replace(grad=layout.leaves_of(state.grad, "state.grad"))
        move, state = call_compiled(
            _update, problem, given, replaced, jnp.asarray(value), grad, state
        )
        return layout.build(move), state._replace(grad=layout.build(state.grad))

    return optax.GradientTransformationExtraArgs(init, update)


def _taken_by(fun: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """In a chain every link gets every keyword, so some may be meant for another."""
    if not keywords:
        return keywords
    named = fun.residuals if isinstance(fun, SumOfSquares) else fun
    parameters = inspect.signature(named).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return keywords
    return {name: value for name, value in keywords.items() if name in parameters}


def _with_keywords(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, taking its keywords as one dict."""
    if isinstance(fun, SumOfSquares):
        return SumOfSquares(_with_keywords(fun.residuals), fun.loss, fun.f_scale)
    return (lambda x, keywords: fun(x, **keywords)) if callable(fun) else fun


def _update(
    problem: Problem,
    updates: list[Array],
    replaced: tuple[bool, ...],
    value: Array,
    grad: list[Array] | None,
    saved: OptaxState,
) -> tuple[list[Array], OptaxState]:
    """As in optax, `grad` follows `jax.grad`'s convention, and `updates` is its conjugate."""
    layout = problem.objective.layout
    asked = layout.join(updates)
    slope = asked if grad is None else layout.join(conjugates(grad))
    zeroed = (asked == 0) & np.repeat(replaced, layout.sizes)
    frozen = zeroed & ((slope != 0) | (saved.direction == 0))
    paused = Paused(
        saved.count > 0,
        saved.value.astype(layout.dtype),
        layout.join(conjugates(saved.grad)),
        *saved[4:],
    )
    solver, x = problem.solver, problem.flat_x0
    # Evaluate anew: callers differ on conjugating a complex gradient, and LM needs the Jacobian.
    if solver.method.needs_jacobian or any(layout.is_complex):
        here = solver.oracle.evaluate(x)
    else:
        here = Point(x, value.astype(layout.dtype).reshape(()), slope, None)
    move, paused = take_step(solver, here, frozen, paused)
    grad = conjugates(layout.split(paused.grad))
    count = jnp.minimum(saved.count, NO_LIMIT) + 1
    return layout.split(move), OptaxState(
        saved.version, count, paused.value.astype(saved.value.dtype), grad, *paused[3:]
    )
