"""Traced programs: make them, look inside them, and swap operations in them."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jqn.common.numerics import PyTree
from jqn.common.unstable import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, dce_jaxpr, eval_jaxpr

# What replaces an equation: a function of its inputs that gives the list of its outputs.
Rule = Callable[..., list[Any]]
Rules = Callable[[JaxprEqn], Rule | None]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A traced function. It takes the arrays that the function closed over, then its inputs."""

    jaxpr: Jaxpr
    output: PyTree  # the shapes and dtypes that it returns

    def __call__(self, *inputs: PyTree) -> PyTree:
        leaves = eval_jaxpr(self.jaxpr, [], *jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)

    def rewritten(self, rules: Rules) -> "Program":
        return Program(rewrite(self.jaxpr, rules), self.output)

    def without_dead_code(self) -> "Program":
        wanted = [True] * len(self.jaxpr.outvars)
        return Program(dce_jaxpr(self.jaxpr, wanted, instantiate=True)[0], self.output)


def as_arrays(constants: list[Any]) -> list[Any]:
    """Those of a traced program. JAX wraps a NumPy constant in a class of its own."""
    return [v if isinstance(v, jax.Array) else np.asarray(v) for v in constants]


def trace(fun: Callable[..., Any], *inputs: PyTree) -> tuple[Program, list[Any]]:
    """The program of `fun`, and the arrays that it closes over."""
    closed, output = jax.make_jaxpr(fun, return_shape=True)(*inputs)
    return Program(without_arrays(closed), output), list(closed.consts)


def trace_needed(fun: Callable[..., Any], *inputs: PyTree) -> tuple[Program, list[Any]]:
    """The program of `fun` without dead code, and just the arrays that it then takes as inputs."""
    program, closed_over = trace(fun, *inputs)
    jaxpr, used = dce_jaxpr(program.jaxpr, [True] * len(program.jaxpr.outvars))
    arrays = zip([*closed_over, *jax.tree.leaves(inputs)], used, strict=True)
    return Program(jaxpr, program.output), [array for array, needed in arrays if needed]


def with_inputs(jaxpr: Jaxpr, inputs: list[Any]) -> Jaxpr:
    """`jaxpr`, taking these variables."""
    unnamed = jaxpr.debug_info._replace(arg_names=None)
    return jaxpr.replace(constvars=[], invars=inputs, debug_info=unnamed)


def without_arrays(closed: Any) -> Jaxpr:
    """The program, taking the arrays that it closed over as its first inputs."""
    return with_inputs(closed.jaxpr, [*closed.jaxpr.constvars, *closed.jaxpr.invars])


def types_of(atoms: Any) -> list[Any]:
    """The shapes and dtypes of an equation's inputs or outputs."""
    return [atom.aval for atom in atoms]


def is_program(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those in loops, branches and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in _programs_in(equation.params.values()):
            yield from equations(getattr(inner, "jaxpr", inner))


def arrays_made(jaxpr: Jaxpr) -> list[Any]:
    """The types of the arrays that a program makes, but for those of a symbolic size."""
    avals = (variable.aval for equation in equations(jaxpr) for variable in equation.outvars)
    return [aval for aval in avals if isinstance(getattr(aval, "size", None), int)]


def entries_made(jaxpr: Jaxpr) -> list[int]:
    return [aval.size for aval in arrays_made(jaxpr)]


def _programs_in(values: Iterable[Any]) -> Iterator[Any]:
    for value in values:
        if is_program(value):
            yield value
        elif isinstance(value, jax.stages.Traced):
            yield value.jaxpr
        elif isinstance(value, tuple):
            yield from _programs_in(value)
        elif hasattr(value, "expand") and isinstance(getattr(value, "params", None), dict):
            # A composite operation, such as `lax.custom_root` from JAX 0.12 on.
            yield from _programs_in(value.params.values())


def rewrite(jaxpr: Jaxpr, rules: Rules) -> Jaxpr:
    return _Rewrite(rules)(jaxpr)


class _Rewrite:
    """Replace every equation that has a rule, and so on within what replaces it, but for the
    operation itself. A rule that closes over an array is passed over. An inner program that occurs
    twice stays one object, so that JAX lowers it once."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self._done: dict[int, tuple[Any, Any]] = {}

    def within(self, equation: JaxprEqn) -> JaxprEqn:
        """`equation` with the change made to the programs that it holds."""
        params = {name: self._on_param(value) for name, value in equation.params.items()}
        same = all(map(operator.is_, params.values(), equation.params.values()))
        return equation if same else equation.replace(params=params)

    def _on_param(self, value: Any) -> Any:
        if isinstance(value, tuple) and any(map(is_program, value)):
            parts = list(map(self._on_param, value))
            same = all(map(operator.is_, parts, value))
            return value if same else getattr(value, "_make", tuple)(parts)
        if not is_program(value):
            return value
        old = getattr(value, "jaxpr", value)
        if id(old) not in self._done:
            new = self(old)
            wrapped = new if value is old else ClosedJaxpr(new, value.consts)
            self._done[id(old)] = old, value if new is old else wrapped
        return self._done[id(old)][1]

    def __call__(self, jaxpr: Jaxpr) -> Jaxpr:
        kept: list[JaxprEqn] = []
        aliases: dict[Any, Any] = {}

        def resolve(atoms: Any) -> list[Any]:
            return [v if isinstance(v, Literal) else aliases.get(v, v) for v in atoms]

        for equation in jaxpr.eqns:
            rule = self.rules(equation)
            # A new function each time, so that no two replacements share variables.
            traced: Any = rule and jax.make_jaxpr(lambda *v, rule=rule: rule(*v))(
                *types_of(equation.invars)
            )
            if traced is None or traced.consts:
                step = self.within(equation)
                kept.append(step.replace(invars=resolve(step.invars)) if aliases else step)
                continue
            inner = rewrite(traced.jaxpr, functools.partial(_unless_like, equation, self.rules))
            aliases.update(zip(inner.invars, resolve(equation.invars), strict=True))
            kept += [step.replace(invars=resolve(step.invars)) for step in inner.eqns]
            aliases.update(zip(equation.outvars, resolve(inner.outvars), strict=True))
        if not aliases and all(map(operator.is_, kept, jaxpr.eqns)):
            return jaxpr
        return jaxpr.replace(eqns=kept, outvars=resolve(jaxpr.outvars))


def _unless_like(replaced: JaxprEqn, rules: Rules, equation: JaxprEqn) -> Rule | None:
    same = equation.primitive is replaced.primitive and equation.params == replaced.params
    return (
        None if same and types_of(equation.invars) == types_of(replaced.invars) else rules(equation)
    )
