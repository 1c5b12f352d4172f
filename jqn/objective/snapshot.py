"""A record of all that a Python function can read, which shows when tracing it again is needless.

Tracing takes a third of a short call. A function traces to the same program as long as its code,
and every value that it names, stay as they were. A snapshot can show that for numbers, small
arrays, tuples, lists, dicts, and functions that read only such things. It trusts that JAX, NumPy
and `math` do not change. Anything else, such as an object or a user's module, may hide a change.
"""

import builtins
import collections
import dis
import functools
import sys
import types
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn.common.settings import is_traced
from jqn.inputs.static import is_array
from jqn.objective.fingerprint import Identity, closure_of

# Past this many values, or entries in all arrays, a snapshot saves little and keeps much alive.
MOST_VALUES, MOST_ENTRIES = 2**9, 2**16

_PURE_BUILTINS = """
    ValueError abs all any bool complex dict divmod enumerate float int isinstance len list map max
    min pow range reversed round set slice sorted str sum tuple zip
"""
# Names that may lead to files, settings or random state: these, and all that NumPy has and
# `jax.numpy` lacks. Code that has any of them, even as a variable of its own, gets no snapshot.
_IMPURE_NAMES = {"config", "dump", "fromfile", "load", "matlib", "save", "savez", "tofile"}
_IMPURE_NAMES |= set(dir(np)) - set(dir(jnp))
# For a value that may change in a way that no snapshot would show.
_OPAQUE = None, None


def snapshot(value: Any) -> list[Any] | None:
    """A list that equals an earlier one only if `value` behaves as it did; None in doubt."""
    record: list[Any] = []
    pending, entries = [value], 0
    while pending:
        value = pending.pop()
        if is_traced(value):
            return None
        entries += value.size if is_array(value) else 0
        label, parts = _label_and_parts(value) if entries <= MOST_ENTRIES else _OPAQUE
        # A function that calls itself ends the loop by this limit too.
        if parts is None or len(record) + len(pending) + len(parts) > MOST_VALUES:
            return None
        record.append((type(value), label, len(parts)))
        pending += parts
    return record


def _label_and_parts(value: Any) -> tuple[Any, Collection[Any] | None]:
    """What tells `value` from others of its type, and the values within it, if those are known."""
    kind = type(value)
    if value is None or value is types.NoneType or kind in (bool, int, str):
        return value, ()
    if kind in (float, complex):
        return repr(value), ()  # Unlike `==`, this tells 0.0 from -0.0.
    if kind in (tuple, list, dict):
        return None, value.items() if kind is dict else value
    if is_array(value) and (kind is np.ndarray or isinstance(value, np.generic)):
        return (Identity(value), value.dtype, value.shape, value.tobytes()), ()
    if isinstance(value, jax.Array) or _is_trusted(value):
        return Identity(value), ()
    if kind is types.FunctionType:
        return value.__code__, _read_by(value)
    if kind is functools.partial:
        return None, (value.func, value.args, value.keywords, vars(value))
    if kind is jax.tree_util.PyTreeDef:
        return None, (value.node_data(), *value.children())
    return _OPAQUE


def _read_by(function: types.FunctionType) -> tuple[Any, ...] | None:
    names, cells = _names_in(function.__code__), closure_of(function)
    if names is None or cells is None:
        return None
    scope = collections.ChainMap(function.__globals__, vars(builtins))
    named = {name: scope[name] for name in names if name in scope}
    return named, cells, function.__defaults__, function.__kwdefaults__, vars(function)


@functools.lru_cache(256)
def _names_in(code: types.CodeType) -> tuple[str, ...] | None:
    """The globals and attributes that `code` and the functions within it mention. None if one is
    impure, or if the code imports."""
    names = code.co_names
    for inner in (_names_in(v) for v in code.co_consts if isinstance(v, types.CodeType)):
        if inner is None:
            return None
        names += inner
    imports = any(step.opname == "IMPORT_NAME" for step in dis.get_instructions(code))
    impure = any(name in _IMPURE_NAMES or name.startswith("__") for name in names)
    return None if imports or impure else names


def _is_trusted(value: Any) -> bool:
    """Whether it is a trusted module, or a pure name at the top level of one. `jax.vmap` is such a
    name, and `jax.vmap(f)` is not."""
    if isinstance(value, types.ModuleType):
        return _is_trusted_module(value.__name__)
    home = str(getattr(value, "__module__", ""))
    if home != "builtins" and not _is_trusted_module(home):
        return False
    name = getattr(value, "__name__", "")
    pure = name in _PURE_BUILTINS.split() if home == "builtins" else name not in _IMPURE_NAMES
    return pure and getattr(sys.modules.get(home), name, None) is value


def _is_trusted_module(name: str) -> bool:
    return name in ("math", "numpy") or name.partition(".")[0] in ("jax", "jqn")
