"""Compile a call once for each objective, structure and set of shapes."""

import dataclasses
import functools
import inspect
import operator
import weakref
from collections.abc import Callable, Mapping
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


class _Programs:
    """What was compiled for one function or object, which it does not keep alive."""

    def __init__(self, owner: Any) -> None:
        key = id(owner)
        # So a closure takes its programs, and any tracers in them, to the grave.
        recall = weakref.ref(owner, lambda _, known=_PROGRAMS: known.pop(key, None))  # type: ignore[misc]
        self.run = jax.jit(functools.partial(_run, recall))
        self.attributes: dict[str, Callable[[], Any]] = {}

    def note(self, owner: Any) -> None:
        self.attributes = {name: _refer(value) for name, value in _attributes(owner).items()}

    def suit(self, owner: Any) -> bool:
        """Whether no attribute has been assigned since. Their values are compiled in."""
        now = _attributes(owner)
        return now.keys() == self.attributes.keys() and all(
            self.attributes[name]() is value for name, value in now.items()
        )


_PROGRAMS: dict[int, _Programs] = {}


def call_compiled(work: Callable[..., Any], fun: Callable[..., Any], *inputs: PyTree) -> Any:
    """`work(fun, *inputs)` under `jit`. `fun` may be a method, or a pytree such as a model."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), but is a {type(fun).__name__}.")
    call, owner = (fun.__func__, fun.__self__) if inspect.ismethod(fun) else (operator.call, fun)
    bound: tuple[Any, ...] = ()
    if not (jax.tree_util.all_leaves([owner]) and isinstance(_refer(owner), weakref.ref)):
        call, owner, bound = operator.call, call, (owner,)
    skeleton, arrays = take_apart((work, call, bound, inputs))
    if not skeleton.is_reusable():
        return jax.jit(lambda arrays: _run(lambda: owner, skeleton, arrays))(arrays)
    programs = _PROGRAMS.get(id(owner))
    if programs is None or not programs.suit(owner):
        programs = _PROGRAMS[id(owner)] = _Programs(owner)
    result = programs.run(skeleton, arrays)
    programs.note(owner)
    return result


def _run(recall: Callable[[], Any], skeleton: Skeleton, arrays: list[Any]) -> Any:
    work, call, bound, inputs = skeleton.fill(arrays)
    return work(functools.partial(call, recall(), *bound), *inputs)


def _attributes(owner: Any) -> Mapping[str, Any]:
    return getattr(owner, "__dict__", {})


def _refer(value: Any) -> Callable[[], Any]:
    """A reference to `value`: a weak one, if its type allows."""
    try:
        return weakref.ref(value)
    except TypeError:
        return lambda: value
