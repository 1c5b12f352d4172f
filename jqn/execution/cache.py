"""What has been compiled, by what it computes."""

import collections
import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jqn.common.numerics import full_precision
from jqn.common.settings import is_traced, jax_settings
from jqn.execution.host import Driver, placement
from jqn.inputs.static import StaticPart, partition
from jqn.methods import Method
from jqn.native.runs import is_enabled
from jqn.objective.fingerprint import fingerprint
from jqn.objective.function import Objective
from jqn.searches import LineSearch

T = TypeVar("T")

# A program keeps about 8 MB, and few sessions go back and forth between more than this many.
CAPACITY = 32


@dataclasses.dataclass
class _Entry:
    objectives: list[Objective]
    built: Any = None
    # Threads that want the same program wait for one compilation.
    lock: Any = dataclasses.field(default_factory=threading.RLock)


_ENTRIES: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_LOCK = threading.Lock()


def remember(static: StaticPart, arrays: list[Any], use: Hashable, build: Callable[[], T]) -> T:
    """`build()`, or what it gave for the same `use` of an equal static part with such arrays."""
    settings = _settings_of_parts(static)
    objectives, rules = _objectives_in(static), None
    if is_traced(*arrays) and any(objective.has_own_rules for objective in objectives):
        if is_traced(jax_settings().witness):  # The caller's own `jit` keeps the program.
            return build()
        rules = tuple(objective.rules_key for objective in objectives)
    key = static, tuple(map(jax.typeof, arrays)), use, settings, rules, is_enabled()
    try:
        hash(key)
    except TypeError:
        settings = None
    if settings is None:
        return build()
    with _LOCK:
        entry = _ENTRIES.get(key)
        if entry is None or any(objective.is_stale for objective in entry.objectives):
            # Removed first, since a dict would keep the old key, which holds the old callbacks.
            _ENTRIES.pop(key, None)
            entry = _ENTRIES[key] = _Entry(objectives)
        _ENTRIES.move_to_end(key)
        while len(_ENTRIES) > CAPACITY:
            _ENTRIES.popitem(last=False)
    # Under its own lock: it takes a while, and an objective may itself call jqn.
    with entry.lock:
        if entry.built is None:
            entry.built = build()
        return entry.built


def forget() -> None:
    """Empty the cache."""
    with _LOCK:
        _ENTRIES.clear()


def call_compiled(work: Callable[..., T], *inputs: Any) -> T:
    """`work(*inputs)` under `jit`. All in `inputs` but arrays and floats is compiled in."""
    static, arrays = partition(inputs)

    def build() -> Any:
        return jax.jit(full_precision()(lambda arrays: work(*static.fill(arrays))))

    return remember(static, arrays, work, build)(arrays)


def call_watched(
    work: Callable[..., T], *inputs: Any, total: int | None = None, unit: str = ""
) -> T:
    """The same for `work(signals, *inputs)`, which outside `jit` Ctrl-C then stops. Given the
    `total` of its runs, it draws a progress bar there."""
    static, arrays = partition(inputs)
    if (place := placement(arrays, jax_settings())) is None:
        return call_compiled(work, None, *inputs)

    def build() -> Driver:
        return Driver(lambda arrays, signals: work(signals, *static.fill(arrays)), arrays)

    return remember(static, arrays, (work, place), build)(arrays, total, unit)


def _objectives_in(static: StaticPart) -> list[Objective]:
    return [leaf for leaf in static.fixed_leaves if isinstance(leaf, Objective)]


def _settings_of_parts(static: StaticPart) -> Hashable | None:
    """The attributes of a user's own method and search; None if one hashes by identity."""
    parts = [leaf for leaf in static.fixed_leaves if isinstance(leaf, Method | LineSearch)]
    if any(type(part).__hash__ is object.__hash__ for part in parts):
        return None
    return tuple(fingerprint(getattr(part, "__dict__", None)) for part in parts)
