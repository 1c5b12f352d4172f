"""Callbacks and progress bars: the only code that leaves the device during a run."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn.common.numerics import in_any_lane
from jqn.common.unstable import io_callback
from jqn.objective.problem import Problem
from jqn.objective.unflatten import gradient_of, point_of
from jqn.results import bars
from jqn.results.history import Iterate
from jqn.solver.parts import Descent

# Told how many runs of a batch had ended before a round, and how many after it.
Report = Callable[[Array, Array], None]

_CALLBACKS: dict[int, Callable[[Iterate], Any]] = {}
_TICKETS = itertools.count()


@contextlib.contextmanager
def ticket_for(callback: Callable[[Iterate], Any]) -> Iterator[np.int32]:
    """A number that stands for `callback` meanwhile. As data, it spares a recompile."""
    ticket = next(_TICKETS) % 2**31
    _CALLBACKS[ticket] = callback
    try:
        yield np.int32(ticket)
    finally:
        del _CALLBACKS[ticket]


def watcher(problem: Problem, bar: bool) -> Callable[[Array, Descent], Array] | None:
    """The solver's `watch` hook. The problem's callback is a function, a ticket or None."""
    callback, layout = problem.options.callback, problem.objective.layout
    if callback is None and not bar:
        return None
    function, ticket = (callback, None) if callable(callback) else (None, callback)

    def ask(ticket: Any, accepted: Any, report: Iterate) -> np.bool_:
        listener = function if ticket is None else _CALLBACKS.get(int(ticket))
        if listener is None:  # The call was interrupted.
            return np.True_
        if not accepted:
            return np.False_
        report = jax.tree.map(np.array, report)
        try:
            answer = listener(
                report._replace(x=layout.build(report.x), jac=layout.build(report.jac))
            )
        except StopIteration:
            return np.True_
        # Only a boolean stops the run: `lambda it: log.write(...)` returns a count.
        is_flag = isinstance(answer, bool) or (
            getattr(answer, "dtype", None) == np.bool_ and answer.size == 1
        )
        return np.bool_(is_flag and bool(answer))

    def watch(accepted: Array, state: Descent) -> Array:
        point = state.point
        if bar:
            # Ever more rarely, so that drawing never dominates a long run.
            due = accepted & (state.nit % (1 + state.nit // 100) == 0)
            _on_host(due, bars.draw_run, state.nit, problem.options.solver["maxiter"], point.value)
        if callback is None:
            return jnp.array(False)
        x, jac = point_of(problem, point.x), gradient_of(problem, point.grad)
        report = Iterate(x, point.value, jac, state.nit, state.nfev, point.aux)
        return io_callback(ask, jax.ShapeDtypeStruct((), bool), ticket, accepted, report)

    return watch


def close_run_bar(state: Descent) -> None:
    io_callback(bars.draw_end_of_run, None, state.nit, state.point.value)


def batch_bar(count: int, total: int, draws_bar: Any) -> Report:
    """The bar inside a program, for a device with `count` of `total` starts. One `draws_bar`."""
    chunk = max(count // 100, 1)

    def report(before: Array, done: Array) -> None:
        due = (done // chunk > before // chunk) | ((done == count) & (before < count))
        _on_host(
            due & draws_bar, lambda done: bars.draw_batch(int(done) * total // count, total), done
        )

    return report


def draw_hops(done: Array, total: Array, lowest: Array, is_last: Array) -> None:
    due = is_last | (done % (1 + total // 100) == 0)
    _on_host(due, bars.draw_hops, done, total, lowest, is_last)


def _on_host(due: Array, action: Callable[..., None], *values: Array) -> None:
    def if_due(due: Any, *values: Any) -> None:
        if due:
            action(*values)

    jax.lax.cond(in_any_lane(due), lambda: io_callback(if_due, None, due, *values), lambda: None)
