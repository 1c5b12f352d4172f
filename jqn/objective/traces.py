"""Traces of objectives, kept for the next call.

JAX does not trace a jitted function again for the same shapes and settings, so jqn need not either.
Any other function is traced again, unless a snapshot shows that nothing it reads has changed.
"""

import dataclasses
import functools
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jqn.common.settings import is_traced, jax_settings
from jqn.objective.snapshot import MOST_ENTRIES, snapshot
from jqn.objective.squares import SumOfSquares
from jqn.objective.tracing import Trace

# Traces kept for each function, which is seldom called with more kinds of argument.
CAPACITY = 8

_TRACES: "weakref.WeakKeyDictionary[Any, dict[Hashable, Any]]" = weakref.WeakKeyDictionary()
_JITTED, _PLAIN = type(jax.jit(abs)), (types.FunctionType, functools.partial)


@dataclasses.dataclass(frozen=True)
class Wrapped:
    """`wrapper(inner, *args)`, where `wrapper` is hashable and reads nothing but its arguments."""

    wrapper: Callable[..., Any]
    inner: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.wrapper(self.inner, *args)


def traced_once(fun: Any, kinds: Hashable, given: Any, trace: Callable[[], Trace]) -> Trace:
    """`trace()`, or what it gave before for this `fun` and these `kinds` of input.

    `given` has all that `fun` is called with, but for arrays.
    """
    wrappers: list[Any] = []
    if isinstance(fun, SumOfSquares) and isinstance(fun.f_scale, int | float):
        fun, wrappers = fun.residuals, [fun.loss, fun.f_scale]
    if isinstance(fun, Wrapped):
        fun, wrappers = fun.inner, [*wrappers, fun.wrapper]
    jitted = isinstance(fun, _JITTED)
    before = snapshot((fun, given)) if type(fun) in _PLAIN else None
    if before is None and not jitted:
        return trace()
    known, key = _TRACES.setdefault(fun, {}), (kinds, *wrappers, jax_settings().number)
    try:
        then, found = known.get(key, (None, None))
    except TypeError:  # An argument cannot be hashed.
        return trace()
    if found is not None and then == before:
        return found
    found = trace()
    if is_traced(*found.closed_over):
        return found
    # A plain function is traced again if it changes what it reads, such as a count of its calls; if
    # it has a callback, which may write to a user's list; or if its trace would keep large arrays.
    if jitted or (
        snapshot((fun, given)) == before
        and not found.objective.has_callbacks
        and sum(array.size for array in found.closed_over) <= MOST_ENTRIES
    ):
        if len(known) >= CAPACITY:
            known.clear()
        known[key] = before, found
    return found
