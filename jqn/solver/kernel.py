"""Compile a small loop for the CPU as one kernel.

XLA runs each fused operation of a loop as a kernel of its own. A trip has about a hundred, and
on a small problem launching them costs ten times the arithmetic. XLA can compile a whole call
as one function instead, but does so unasked only for loops of about a kilobyte. This module
asks, through operation metadata. That emitter lacks some operations, so a loop qualifies only
if all of its own are on a list, under a jaxlib that the list was tested with. Every other
loop, and every other platform, takes the ordinary path to the same result.
"""

import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jaxlib
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr

from jqn._numerics import PyTree
from jqn.solver.objective import trace_apart

Function = Callable[..., PyTree]

# Under 0.7, XLA aborts on a call with sharded inputs.
OLDEST_TESTED, NEWEST_TESTED = (0, 10), (0, 12)
# Past this many entries in one array, threads win back more than launches cost.
MAX_ENTRIES = 2**15
# From 4096 entries on, XLA hands a reduction to a library that one kernel cannot call.
MAX_REDUCED = 4095

_DTYPES = frozenset(
    map(np.dtype, ("float32", "float64", "bool", "int32", "int64", "uint32", "int8", "uint8"))
)
_OPERATION_NAMES = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos
    cosh custom_jvp_call custom_vmap_call digamma div dot_general dynamic_slice
    dynamic_update_slice empty2 eq erf erfc exp exp2 expm1 floor ge gt integer_pow iota is_finite
    jit le lgamma log log1p logistic lt max min mul ne neg not one_minus_square or pad polynomial
    pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round
    rsqrt scan select_n shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack while xor
"""
_OPERATIONS = frozenset(_OPERATION_NAMES.split())


def fastest(fun: Function, *inputs: PyTree) -> PyTree:
    """`fun(*inputs)`, as one kernel where that is possible. It has no derivative."""
    fun = jax.jit(fun)
    return one_kernel(fun, fun, *inputs) if fits_one_kernel(fun, *inputs) else fun(*inputs)


def fits_one_kernel(fun: Function, *inputs: PyTree, most: int = MAX_ENTRIES) -> bool:
    """Whether `fun` can be compiled as one kernel, with no array of over `most` entries."""
    version = tuple(int(part) for part in jaxlib.__version__.split(".")[:2])
    if not OLDEST_TESTED <= version <= NEWEST_TESTED or os.environ.get("JQN_SINGLE_KERNEL") == "0":
        return False
    return all(_is_supported(e, most) for e in _equations(jax.make_jaxpr(fun)(*inputs).jaxpr))


def one_kernel(fun: Function, elsewhere: Function, *inputs: PyTree) -> PyTree:
    """`fun(*inputs)` as one kernel on the CPU, and its equal `elsewhere` on other platforms.

    Under `vmap` the CPU runs the lanes in turn, so that none waits for another.
    """
    # A batching rule sees only explicit inputs.
    on_cpu, cpu_consts, output = trace_apart(fun, *inputs)
    other, other_consts, _ = trace_apart(elsewhere, *inputs)
    run = _by_platform(
        lambda consts, _, leaves: jax.core.eval_jaxpr(on_cpu, consts, *leaves),
        lambda _, consts, leaves: jax.core.eval_jaxpr(other, consts, *leaves),
    )
    arrays = lax.stop_gradient((cpu_consts, other_consts, jax.tree.leaves(inputs)))
    return jax.tree.unflatten(jax.tree.structure(output), run(*arrays))


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(dict(equation.params)):
            if isinstance(inner, Jaxpr):
                yield from _equations(inner)
            elif isinstance(inner, ClosedJaxpr):
                yield from _equations(inner.jaxpr)


def _is_supported(equation: Any, most: int) -> bool:
    name = equation.primitive.name
    if name == "device_put":
        # With no device named, it compiles to nothing.
        return all(device is None for device in equation.params["devices"])
    if name == "reshard":
        # `full_like` leaves one inside `shard_map`, where it moves nothing.
        return bool(equation.params["dst_sharding"].mesh.are_all_axes_manual)
    if name not in _OPERATIONS:
        return False
    arrays = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    reduces = name.startswith(("reduce", "arg"))
    if name == "dot_general":
        # Matrix-matrix products go to that library too, and inner products are reductions.
        (summed, _), (batched, _) = equation.params["dimension_numbers"]
        if batched or len(summed) > 1 or min(arrays[0].ndim, arrays[1].ndim) > 1:
            return False
        reduces = math.prod(arrays[2].shape) == 1
    most = min(most, MAX_REDUCED) if reduces else most
    return all(a.dtype in _DTYPES and math.prod(a.shape) <= most for a in arrays)


def _by_platform(fun: Function, elsewhere: Function) -> Function:
    def tagged(*inputs: PyTree) -> PyTree:
        # XLA would copy a constant input into the call, and its emitter aborts on a large one.
        inputs = lax.optimization_barrier(inputs)
        # Metadata goes to the operation that made a value: here the call. Every result
        # carries it, since any of them may be unused.
        return set_xla_metadata(
            jax.jit(fun)(*inputs), xla_cpu_small_call="true", inlineable="false"
        )

    @custom_vmap
    def run(*inputs: PyTree) -> PyTree:
        return lax.platform_dependent(*inputs, cpu=tagged, default=elsewhere)

    @run.def_vmap
    def run_lanes(size: int, batched: PyTree, *inputs: PyTree) -> tuple[PyTree, PyTree]:
        def in_turn(*inputs: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(inputs)
            own = {k: leaves[k] for k, mapped in enumerate(jax.tree.leaves(batched)) if mapped}

            def lane(row: dict[int, Any]) -> PyTree:
                picked = [row.get(k, leaf) for k, leaf in enumerate(leaves)]
                return fun(*jax.tree.unflatten(structure, picked))

            return lax.map(lane, own)

        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
        together = jax.vmap(elsewhere, in_axes=axes)
        outputs = (_by_platform(in_turn, together) if size else together)(*inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return run
