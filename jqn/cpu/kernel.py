"""Compile a small loop for the CPU as one kernel.

XLA runs each fused operation of a loop as a kernel of its own. A pass has about a hundred, and
on a small problem launching them costs ten times the arithmetic. XLA can compile a whole call
as one function instead, but does so unasked only for loops of about a kilobyte. This module
asks, through operation metadata. XLA's emitter for such calls lacks some operations, so a program
qualifies only if all of its own are on a list.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax

from jqn.common.numerics import T
from jqn.common.programs import Rule, equations, trace_needed, types_of
from jqn.common.unstable import Jaxpr, JaxprEqn, dce_jaxpr, set_xla_metadata, varies
from jqn.cpu.substitutes.products import is_matrix_vector

# The jaxlibs under which `make test-programs` has passed with single kernels.
OLDEST_TESTED, NEWEST_TESTED = (0, 10), (0, 12)
# Before this jaxlib, a kernel with an input that nothing reads aborts the process.
FIRST_TO_ALLOW_UNUSED_INPUTS = (0, 12, 1)
# From this jaxlib on, XLA silently splits a kernel in which two independent fusions each have
# 256 kB of inputs and outputs. An array counts whole, even if a fusion takes only one row of it.
FIRST_TO_SPLIT_KERNELS = (0, 12, 2)
# An array of this size is sliced in a call of its own. It takes five smaller ones to reach 256 kB.
LARGE_ARRAY_BYTES = 2**16
# Past this many entries in one array, XLA's threaded kernels beat a single one on one thread.
MAX_ENTRIES = 2**15
# From 4096 entries on, XLA hands a reduction to a library that one kernel cannot call.
MAX_REDUCED = 4095

_DTYPE_NAMES = "bool int8 int32 int64 uint8 uint32 float32 float64 complex64 complex128"
_DTYPES = frozenset(map(np.dtype, _DTYPE_NAMES.split()))
# These only hand arrays to the programs within them.
_CALL_NAMES = """
    closed_call cond custom_jvp_call custom_linear_solve custom_vmap_call jit scan while
"""
_CALLS = frozenset(_CALL_NAMES.split())
_OPERATION_NAMES = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp complex concatenate conj convert_element_type copy cos cosh
    cumsum digamma div dot_general dynamic_slice dynamic_update_slice empty empty2 eq erf erfc exp
    exp2 expm1 floor gather ge gt imag integer_pow iota is_finite le lgamma log log1p logistic lt
    max min mul ne neg not one_minus_square optimization_barrier or pad platform_index polynomial
    pow real reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round
    rsqrt select_n shift_left shift_right_logical sign sin sinh slice split sqrt square squeeze
    stack stop_gradient sub tan tanh tile transpose unstack xor
"""
OPERATIONS = frozenset(_OPERATION_NAMES.split())


def kernels_allowed() -> bool:
    if set_xla_metadata is None or dce_jaxpr is None:
        return False
    tested = OLDEST_TESTED <= _jaxlib_version()[:2] <= NEWEST_TESTED
    return tested and os.environ.get("JQN_SINGLE_KERNEL") != "0"


def _jaxlib_version() -> tuple[int, ...]:
    return tuple(int(part) for part in jaxlib.__version__.split(".")[:3] if part.isdigit())


def fits_one_kernel(jaxpr: Jaxpr) -> bool:
    return not jaxpr.effects and all(map(_is_supported, equations(jaxpr)))


def one_kernel(work: Callable[[], T]) -> T:
    """`work()` as one kernel. Only for the last step of lowering: no transformation may split the
    call, or drop its tag."""
    program, arrays = trace_needed(work)
    if _jaxlib_version() >= FIRST_TO_SPLIT_KERNELS:
        program = program.rewritten(_access_in_own_call)
    arrays = list(map(jnp.asarray, arrays))
    nonempty = [k for k, array in enumerate(arrays) if array.size]
    guarded = _jaxlib_version() < FIRST_TO_ALLOW_UNUSED_INPUTS

    def call(*given: Array) -> list[Array]:
        passed = dict(zip(nonempty, given, strict=True))
        whole = [passed[k] if a.size else jnp.zeros(a.shape, a.dtype) for k, a in enumerate(arrays)]
        if not guarded:
            return jax.tree.leaves(program(whole))
        # The second branch is never taken. An input in place of zeros leaves less to compile.
        alike = (array for array in given if array.ndim and not varies(jax.typeof(array)))
        by_type = {(array.shape, array.dtype): array for array in alike}
        types = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(program.output)]
        return lax.cond(
            _true_from_all(given),
            lambda: jax.tree.leaves(program(whole)),
            lambda: [by_type[key] if key in by_type else jnp.zeros(*key) for key in types],
        )

    # The barrier keeps XLA from copying a constant into the call, which would leave its input
    # unused. Metadata goes to the operation that made a value: here the call.
    inputs = [arrays[k] for k in nonempty]
    found = jax.jit(call)(*(lax.optimization_barrier(inputs) if guarded else inputs))
    found = set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(program.output), found)


def compiler_options(optimise: bool, hot_loops: bool) -> Any:
    """For a program of single kernels. `hot_loops` says whether its time goes to inner loops."""
    config: Any = jax.config
    quick = not optimise or config.values.get("jax_disable_most_optimizations")
    if _jaxlib_version() < (0, 12):
        # There, level 1 rounds the last entries of a row differently, and so skews H.
        return {"xla_backend_optimization_level": 0} if quick else None
    # At level 3, LLVM unrolls loops of up to 32 entries before it can vectorise them, which makes
    # a kernel slower, and longer to compile.
    options: dict[str, Any] = {"xla_backend_optimization_level": 0 if quick else 1}
    if quick or not hot_loops:
        # This pass makes each inner loop a kernel of its own. That speeds up a scan by a tenth, but
        # LLVM then optimises the loop again at each level of the nest.
        options["xla_disable_hlo_passes"] = "small-while-loop-hoisting"
    return options


def outside_any_kernel(condition: Array) -> Array:
    """`condition`, for a loop that must not become one kernel. XLA overlooks the work within
    calls and branches, and so takes such a loop for a small one. But no kernel can hold a sort."""
    return lax.sort(jnp.stack([condition, False]))[1]


def _access_in_own_call(equation: JaxprEqn) -> Rule | None:
    """The rule that reads or writes a part of a large array in a call of its own. XLA splits no
    kernel for large fusions that are in separate calls."""
    if equation.primitive.name not in ("dynamic_slice", "dynamic_update_slice"):
        return None
    whole = types_of(equation.invars)[0]
    if not isinstance(whole.size, int) or whole.size * whole.dtype.itemsize < LARGE_ARRAY_BYTES:
        return None
    access = jax.jit(lambda *arrays: equation.primitive.bind(*arrays, **equation.params))
    return lambda *arrays: [set_xla_metadata(access(*arrays), inlineable="false")]


def _true_from_all(arrays: Any) -> Array:
    """True, by a sum over all `arrays` that XLA cannot simplify.

    The emitter knows only the buffers that some operation in the call reads, and aborts the
    process at an input that none does. Any input can end up so, once XLA has simplified the
    call. This predicate reads every input, so none is unused. No square is 2 modulo 4, but only
    LLVM sees that, later, and then drops the test.
    """

    def as_integer(v: Array) -> Array:
        first = lax.slice(v, [0] * v.ndim, [1] * v.ndim).reshape(()) if v.ndim else v
        return jnp.real(first).astype(jnp.int32)

    count = functools.reduce(lax.add, map(as_integer, arrays))
    return (count * count) & 3 != 2


def _is_supported(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _CALLS:
        return True
    if name == "device_put":
        # With no device named, it compiles to nothing.
        return all(device is None for device in equation.params["devices"])
    if name == "reshard":
        # `full_like` leaves one inside `shard_map`, where it moves nothing.
        mesh = equation.params["dst_sharding"].mesh
        return bool(mesh.empty or mesh.are_all_axes_manual)
    if name not in OPERATIONS or (name == "dot_general" and not is_matrix_vector(equation)):
        return False
    arrays = types_of((*equation.invars, *equation.outvars))
    sizes = [math.prod(array.shape) for array in arrays]
    # An inner product is a reduction too.
    reduces = name.startswith(("reduce", "arg", "cum")) or (name == "dot_general" and sizes[2] == 1)
    most = MAX_REDUCED if reduces else MAX_ENTRIES
    known = all(isinstance(size, int) for size in sizes)
    # XLA splits an operation on 256 kB between threads, which fails within a kernel.
    small = known and all(
        size * a.dtype.itemsize < 2**18
        for size, a in zip(sizes, arrays, strict=True)
        if a.dtype in _DTYPES
    )
    return small and max(sizes) <= most and all(array.dtype in _DTYPES for array in arrays)
