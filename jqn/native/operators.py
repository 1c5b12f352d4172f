"""Python's operators, for whatever can `apply` one of JAX's primitives by its name."""

from collections.abc import Callable
from typing import Any


class Unsupported(Exception):
    """The program is one for XLA. The message says why."""


def _operator(name: str) -> Callable[..., Any]:
    return lambda self, *other: self.apply(name, self, *other)


def _reflected(name: str) -> Callable[..., Any]:
    return lambda self, other: self.apply(name, other, self)


class Operators:
    """`==` keeps its usual meaning, so that these objects can be keys. Use `eq` to compare."""

    __slots__ = ()
    # A NumPy number on the left then leaves the operation to this class.
    __array_ufunc__ = None

    __add__, __radd__ = _operator("add"), _reflected("add")
    __sub__, __rsub__ = _operator("sub"), _reflected("sub")
    __mul__, __rmul__ = _operator("mul"), _reflected("mul")
    __truediv__, __rtruediv__ = _operator("div"), _reflected("div")
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __neg__, __abs__, __invert__ = _operator("neg"), _operator("abs"), _operator("not")
    __lt__, __le__, eq = _operator("lt"), _operator("le"), _operator("eq")
    __gt__, __ge__, ne = _operator("gt"), _operator("ge"), _operator("ne")
    max, min, rem = _operator("max"), _operator("min"), _operator("rem")
    sqrt, copysign = _operator("sqrt"), _operator("copysign")
    where = _operator("where")  # condition.where(if_true, if_false)
