"""Variables, loops and branches."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jqn.native.llvm.code import INDEX, Code
from jqn.native.llvm.values import Value, constant, impure


class Variable:
    """A value that changes. LLVM moves it from the stack into a register."""

    def __init__(self, code: Code, dtype: np.dtype, vector: bool, first: Any = 0) -> None:
        self.code, self.dtype, self.vector, self.name = code, dtype, vector, f"%{code.new_name()}"
        code.allocations.append(f"{self.name} = alloca {code.type_of(dtype, vector)}")
        self.set(first if isinstance(first, Value) else constant(code, first, dtype))

    def get(self) -> Value:
        text = f"load {self.code.type_of(self.dtype, self.vector)}, ptr {self.name}"
        return impure(self.code, text, self.dtype, self.vector)

    def set(self, value: Value, mask: Value | None = None) -> None:
        value = value if mask is None else mask.where(value, self.get())
        self.code.write(f"store {value.spread(self.vector)}, ptr {self.name}")


@contextlib.contextmanager
def only_if(condition: Value) -> Iterator[None]:
    """Skip what is written within, unless `condition` holds in some lane."""
    code = condition.code
    inside, after = code.new_name(), code.new_name()
    code.write(f"br {condition.any().bit}, label %{inside}, label %{after}\n{inside}:")
    with code.scope(movable=False):
        yield
    code.write(f"br label %{after}\n{after}:")


@contextlib.contextmanager
def do_while(code: Code, condition: Callable[[], Value], movable: bool = False) -> Iterator[None]:
    """Run what is written within, and again while `condition()` then holds in some lane."""
    inside, after = code.new_name(), code.new_name()
    with code.scope(movable):
        code.write(f"br label %{inside}\n{inside}:")
        yield
        code.write(f"br {condition().any().bit}, label %{inside}, label %{after}\n{after}:")


@contextlib.contextmanager
def counting(code: Code, start: Any, stop: Any, step: int = 1) -> Iterator[Value]:
    """A loop over `range(start, stop, step)`, which must not be empty."""
    counter = Variable(code, INDEX, False, start)
    with do_while(code, lambda: counter.get() < stop, movable=True):
        count = counter.get()
        yield count
        counter.set(count + step)


def rarely(condition: Value, compute: Callable[[], Value], otherwise: Value) -> Value:
    """`compute()` where `condition` holds. It is skipped if that is in no active lane."""
    code = condition.code
    found = Variable(code, otherwise.dtype, otherwise.vector, otherwise)
    with only_if(condition if code.mask is None else condition & code.mask):
        found.set(compute(), condition)
    return found.get()
