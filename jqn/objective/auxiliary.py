"""The user's other functions of the unknowns: a preconditioner, and the hop of a walker.

Like an objective, each is known by its program, and the arrays that it reads are data.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import Array

from jqn.common.numerics import full_precision
from jqn.common.programs import Program, as_arrays, trace
from jqn.inputs.mistakes import explained
from jqn.inputs.unknowns import Layout
from jqn.methods import LBFGS, Method
from jqn.objective.fingerprint import fingerprint


@dataclasses.dataclass(frozen=True)
class _Known:
    key: Hashable
    program: Program = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Auxiliary:
    """A traced function, as a pytree."""

    closed_over: list[Any]
    known: _Known = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: Any) -> Array:
        return self.known.program(self.closed_over, *inputs)


@full_precision()
def trace_auxiliary(name: str, fun: Callable[..., Any], layout: Layout, *types: Any) -> Auxiliary:
    """`fun` takes inputs of these `types`, and returns a tree like `x0`, which is flattened."""

    def flat(*inputs: Any) -> Array:
        leaves = layout.whole.leaves_of(fun(*inputs), f"What {name} returns")
        return layout.join(layout.free_parts(leaves))

    program, closed_over = trace(flat, *types)
    return Auxiliary(as_arrays(closed_over), _Known(fingerprint(program.jaxpr), program))


def read_preconditioner(fun: Callable[..., Any], layout: Layout, method: Method) -> Auxiliary:
    if not isinstance(method, LBFGS):
        raise TypeError(
            'hess_inv0 is a function, which only method="lbfgs" takes. Choose that, or pass a '
            "diagonal or a matrix."
        )

    def of_flat(v: Array) -> Any:
        return explained(fun, layout.build(layout.merged(layout.split(v))), name="hess_inv0")

    return trace_auxiliary("hess_inv0", of_flat, layout, layout.flat_type)
