"""A key that two traced programs share exactly when they compute the same thing.

Python numbers are written into a program as it is traced. They are taken out again here, so
that closures over different numbers share a compilation, as closures over arrays do.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import types
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np

from jqn.common.programs import is_program, types_of, with_inputs
from jqn.common.settings import is_traced
from jqn.common.unstable import Jaxpr, JaxprEqn, Literal, Var, eval_jaxpr

# A program with more numbers was unrolled by a Python loop, and gains from having them folded.
MOST_NUMBERS = 64

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_JQN_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
# These hold a function's own derivative rule, as Python code that is made anew at each trace.
_RULE_PARAMS = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"})


class Identity:
    """Equal only to another for the same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


def take_out_numbers(jaxpr: Jaxpr, dtype: Any) -> tuple[Jaxpr, list[Any]]:
    """`jaxpr` with its numbers of `dtype` as further inputs, and those numbers."""
    numbers: dict[Var, Any] = {}

    def take_out(atom: Any) -> Any:
        kind = atom.aval
        if not isinstance(atom, Literal) or kind.shape or kind.dtype != dtype:
            return atom
        variable = Var(kind)
        numbers[variable] = atom.val
        return variable

    def freed(equation: JaxprEqn) -> JaxprEqn:
        # XLA turns a known exponent into products or a root, which are many times faster.
        if "pow" in (equation.params.get("name") or equation.primitive.name):
            return equation
        invars = list(map(take_out, equation.invars))
        return equation if invars == equation.invars else equation.replace(invars=invars)

    eqns, outvars = list(map(freed, jaxpr.eqns)), list(map(take_out, jaxpr.outvars))
    if not 0 < len(numbers) <= MOST_NUMBERS:
        return jaxpr, []
    return with_inputs(jaxpr.replace(eqns=eqns, outvars=outvars), [*jaxpr.invars, *numbers]), list(
        numbers.values()
    )


def has_foreign_rule(equation: JaxprEqn) -> bool:
    """Whether it has a derivative rule from outside JAX and jqn, which may read other data."""
    name, params = equation.primitive.name, equation.params
    if name != "custom_jvp_call":
        # Wrappers such as `jax.custom_gradient` hide whose reverse rule it is.
        return name == "custom_vjp_call"
    parts = params["call_jaxpr"].jaxpr, params["jvp_jaxpr_fun"]
    sources = (getattr(part.debug_info, "func_src_info", None) or "" for part in parts)
    return any(_JAX_FOLDER not in source and _JQN_FOLDER not in source for source in sources)


def fingerprint_of_rules(jaxpr: Jaxpr) -> Hashable:
    """Of what its derivative rules compute, by each input, and to second order if JAX can."""
    types = types_of(jaxpr.invars)

    def by(places: list[int]) -> Hashable:
        def derivative(modes: tuple[Any, ...], inputs: list[Any]) -> Any:
            def fun(moving: dict[int, Any]) -> list[Any]:
                return eval_jaxpr(jaxpr, [], *(moving.get(k, v) for k, v in enumerate(inputs)))

            differentiated = functools.reduce(
                lambda f, mode: functools.partial(mode, f), modes, fun
            )
            return differentiated({k: inputs[k] for k in places})

        for modes in ((_pulled, _pulled), (_pulled,), (_pushed, _pushed), (_pushed,)):
            # Libraries refuse a mode with errors of every kind.
            with contextlib.suppress(Exception):
                return fingerprint(jax.make_jaxpr(functools.partial(derivative, modes))(types))
        return None

    real = [k for k, kind in enumerate(types) if jax.dtypes.issubdtype(kind.dtype, np.inexact)]
    return by(real) or tuple(by([k]) for k in real)


def _is_inexact(array: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(array).dtype, np.inexact)


def _pulled(fun: Any, x: Any) -> Any:
    found, pull = jax.vjp(lambda x: [v for v in jax.tree.leaves(fun(x)) if _is_inexact(v)], x)
    return pull(found)


def _pushed(fun: Any, x: Any) -> Any:
    return jax.jvp(fun, (x,), (x,))


def callbacks_of(steps: list[JaxprEqn]) -> Hashable:
    """What the host callbacks among these equations have captured, as of now."""
    return tuple(
        fingerprint(step.params["callback"]) for step in steps if "callback" in step.params
    )


def fingerprint(value: Any, depth: int = 0) -> Hashable:
    """Of a program, or of anything that one of its equations may hold."""
    if value is None or isinstance(value, str | bool | int | type | np.dtype):
        return value
    if is_program(value):
        return _of_program(value)
    if is_traced(value) or depth > 8:  # A function may close over itself.
        return Identity(value)
    if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
        return _of_array(value)
    if isinstance(value, tuple | Mapping):
        parts = value.items() if isinstance(value, Mapping) else value
        return tuple(fingerprint(part, depth + 1) for part in parts)
    if (captured := _parts_of_callback(value)) is not None:
        return fingerprint((type(value), *captured), depth)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def _of_program(program: Any) -> Hashable:
    jaxpr = getattr(program, "jaxpr", program)
    places = {variable: k for k, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def name(atom: Any) -> Hashable:
        return (atom.aval, _of_array(atom.val)) if isinstance(atom, Literal) else places[atom]

    parts: list[Hashable] = [len(jaxpr.constvars), *(variable.aval for variable in places)]
    for equation in jaxpr.eqns:
        params = [(k, fingerprint(v)) for k, v in equation.params.items() if k not in _RULE_PARAMS]
        parts.append((equation.primitive, *map(name, equation.invars), *params))
        for variable in equation.outvars:
            places[variable] = len(places)
    return (
        *parts,
        tuple(map(name, jaxpr.outvars)),
        fingerprint(tuple(getattr(program, "consts", ()))),
    )


def _of_array(value: Any) -> Hashable:
    if isinstance(value, jax.Array):
        return Identity(value)  # It cannot change, and may be large or far away.
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if array.size < 64 else hashlib.sha256(data).digest()


def closure_of(function: types.FunctionType) -> tuple[Any, ...] | None:
    """The values that `function` closes over; None if a variable has no value yet."""
    try:
        return tuple(cell.cell_contents for cell in function.__closure__ or ())
    except ValueError:
        return None


def _parts_of_callback(value: Any) -> tuple[Any, ...] | None:
    """What a host callback is made of. JAX wraps the user's function anew at each trace."""
    if isinstance(value, types.FunctionType):
        if (cells := closure_of(value)) is None:
            return None
        if not value.__code__.co_filename.startswith(_JAX_FOLDER):
            cells = tuple(map(_captured, cells))
        return value.__code__, id(value.__globals__), _captured(value.__defaults__), *cells
    if isinstance(value, functools.partial):
        return value.func, *map(_captured, (*value.args, *value.keywords.values())), *value.keywords
    if callable(value) and dataclasses.is_dataclass(value) and type(value).__hash__ is not None:
        return tuple(_captured(getattr(value, field.name)) for field in dataclasses.fields(value))
    return None


def _captured(value: Any) -> Any:
    """A callback reads what it holds when it runs, so a mutable thing counts by its identity."""
    return Identity(value) if isinstance(value, dict | np.ndarray) else value
