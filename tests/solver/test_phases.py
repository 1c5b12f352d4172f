"""The phases of a trip, one at a time."""

import jax
import numpy as np
from support import close, positive_definite, quadratic

from jqn import Status
from jqn.execution.stages import solver_for, start
from jqn.inputs.problem import read_problem
from jqn.inputs.unknowns import read_unknowns
from jqn.solver.state import Phase

A, B = positive_definite(np.random.default_rng(0), 3, 1e-2, 1e2), np.array([1.0, -2, 3])


def begin(x0):
    problem, _ = read_problem(quadratic, *read_unknowns(x0, "x0"), (A, B))
    solver = solver_for(problem)
    return solver, start(problem, solver, jax.eval_shape(solver.evaluate, x0))


def test_a_run_starts_searches_and_surveys():
    solver, state = begin(np.zeros(3))
    trip, phases = jax.jit(solver.trip), []
    while state.running:
        phases.append(Phase(int(state.phase)))
        state = trip(state)
    assert phases[:2] == [Phase.STARTING, Phase.SEARCHING]
    assert [v for v in phases if v > Phase.SEARCHING] == [Phase.STALLED] + 2 * [Phase.PROBED]
    assert state.status == Status.CONVERGED


def test_a_survey_measures_the_inverse_hessian():
    solver, state = begin(np.linalg.solve(A, B))
    state = state._replace(phase=np.int32(Phase.STALLED), point=solver.evaluate(state.point.x))
    trip = jax.jit(solver.trip)
    for _ in range(3):
        state = trip(state)
    close(state.survey.steps.T @ state.survey.steps, np.linalg.inv(A))
    close(state.survey.newton(B)[0], -np.linalg.solve(A, B))


def test_judge_accepts_the_minimum_of_a_line_and_move_goes_there():
    solver, state = begin(np.zeros(3))
    state = jax.jit(solver.trip)(state)
    d = state.line.direction
    for share, wanted in ((5.0, False), (1.0, True)):
        step = share * (B @ d) / (d @ A @ d)
        before, new = state._replace(line=state.line._replace(step=step)), solver.evaluate(step * d)
        trial = jax.jit(solver.measure)(before, new)
        judged, outcome = jax.jit(solver.judge)(before, new, trial)
        moved = jax.jit(solver.move)(judged, before, new, trial, outcome)
        assert (outcome.accepted, moved.nit) == (wanted, wanted)
        close(moved.point.x, wanted * step * d)
