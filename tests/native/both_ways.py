"""A function as native code, with its runs side by side or in turn."""

import jax
import numpy as np

from jqn.native.kernel import compile_runs

WAYS = ("side by side", "in turn")


def flushed(x):
    """XLA's threads take subnormal numbers for 0."""
    return np.where(abs(x) < np.finfo(x.dtype).tiny, np.copysign(0, x), x)


def compiled(function, arrays, way, shared=()):
    """`function` of one row of each of the `arrays`, for all rows at once. Of those whose numbers
    are `shared`, the result takes a single row."""
    types = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in arrays]
    axes = [() if k in shared else (0,) for k in range(len(arrays))]
    kernel = compile_runs(jax.make_jaxpr(function)(*types), axes, 1, in_turn=way == "in turn")
    assert (kernel.lanes == 1) == (way == "in turn")
    runs = len(arrays[0])
    return jax.jit(lambda *given: kernel(given, (runs,), 1))


def natively(function, arrays, way, shared=()):
    """The list of outputs, each with a row for each run. If some arrays are `shared`, each row
    comes from a call of its own, in which all runs get that row of them."""
    call = compiled(function, arrays, way, shared)
    if not shared:
        return list(map(np.asarray, call(*arrays)))
    rows = []
    for run in range(len(arrays[0])):
        found = call(*(a[run] if k in shared else a for k, a in enumerate(arrays)))
        rows.append([np.asarray(v)[run] for v in found])
    return list(map(np.stack, zip(*rows, strict=True)))
