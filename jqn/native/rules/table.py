"""The table from the name of a primitive to its rule."""

import functools
from collections.abc import Callable
from typing import Any

from jqn.native.rules.complexes import Complex

# A rule takes the graph, the operands, and as keywords every parameter that may change a result.
RULES: dict[str, Callable[..., Any]] = {}
# The primitives whose rules take complex operands.
TAKES_COMPLEX: set[str] = set()


def rule(*names: str, complex_too: bool = False) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        RULES.update(dict.fromkeys(names, function))
        TAKES_COMPLEX.update(names if complex_too else ())
        return function

    return register


def linear_rule(*names: str) -> Callable[[Any], Any]:
    """For a primitive that treats real and imaginary parts alike."""

    def register(function: Any) -> Any:
        @functools.wraps(function)
        def by_parts(graph: Any, *operands: Any, **params: Any) -> Any:
            if not any(isinstance(v, Complex) for v in operands):
                return function(graph, *operands, **params)
            real, imag = (
                function(graph, *(getattr(v, part, v) for v in operands), **params)
                for part in ("real", "imag")
            )
            return list(map(Complex, real, imag)) if isinstance(real, list) else Complex(real, imag)

        rule(*names, complex_too=True)(by_parts)
        return function

    return register
