"""Forward against reverse mode, for the gradient of a fit in few unknowns."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jqn
from benchmarks.measuring.timing import race
from benchmarks.problems.curves import CURVES
from benchmarks.report import Run, Table


def measure(run: Run) -> list[Table]:
    rows = []
    for curve in sorted(CURVES, key=lambda curve: len(curve.p0))[: 1 if run.quick else None]:

        def loss(p: Array, y: Array, curve: Any = curve) -> Array:
            return jnp.sum((curve.model(jnp, curve.t.astype(p.dtype), *p) - y) ** 2)

        data = jnp.asarray(curve.simulate(2000)[1], run.dtype)
        starts = np.tile(np.array(curve.p0, run.dtype), (len(data), 1))
        solve = functools.partial(jqn.minimize_batch, jax.jit(loss), starts, data, args_axes=0)
        modes = {mode: functools.partial(solve, autodiff=mode) for mode in ("reverse", "forward")}
        taken = race(modes, run.quick)
        rows.append([curve.name, len(curve.p0), taken["forward"] / taken["reverse"]])
    return [Table("2,000 fits by BFGS", ["Model", "Unknowns", "Forward time / reverse time"], rows)]
