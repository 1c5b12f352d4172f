"""Trace the user's function into an `Objective`.

An objective is known by its program, and not by the Python object. So a changed global, attribute
or array is seen, and functions that trace alike are one objective.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jqn.common.numerics import full_precision
from jqn.common.programs import Program, as_arrays, trace, with_inputs, without_arrays
from jqn.common.unstable import Literal, ShapedArray
from jqn.inputs.constraints import Constraint, evaluate_constraints
from jqn.inputs.mistakes import explained, read_pair, read_scalar
from jqn.inputs.options import Form
from jqn.inputs.static import StaticPart
from jqn.inputs.unknowns import Layout
from jqn.objective.fingerprint import fingerprint, take_out_numbers
from jqn.objective.function import CONSTRAINTS, Objective, Output
from jqn.objective.lagrangian import linearised_constraints
from jqn.objective.squares import SumOfSquares, plain_residuals


class Trace(NamedTuple):
    """An objective, and the makings of its `params`."""

    objective: Objective
    closed_over: list[Any]  # the arrays that the function closed over
    used: list[int]  # the places of the arguments that it reads
    numbers: np.ndarray


@full_precision()
def trace_objective(
    fun: Callable[..., Any],
    layout: Layout,
    args: StaticPart,
    shapes: list[Any],
    form: Form,
    constraints: tuple[Constraint, ...] = (),
) -> Trace:
    """Trace `fun` on arguments of these `shapes`. If some entries are fixed, the leaves of `x0`
    come last among those."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), but is a {type(fun).__name__}.")
    squares = isinstance(fun, SumOfSquares)
    if squares and form.value_and_grad:
        raise TypeError("A SumOfSquares returns no gradient. Drop value_and_grad.")

    inner = fun.residuals if isinstance(fun, SumOfSquares) else fun

    def call(leaves: list[Array], arrays: list[Array]) -> Output:
        x, given = layout.build(layout.merged(leaves, arrays[-len(leaves) :])), args.fill(arrays)
        found = explained(inner, x, *given)
        with jax.named_scope(CONSTRAINTS):
            sides = (
                evaluate_constraints(constraints, x, given, layout.whole.size)
                if constraints
                else None
            )
        grad = aux = None
        if form.value_and_grad:
            found, grad = read_pair(found, "value_and_grad", "(value, gradient)")
            grad = layout.free_parts(layout.whole.leaves_of(grad, "The gradient that fun returns"))
        if form.has_aux:
            found, aux = read_pair(found, "has_aux", "(value, aux)")
        value = plain_residuals(fun, found) if isinstance(fun, SumOfSquares) else read_scalar(found)
        return Output(value, grad, aux, sides)

    program, closed_over = _unwrapped(*trace(call, layout.leaf_types, shapes))
    if not all(isinstance(v.aval, ShapedArray) for v in program.jaxpr.invars):
        raise TypeError("fun uses a mutable jax.Ref. Pass its value, ref[...], in args instead.")
    closed_over = as_arrays(closed_over)
    program, used = _arranged(program, len(closed_over), len(layout.shapes))
    jaxpr, numbers = take_out_numbers(program.jaxpr, layout.dtype)
    key = fingerprint(jaxpr), jax.tree.structure(program.output)
    objective = Objective(Program(jaxpr, program.output), key, layout, form, len(numbers))
    packed = np.array(numbers, layout.dtype)
    if objective.has_own_rules and not form.value_and_grad:
        # Such a rule may read what the value does not, so the key covers the gradient too.
        params = [*map(jax.typeof, closed_over), *(shapes[k] for k in used), packed]
        derivatives: list[Any] = [objective, functools.partial(linearised_constraints, objective)]
        gradient = tuple(
            jax.make_jaxpr(f)(layout.flat_type, params)
            for f in derivatives[: 1 + bool(constraints)]
        )
        objective = dataclasses.replace(objective, key=(key, fingerprint(gradient)))
    return Trace(objective, closed_over, used, packed)


def _unwrapped(program: Program, closed_over: list[Any]) -> tuple[Program, list[Any]]:
    """The inside of a function that is wrapped in `jax.jit`, whose arrays are then data too."""
    jaxpr = program.jaxpr
    if len(jaxpr.eqns) == 1 and jaxpr.eqns[0].primitive.name == "jit":
        (call,) = jaxpr.eqns
        if (list(call.invars), list(call.outvars)) == (list(jaxpr.invars), list(jaxpr.outvars)):
            inner = call.params["jaxpr"]
            return Program(without_arrays(inner), program.output), [*inner.consts, *closed_over]
    return program, closed_over


def _arranged(program: Program, closed_over: int, unknowns: int) -> tuple[Program, list[int]]:
    """`program` with the unknowns first and no argument that it never reads; and the places of
    the arguments that are left."""
    jaxpr = program.jaxpr
    atoms = (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars))
    read = {atom for atom in atoms if not isinstance(atom, Literal)}
    split = closed_over + unknowns
    arguments = jaxpr.invars[split:]
    used = [k for k, variable in enumerate(arguments) if variable in read or jaxpr.effects]
    invars = [
        *jaxpr.invars[closed_over:split],
        *jaxpr.invars[:closed_over],
        *(arguments[k] for k in used),
    ]
    return Program(with_inputs(jaxpr, invars), program.output), used
