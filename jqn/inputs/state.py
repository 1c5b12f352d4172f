"""The state of an earlier run, checked against the run that takes it up."""

from typing import Any

import jax
import numpy as np

from jqn.common.settings import is_traced
from jqn.inputs.options import Options
from jqn.inputs.unknowns import Layout
from jqn.results.state import STATE_VERSION, SolverState


def read_state(
    state: Any, layout: Layout, options: Options, count: int | None, constraints: int
) -> tuple[SolverState | None, bool]:
    """The state, and whether it has a row for each of `count` runs. They may share one too."""
    if state is None:
        return None, False
    if not isinstance(state, SolverState):
        raise TypeError(
            f"state must be result.state, from a run with keep_state=True, not a "
            f"{type(state).__name__}."
        )
    if options.solver["hess_inv0"] is not None and options.precondition is None:
        raise ValueError("state and hess_inv0 both say how to begin. Pass only one of them.")
    # On the host, so that no operation joins an enclosing trace.
    if not is_traced(state.version) and np.any(np.asarray(state.version) != STATE_VERSION):
        raise ValueError(f"state has format version {np.max(state.version)}. Upgrade jqn.")
    remedy = "Pass the method and unknowns of the run that made it, or leave state out."
    method, (maker,), (*rows, size) = options.solver["method"], state.memory, np.shape(state.x)
    name = "SQP" if constraints else type(method).__name__
    if maker != name:
        raise ValueError(f"state is from the method {maker}, not {name}. {remedy}")
    if size != layout.size:
        raise ValueError(f"state is for {size} unknowns, but x0 has {layout.size}. {remedy}")
    if rows not in ([], [count]):
        runs = "one run" if count is None else f"{count} runs"
        raise ValueError(
            f"state holds a batch of shape {tuple(rows)}, but this is {runs}. {remedy}"
        )
    shapes = [np.shape(leaf)[len(rows) :] for leaf in jax.tree.leaves(state.memory)]
    if constraints and shapes[-1] != (constraints,):
        raise ValueError(
            f"state is for {shapes[-1][0]} constraints, but there are {constraints}. Pass those of "
            "the run that made it, or leave state out."
        )
    blank = jax.eval_shape(lambda x: method.init(x, None), layout.flat_type)
    if not constraints and shapes != [leaf.shape for leaf in jax.tree.leaves(blank)]:
        raise ValueError(f"state is from a {maker} with other settings than {method}. {remedy}")
    return jax.tree.map(lambda v: np.asarray(v) if np.isscalar(v) else v, state), bool(rows)
