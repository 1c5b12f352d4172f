"""Other ways to write the operations that a single kernel lacks, or is slow at.

They replace operations after all differentiation, so they need no derivatives.
"""

from typing import Any

from jqn.common.programs import Rule, Rules, types_of
from jqn.common.unstable import JaxprEqn
from jqn.cpu.lapack import all_at_once
from jqn.cpu.substitutes.complexes import complex_rule
from jqn.cpu.substitutes.factors import factor_rule
from jqn.cpu.substitutes.products import fold_rule, product_rule, sum_rule
from jqn.cpu.substitutes.scatters import scatter_rule
from jqn.cpu.substitutes.sines import sine_rule


def _expansion(equation: JaxprEqn) -> Rule:
    """The plain operations of a composite one, such as `searchsorted` from JAX 0.12 on."""
    composite: Any = equation.primitive
    return lambda *arrays: composite.to_lojax(*arrays, **equation.params)


_RULES: dict[str, Rules] = {
    "call_hi_primitive": _expansion,
    **dict.fromkeys(("sin", "cos", "tan"), sine_rule),
    "cholesky": factor_rule,
    "dot_general": product_rule,
    **dict.fromkeys(("reduce_and", "reduce_max", "reduce_min", "reduce_or"), fold_rule),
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


def substitute_compactly(equation: JaxprEqn) -> Rule | None:
    """The same with fewer fusions, for the solver's own work. A folded sum is slower than a
    product, which an objective would feel."""
    if equation.primitive.name == "reduce_sum":
        (terms,) = types_of(equation.invars)
        if terms.ndim == 1 and isinstance(terms.size, int) and (rule := fold_rule(equation)):
            return rule
    return substitute(equation)
