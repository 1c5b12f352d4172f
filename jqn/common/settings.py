"""Methods and searches as values: frozen, checked, and pytrees of their numbers."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jqn.common.unstable import Tracer

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree. Fields typed `int` are static."""
    made: Any = dataclasses.dataclass(frozen=True)(cls)
    static = [field.name for field in dataclasses.fields(made) if field.type is int]
    traced = [field.name for field in dataclasses.fields(made) if field.type is not int]

    def flatten(part: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(part, k) for k in traced], tuple(getattr(part, k) for k in static)

    def unflatten(fixed: tuple[Any, ...], leaves: Any) -> T:
        # JAX rebuilds pytrees around placeholders, which must not meet the checks.
        part = object.__new__(cls)
        vars(part).update(zip(static + traced, (*fixed, *leaves), strict=True))
        return part

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def is_traced(*values: Any) -> bool:
    """Whether any of `values` is unknown until the program runs."""
    return any(isinstance(value, Tracer) for value in values)


def require(name: str, value: Any, holds: Callable[[Any], Any], remedy: str) -> None:
    """Refuse a numeric setting for which `holds` is false. Traced values pass."""
    if is_traced(value):
        return
    number = np.asarray(value)
    if number.dtype.kind not in "iufV":
        raise TypeError(f"{name} must be a real number, but is {value!r}. {remedy}")
    if not np.all(holds(number)):
        raise ValueError(f"{name}={value} is out of range. {remedy}")


def require_count(name: str, value: Any, least: int, meaning: str) -> int:
    """Refuse a setting that fixes an array's size unless it is a plain integer."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a Python integer, {meaning}, but is {value!r}.")
    if value < least:
        raise ValueError(f"{name}={value} is out of range. It is {meaning}: use {least} or more.")
    return int(value)


def look_up(name: str, choice: Any, kind: type[T], known: Mapping[str, Callable[[], T]]) -> T:
    """The part that `choice` is or names; case, hyphens and underscores do not count."""
    if isinstance(choice, kind):
        return choice
    names = ", ".join(map(repr, known))
    if isinstance(choice, type) and issubclass(choice, kind):
        raise TypeError(f"{name} is a class. Pass an instance: {name}={choice.__name__}().")
    if not isinstance(choice, str):
        raise TypeError(f"{name} must be a jqn.{kind.__name__} or one of {names}, not {choice!r}.")
    key = choice.lower().replace("-", "").replace("_", "")
    if key not in known:
        raise ValueError(f"Unknown {name} {choice!r}. Choose one of {names}.")
    return known[key]()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JaxSettings:
    """JAX's current settings, as far as they matter to a program."""

    witness: Any  # an array on the default device, or a tracer inside `jit`
    number: int = dataclasses.field(metadata={"static": True})


_NUMBERS = itertools.count()


@jax.jit
def jax_settings() -> JaxSettings:
    """It has a new number whenever a setting has changed, since `jit` then traces anew."""
    return JaxSettings(np.int32(0), next(_NUMBERS))
