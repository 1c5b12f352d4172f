"""Whole programs, and the primitives that hold them: calls, branches and loops."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jqn.common.programs import types_of
from jqn.common.unstable import JaxprEqn, Literal
from jqn.native.graph import Graph, Node
from jqn.native.llvm.code import BOOL
from jqn.native.operators import Unsupported
from jqn.native.rules.boundary import literal, require_supported
from jqn.native.rules.complexes import Complex
from jqn.native.rules.indexing import row, with_row
from jqn.native.rules.table import RULES, TAKES_COMPLEX, rule

# These say how to compute a result or where to keep it, and never what it is.
_HINTS = frozenset(
    {"accuracy", "indices_are_sorted", "out_sharding", "sharding", "unique_indices", "weak_type"}
)
# A call's other parameters concern derivatives, batching or XLA.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
    "jqn_in_turn": "jaxpr",
    "remat2": "jaxpr",
}


def translate(graph: Graph, program: Any, inputs: Any) -> list[Any]:
    """The outputs of a jaxpr, which may be closed."""
    jaxpr, closed_over = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    if jaxpr.effects:
        raise Unsupported("it has effects")
    given = [*(literal(graph, array) for array in closed_over), *inputs]
    found = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal):
            return found[atom]
        require_supported(aval)
        return literal(graph, np.asarray(atom.val, aval.dtype))

    for equation in jaxpr.eqns:
        for variable in equation.outvars:
            require_supported(variable.aval)
        outputs = _apply(graph, equation, list(map(read, equation.invars)))
        outputs = outputs if isinstance(outputs, list) else [outputs]
        for variable, output in zip(equation.outvars, outputs, strict=True):
            if (output.shape, output.dtype) != (variable.aval.shape, variable.aval.dtype):
                raise Unsupported(f"this {equation.primitive} gives a {variable.aval}")
            found[variable] = output
    return list(map(read, jaxpr.outvars))


def _apply(graph: Graph, equation: JaxprEqn, operands: list[Any]) -> Any:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return translate(graph, params[_CALLS[name]], operands)
    if name == "call_hi_primitive":  # a composite, such as `searchsorted`
        composite: Any = equation.primitive
        expand = functools.partial(composite.to_lojax, **params)
        return translate(graph, jax.make_jaxpr(expand)(*types_of(equation.invars)), operands)
    if name not in RULES:
        raise Unsupported(f"it has the primitive {name}")
    if name not in TAKES_COMPLEX and any(isinstance(v, Complex) for v in operands):
        raise Unsupported(f"it has the primitive {name} on complex numbers")
    taken, needed = _parameters_of(RULES[name])
    unknown = {
        key for key in params if key not in taken and key not in _HINTS and params[key] is not None
    }
    if unknown or not needed <= params.keys():
        raise Unsupported(
            f"its {name} differs in the parameter {min(unknown or needed - params.keys())}"
        )
    return RULES[name](graph, *operands, **{key: params[key] for key in taken if key in params})


@functools.cache
def _parameters_of(function: Callable[..., Any]) -> tuple[set[str], set[str]]:
    """Those that a rule takes, and those of them that have no default."""
    named = [p for p in inspect.signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY]
    return {p.name for p in named}, {p.name for p in named if p.default is p.empty}


@rule("device_put", complex_too=True)
def _device_put(_: Graph, *arrays: Any, devices: Any, srcs: Any, copy_semantics: Any) -> list[Any]:
    if any(device is not None for device in devices):
        raise Unsupported("it names a device")
    return list(arrays)


@rule("reshard", complex_too=True)
def _reshard(_: Graph, x: Any, *, dst_sharding: Any, concrete_mesh: Any = None) -> Any:
    """`full_like` leaves one inside `shard_map`, where it moves nothing."""
    if not (dst_sharding.mesh.empty or dst_sharding.mesh.are_all_axes_manual):
        raise Unsupported("it moves an array between devices")
    return x


@rule("custom_linear_solve", complex_too=True)
def _custom_linear_solve(
    graph: Graph, *operands: Any, const_lengths: Any, jaxprs: Any
) -> list[Any]:
    first = const_lengths.matvec + const_lengths.vecmat
    own = operands[first : first + const_lengths.solve]
    return translate(graph, jaxprs.solve, [*own, *operands[sum(const_lengths) :]])


@rule("platform_index")
def _platform_index(graph: Graph, *, platforms: Any) -> Node:
    ours = (k for k, names in enumerate(platforms) if names is None or "cpu" in names)
    return graph.constant(next(ours), np.int32)


@rule("cond", complex_too=True)
def _cond(
    graph: Graph, index: Node, *operands: Any, branches: Any, branches_platforms: Any = None
) -> list[Any]:
    last = len(branches) - 1
    if index.value is not None or not last:
        return translate(graph, branches[min(max(int(index.value or 0), 0), last)], operands)
    if last == 1 and index.op == "convert" and index.inputs[0].dtype == BOOL:
        conditions = [~index.inputs[0], index.inputs[0]]
    else:
        conditions = [index <= 0, *(index.eq(k) for k in range(1, last)), index >= last]
    return graph.branch(
        conditions, [functools.partial(translate, graph, v, operands) for v in branches]
    )


@rule("while", complex_too=True)
def _while(
    graph: Graph,
    *operands: Any,
    cond_nconsts: int,
    cond_jaxpr: Any,
    body_nconsts: int,
    body_jaxpr: Any,
) -> list[Any]:
    first = cond_nconsts + body_nconsts

    def tested(state: Any) -> tuple[Node, list[Any]]:
        (holds,) = translate(graph, cond_jaxpr, [*operands[:cond_nconsts], *state])
        if holds.shape:
            raise Unsupported("it has a loop that `vmap` has given several conditions")
        return holds, list(state)

    def body(carried: Any) -> Any:
        return tested(translate(graph, body_jaxpr, [*operands[cond_nconsts:first], *carried[1]]))

    return graph.loop(body, tested(operands[first:]))[1]


@rule("scan", complex_too=True)
def _scan(
    graph: Graph,
    *operands: Any,
    jaxpr: Any,
    length: int,
    reverse: bool,
    unroll: Any,
    # JAX 0.12 has the first two, and earlier releases have the others.
    ft_in: Any = None,
    ft_out: Any = None,
    num_consts: int = 0,
    num_carry: int = 0,
    linear: Any = None,
    _split_transpose: bool = False,
) -> list[Any]:
    fixed, carried = (num_consts, num_carry) if ft_in is None else map(len, ft_in.unpack()[:2])

    def step(count: Node, state: list[Any]) -> tuple[Node, list[Any], list[Any]]:
        k = length - 1 - count if reverse else count
        rows = jax.tree.map(lambda whole: row(whole, k), operands[fixed + carried :])
        found = translate(graph, jaxpr, [*operands[:fixed], *state, *rows])
        return k, found[:carried], found[carried:]

    first = list(operands[fixed : fixed + carried])
    state, rows = scan(graph, step, length, first, jaxpr.out_avals[carried:])
    return [*state, *rows]


def scan(
    graph: Graph,
    step: Callable[..., Any],
    length: int,
    state: Any,
    types: Any,
    unroll: bool = False,
) -> Any:
    """`step(count, state)` gives a place k, the next state, and row k of each output. A row has
    one of the `types`."""

    def blank(aval: Any) -> Any:
        shape = length, *aval.shape
        if aval.dtype.kind == "c":
            return Complex(*(graph.empty(shape, np.finfo(aval.dtype).dtype) for _ in range(2)))
        return graph.empty(shape, aval.dtype)

    def body(count: Node, carried: Any) -> Any:
        k, state, rows = step(count, carried[0])
        return state, jax.tree.map(lambda whole, new: with_row(whole, k, new), carried[1], rows)

    return graph.repeat(length, body, (state, list(map(blank, types))), unroll)
