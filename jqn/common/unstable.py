"""Every name that jqn takes from the less stable parts of JAX.

The first group describes traced programs, which all of jqn works on. Each of the others serves a
fast path, and is None if this JAX lacks it: jqn then takes the portable path.
"""

import importlib
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

__all__ = ["Jaxpr", "JaxprEqn", "Literal", "SymbolicZero", "Var", "custom_vmap"]


def _find(name: str, *modules: str) -> Any:
    """`name` from the first of `modules` that has it, or None."""
    for module in modules:
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                return getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError):
            continue
    return None


def _core_type(name: str, instance_in: Callable[[Any], Any]) -> Any:
    """The class of that name, or else of that part of a small traced program."""
    found = _find(name, "jax.extend.core", "jax.core")
    return found or type(instance_in(jax.make_jaxpr(lambda x: jax.lax.add(x, 1))(0)))


if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
else:
    Jaxpr = _core_type("Jaxpr", lambda closed: closed.jaxpr)
    JaxprEqn = _core_type("JaxprEqn", lambda closed: closed.eqns[0])
    Var = _core_type("Var", lambda closed: closed.eqns[0].invars[0])
    Literal = _core_type("Literal", lambda closed: closed.eqns[0].invars[1])
ClosedJaxpr = _core_type("ClosedJaxpr", lambda closed: closed)
ShapedArray = _core_type("ShapedArray", lambda closed: closed.in_avals[0])
Tracer = _find("Tracer", "jax.core", "jax.extend.core", "jax")
eval_jaxpr = _find("eval_jaxpr", "jax.core", "jax.extend.core")
enable_x64 = _find("enable_x64", "jax", "jax.experimental")
io_callback = _find("io_callback", "jax.experimental", "jax")

set_xla_metadata = _find("set_xla_metadata", "jax.experimental.xla_metadata")
dce_jaxpr = _find("dce_jaxpr", "jax.interpreters.partial_eval", "jax.extend.core")
lower_fun = _find("lower_fun", "jax.interpreters.mlir")
Zero = _find("Zero", "jax.interpreters.ad")
UndefinedPrimal = _find("UndefinedPrimal", "jax.interpreters.ad")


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
    """A primitive with several results and these rules, or None if JAX cannot register them.

    `lowerings` has a rule for each platform, and under None for all others.
    """
    kind = _find("Primitive", "jax.extend.core")
    register_lowering = _find("register_lowering", "jax.interpreters.mlir")
    batchers = _find("fancy_primitive_batchers", "jax.interpreters.batching")
    jvps = _find("primitive_jvps", "jax.interpreters.ad")
    transposes = _find("primitive_transposes", "jax.interpreters.ad")
    needed = kind, register_lowering, lower_fun, batchers, jvps, transposes, Zero, UndefinedPrimal
    if any(part is None for part in needed):
        return None

    def batch_if_mapped(_: Any, arrays: Any, axes: Any, **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return batch(arrays, axes, **params)
        found = primitive.bind(*arrays, **params)
        return found, [None] * len(found)

    primitive = kind(name)
    primitive.multiple_results = True
    # Otherwise JAX asks it to expand composite operations within it, which `lower_fun` does anyway.
    primitive.is_high = lambda *_, **__: False
    primitive.def_impl(run)
    primitive.def_abstract_eval(types)
    for platform, rule in lowerings.items():
        register_lowering(primitive, rule, platform=platform)
    batchers[primitive], jvps[primitive] = batch_if_mapped, jvp
    if transpose is not None:
        transposes[primitive] = transpose
    dce_rules = _find("dce_rules", "jax.interpreters.partial_eval")
    if drop_unused is not None and dce_rules is not None:
        dce_rules[primitive] = drop_unused
    return primitive


def varies(aval: Any) -> bool:
    """Whether `shard_map` knows that an array of this type differs between devices."""
    return bool(aval.mat.varying if hasattr(aval, "mat") else aval.vma)


def is_exported(context: Any) -> bool:
    """Whether the program being lowered may be compiled elsewhere. True if JAX does not say."""
    try:
        return bool(context.module_context.lowering_parameters.for_export)
    except AttributeError:
        return True


def may_be_partitioned(context: Any) -> bool:
    """Whether XLA may split the program being lowered over devices. True if JAX does not say."""
    try:
        devices = context.module_context.axis_context
        if hasattr(devices, "manual_axes"):
            return set(devices.manual_axes) != set(devices.mesh.axis_names)
        return bool(devices.num_devices != 1)
    except AttributeError:
        return True
