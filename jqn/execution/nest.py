"""The two nested loops of a run, and many runs in turn.

The inner loop descends until it stalls. The outer one then reviews the run: it checks that point,
and either ends the run or sends it on.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.linalg import with_row
from jqn.common.numerics import PyTree, in_any_lane, zeros_of
from jqn.execution.stages import Stages
from jqn.execution.watching import Report
from jqn.native.runs import Grid
from jqn.solver.parts import Descent
from jqn.solver.review import Run

# `goes_on(holds, nfev)` is the condition of a loop: `holds`, unless the call has been interrupted.
GoesOn = Callable[[Array, Array], Array]


# The launches benchmark finds this loop by its name.
@jax.named_scope("jqn_descent")
def descend(
    stages: Stages,
    call: Callable[..., PyTree],
    state: Descent,
    goes_on: Callable[[Descent], Array],
    passes_per_test: int = 1,
) -> Descent:
    """`call(stage, *rest)` applies a stage to one run, or to each lane."""

    def one_pass(_: Any, carried: tuple[Descent, Array]) -> tuple[Descent, Array]:
        return call(stages.respond, carried[0], call(stages.evaluate, carried[1]))

    def some_passes(carried: tuple[Descent, Array]) -> tuple[Descent, Array]:
        if passes_per_test == 1:
            return one_pass(0, carried)
        return lax.fori_loop(0, passes_per_test, one_pass, carried)

    first = state, call(stages.next_point, state)
    return lax.while_loop(lambda carried: in_any_lane(goes_on(carried[0])), some_passes, first)[0]


def run_alone(stages: Stages, arrays: list[Array], goes_on: GoesOn) -> PyTree:
    def call(stage: Callable[..., PyTree], *rest: PyTree) -> PyTree:
        return stage(arrays, *rest)

    def one_round(run: Run) -> Run:
        state = descend(stages, call, run.descent, lambda v: goes_on(v.descending, v.nfev))
        return call(stages.review, run._replace(descent=state))

    def is_running(run: Run) -> Array:
        return in_any_lane(goes_on(run.descent.running, run.descent.nfev))

    return call(stages.conclude, lax.while_loop(is_running, one_round, call(stages.start)))


def run_in_turn(
    one: Callable[[list[Array]], PyTree],
    types: PyTree,
    grid: Grid,
    arrays: list[Array],
    report: Report | None,
) -> PyTree:
    """A row of results for each run. Each branches past the work that it does not need."""

    def store(k: Array, results: PyTree) -> PyTree:
        found = one(grid.take(arrays, k))
        if report is not None:
            report(k, k + 1)
        return jax.tree.map(lambda rows, new: with_row(rows, k, new), results, found)

    count = jnp.asarray(grid.count, np.int32)
    return lax.fori_loop(np.int32(0), count, store, zeros_of(types, (grid.count,)))
