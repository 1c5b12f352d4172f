"""Compile a call once for each objective, structure and set of shapes."""

import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any

import jax

from jqn._numerics import PyTree
from jqn.solver.unknowns import is_array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree with its arrays and floats taken out. The rest is compiled in."""

    treedef: Any
    fixed: tuple[Any, ...]  # for each leaf: None if it was taken out, else (its type, the leaf)

    def fill(self, arrays: list[Any]) -> PyTree:
        rest = iter(arrays)
        return self.treedef.unflatten([next(rest) if v is None else v[1] for v in self.fixed])

    def is_reusable(self) -> bool:
        """Whether equal skeletons must mean equal programs. A mutable object may have changed."""
        try:
            hash(self)
        except TypeError:
            return False
        return not any(
            kind.__hash__ is object.__hash__ and hasattr(leaf, "__dict__") and not callable(leaf)
            for kind, leaf in filter(None, self.fixed)
        )


def is_data(leaf: Any) -> bool:
    """Whether `leaf` can change without a recompile. An `int` may be a shape or a count."""
    return is_array(leaf) or isinstance(leaf, float | complex)


def take_apart(tree: PyTree) -> tuple[Skeleton, list[Any]]:
    leaves, treedef = jax.tree.flatten(tree)
    fixed = tuple(None if is_data(leaf) else (type(leaf), leaf) for leaf in leaves)
    return Skeleton(treedef, fixed), [leaf for leaf in leaves if is_data(leaf)]


# Weak, so that a closure takes its programs, and any tracers in them, to the grave.
_PROGRAMS: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def call_compiled(work: Callable[..., Any], fun: Callable[..., Any], *inputs: PyTree) -> Any:
    """`work(fun, *inputs)` under `jit`. `fun` may be a method, or a pytree such as a model."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), but is a {type(fun).__name__}.")
    if inspect.ismethod(fun):
        inputs, fun = ((fun.__self__,), *inputs), fun.__func__
    elif jax.tree_util.all_leaves([fun]) and _is_weak_key(fun):
        inputs = ((), *inputs)
    else:
        fun, inputs = _call, ((fun,), *inputs)
    skeleton, arrays = take_apart((work, inputs))
    if not skeleton.is_reusable():
        return jax.jit(lambda arrays: _run(lambda: fun, skeleton, arrays))(arrays)
    if fun not in _PROGRAMS:
        _PROGRAMS[fun] = jax.jit(functools.partial(_run, weakref.ref(fun)))
    return _PROGRAMS[fun](skeleton, arrays)


def _run(recall: Callable[[], Any], skeleton: Skeleton, arrays: list[Any]) -> Any:
    work, (bound, *inputs) = skeleton.fill(arrays)
    return work(functools.partial(recall(), *bound), *inputs)


def _call(fun: Callable[..., Any], *args: Any) -> Any:
    return fun(*args)


def _is_weak_key(fun: Any) -> bool:
    try:
        hash(weakref.ref(fun))
    except TypeError:
        return False
    return True
