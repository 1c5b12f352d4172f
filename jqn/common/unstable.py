"""Every name that jqn takes from the less stable parts of JAX."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.experimental import io_callback
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.interpreters.ad import UndefinedPrimal, Zero, primitive_jvps, primitive_transposes
from jax.interpreters.batching import fancy_primitive_batchers
from jax.interpreters.mlir import lower_fun, register_lowering
from jax.interpreters.partial_eval import dce_jaxpr, dce_rules

# JAX 0.7 has it only as an experiment.
enable_x64: Any = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
# Older releases have it in `jax.core`.
_find_top_trace: Any = (vars(jax.core) | vars(core))["find_top_trace"]


def is_transformed() -> bool:
    """Whether the caller runs under `jit`, `vmap`, `grad` or another transformation."""
    here = _find_top_trace(())
    with eval_context():
        return here is not _find_top_trace(())


def array_method_of(equation: JaxprEqn) -> str | None:
    """The name of the method, as in `x.std()`, whose call made this equation."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    names = (
        frame.function_name for frame in frames if frame.file_name.endswith("array_methods.py")
    )
    return next((name.lstrip("_") for name in names), None)


def define_primitive(
    name: str,
    *,
    run: Callable[..., Any],
    types: Callable[..., Any],
    lowerings: Mapping[str | None, Callable[..., Any]],
    batch: Callable[..., Any],
    jvp: Callable[..., Any],
    transpose: Callable[..., Any] | None = None,
    drop_unused: Callable[..., Any] | None = None,
) -> Any:
    """A primitive with several results and these rules.

    `lowerings` has a rule for each platform, and under None for all others.
    """

    def batch_if_mapped(_: Any, arrays: Any, axes: Any, **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return batch(arrays, axes, **params)
        found = primitive.bind(*arrays, **params)
        return found, [None] * len(found)

    primitive: Any = Primitive(name)
    primitive.multiple_results = True
    # Otherwise JAX asks it to expand composite operations within it, which `lower_fun` does anyway.
    primitive.is_high = lambda *_, **__: False
    primitive.def_impl(run)
    primitive.def_abstract_eval(types)
    for platform, rule in lowerings.items():
        register_lowering(primitive, rule, platform=platform)
    fancy_primitive_batchers[primitive], primitive_jvps[primitive] = batch_if_mapped, jvp
    if transpose is not None:
        primitive_transposes[primitive] = transpose
    if drop_unused is not None:
        dce_rules[primitive] = drop_unused
    return primitive


def varies(aval: Any) -> bool:
    """Whether `shard_map` knows that an array of this type differs between devices."""
    return bool(aval.mat.varying if hasattr(aval, "mat") else aval.vma)


def is_exported(context: Any) -> bool:
    """Whether the program being lowered may be compiled elsewhere."""
    return bool(context.module_context.lowering_parameters.for_export)


def may_be_partitioned(context: Any) -> bool:
    """Whether XLA may split the program being lowered over devices."""
    devices = context.module_context.axis_context
    if hasattr(devices, "manual_axes"):
        return set(devices.manual_axes) != set(devices.mesh.axis_names)
    return bool(devices.num_devices != 1)
