"""Callbacks and progress bars: the only code that leaves the device during a run."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback

from jqn._numerics import PyTree, in_any_lane
from jqn.solver.loop import State
from jqn.solver.unknowns import Layout

BAR_WIDTH = 24


class Iterate(NamedTuple):
    """What `callback` receives after each accepted step, as NumPy arrays.

    Example:
        >>> def stop_early(iterate: jqn.Iterate) -> bool:
        ...     return iterate.nit == 2
        >>> jqn.minimize(jnp.cosh, 5.0, callback=stop_early).message
        'The callback stopped the run.'
    """

    x: PyTree
    fun: Any
    jac: PyTree
    nit: Any
    nfev: Any
    aux: PyTree


def watcher(
    callback: Callable[[Iterate], Any] | None, bar: bool, layout: Layout, maxiter: Array
) -> Callable[[Array, State], Array] | None:
    """The solver's `watch` hook for these options."""
    if callback is None and not bar:
        return None

    def ask(accepted: Any, report: Iterate) -> np.bool_:
        assert callback is not None
        if not accepted:
            return np.False_
        report = jax.tree.map(np.array, report)
        try:
            answer = callback(
                report._replace(x=layout.build(report.x), jac=layout.build(report.jac))
            )
        except StopIteration:
            return np.True_
        # Only a boolean stops the run: `lambda it: log.write(...)` returns a count.
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return np.bool_(is_flag and answer)

    def watch(accepted: Array, state: State) -> Array:
        point = state.point
        if bar:
            # Ever more rarely, so that drawing never dominates a long run.
            due = accepted & (state.nit % (1 + state.nit // 100) == 0)
            _on_host(due, _draw_run, due, state.nit, maxiter, point.value)
        if callback is None:
            return jnp.array(False)
        x, jac = layout.split(point.x), layout.split(point.grad)
        report = Iterate(x, point.value, jac, state.nit, state.nfev, point.aux)
        return io_callback(ask, jax.ShapeDtypeStruct((), bool), accepted, report)

    return watch


def close_run_bar(state: State) -> None:
    io_callback(_draw_end, None, state.nit, state.point.value)


def show_batch(before: Array, done: Array, total: int) -> None:
    """Redraw the bar of a batch whenever another hundredth of it is done."""
    chunk = max(total // 100, 1)
    due = (done // chunk > before // chunk) | ((done == total) & (before < total))
    _on_host(due, lambda done: _draw(done / total, f"{done}/{total} starts", done == total), done)


def _on_host(due: Array, action: Callable[..., None], *values: Array) -> None:
    jax.lax.cond(in_any_lane(due), lambda: io_callback(action, None, *values), lambda: None)


def _draw_run(due: Any, nit: Any, maxiter: Any, value: Any) -> None:
    if due:
        _draw(nit / maxiter, f"iteration {nit} of at most {maxiter}, f = {value:.8g}", False)


def _draw_end(nit: Any, value: Any) -> None:
    _draw(1, f"ended after {nit} iterations, f = {value:.8g}", True)


def _draw(share: Any, text: str, last: Any) -> None:
    bar = ("#" * int(BAR_WIDTH * float(share))).ljust(BAR_WIDTH, ".")
    print(f"\r[{bar}] {text:<52}", end="\n" if last else "", file=sys.stderr, flush=True)
