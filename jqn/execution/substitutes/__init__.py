"""Other ways to write the operations that a single kernel lacks, or is slow at.

They replace operations after all differentiation, so they need no derivatives.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jqn.common.lapack import all_at_once
from jqn.common.programs import Rule, Rules, types_of
from jqn.execution.substitutes.complexes import complex_rule
from jqn.execution.substitutes.factors import factor_rule
from jqn.execution.substitutes.products import product_rule, sum_rule
from jqn.execution.substitutes.scatters import scatter_rule


def _computed_once(equation: JaxprEqn) -> Rule | None:
    """XLA takes a sine for cheap, and repeats it wherever it is read; but never a division."""
    (angle,) = types_of(equation.invars)
    if angle.dtype.kind != "f":
        return None

    def rule(x: Array) -> list[Array]:
        one = lax.optimization_barrier(jnp.ones_like(x))
        return [equation.primitive.bind(x, **equation.params) / one]

    return rule


_RULES: dict[str, Rules] = {
    **dict.fromkeys(("sin", "cos", "tan"), _computed_once),
    "cholesky": factor_rule,
    "dot_general": product_rule,
    "reduce_sum": sum_rule,
    "scatter": scatter_rule,
    "scatter-add": scatter_rule,
    "triangular_solve": factor_rule,
}


def substitute(equation: JaxprEqn) -> Rule | None:
    """The rule for `equation`, if it needs one and has one."""
    rule = all_at_once(equation) or complex_rule(equation)
    if rule or equation.primitive.name not in _RULES:
        return rule
    sizes = (size for array in types_of(equation.invars) for size in array.shape)
    known = all(isinstance(size, int) and size for size in sizes)
    return _RULES[equation.primitive.name](equation) if known else None
