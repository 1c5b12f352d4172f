"""Give a finished run its implicit derivatives, by the conditions that hold at its solution."""

import dataclasses

import jax.numpy as jnp

from jqn.derivatives.implicit import attach
from jqn.derivatives.kkt import KKTPoint, attach_kkt
from jqn.objective.problem import Problem
from jqn.results.result import Result
from jqn.solver.box import orthant_box
from jqn.solver.parts import Point


def differentiable(problem: Problem, result: Result) -> Result:
    objective, params, box = problem.objective, problem.params, problem.box
    found = result.x, result.fun, result.jac, result.aux
    if objective.is_constrained:
        solution = KKTPoint(*found, result.multipliers)
        x, fun, jac, aux, multipliers = attach_kkt(objective, params, box, solution, result.status)
        return dataclasses.replace(result, x=x, fun=fun, jac=jac, aux=aux, multipliers=multipliers)
    if problem.l1 is not None:
        # An unknown at 0 stays there, as if it were fixed.
        box = orthant_box(jnp.sign(result.x), problem.l1, box)
    x, fun, jac, aux, *_ = attach(objective, params, box, Point(*found), result.status)
    if problem.l1 is not None:
        jac = jnp.where((result.x == 0) & (result.jac == 0), 0, jac)
    return dataclasses.replace(result, x=x, fun=fun, jac=jac, aux=aux)
