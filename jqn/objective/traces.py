"""Traces of jitted objectives, kept for the next call.

JAX does not trace a jitted function again for the same shapes and settings, so jqn need not either.
Any other function may read something that has changed, so it is traced on each call.
"""

import dataclasses
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jqn.common.settings import is_traced, jax_settings
from jqn.objective.squares import SumOfSquares
from jqn.objective.tracing import Trace

# Traces kept for each function, which is seldom called with more kinds of argument.
CAPACITY = 8

_TRACES: "weakref.WeakKeyDictionary[Any, dict[Hashable, Any]]" = weakref.WeakKeyDictionary()
_JITTED = type(jax.jit(abs))


@dataclasses.dataclass(frozen=True)
class Wrapped:
    """`wrapper(inner, *args)`, where `wrapper` is hashable and reads nothing but its arguments."""

    wrapper: Callable[..., Any]
    inner: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.wrapper(self.inner, *args)


def traced_once(fun: Any, kinds: Hashable, trace: Callable[[], Trace]) -> Trace:
    """`trace()`, or what it gave before for this `fun` and these `kinds` of input."""
    wrappers: list[Any] = []
    if isinstance(fun, SumOfSquares) and isinstance(fun.f_scale, int | float):
        fun, wrappers = fun.residuals, [fun.loss, fun.f_scale]
    if isinstance(fun, Wrapped):
        fun, wrappers = fun.inner, [*wrappers, fun.wrapper]
    if not isinstance(fun, _JITTED):
        return trace()
    known, key = _TRACES.setdefault(fun, {}), (kinds, *wrappers, jax_settings().number)
    try:
        if found := known.get(key):
            return found
    except TypeError:  # An argument cannot be hashed.
        return trace()
    found = trace()
    if not is_traced(*found.closed_over):
        if len(known) >= CAPACITY:
            known.clear()
        known[key] = found
    return found
