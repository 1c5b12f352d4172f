"""What a check is given, and what it finds."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jqn.common.numerics import FALSE
from jqn.solver.box import Box
from jqn.solver.curvature import Curvature, Face
from jqn.solver.parts import Point
from jqn.solver.rounding import Precision


class LagrangianTerms(NamedTuple):
    """What a check must know if its function is a Lagrangian, whose terms cancel."""

    noise: Array  # the error of its value
    grad_error: Array  # of each entry of its gradient
    normal_step: Array  # onto the active constraints
    decrease: Array  # in the merit function, over that step


class Subject(NamedTuple):
    """A function at a point, and the directions in which that point may move."""

    point: Point
    # The point at an x, and a penalty for how far it is off the constraints, which probes add to f.
    evaluate: Callable[[Array], tuple[Point, Any]]
    cheap_to_compile: bool  # whether the derivative of `evaluate` would be quick to compile
    precision: Precision
    box: Box | None  # nothing is evaluated outside it
    # From the degenerate constraints to hold, to the free directions. A constraint is degenerate if
    # it is active with a multiplier of 0.
    face: Callable[[Any], Face]
    degenerate: Array | None = None
    # A part of the Hessian's product that `evaluate` leaves out, such as Gauss–Newton's JᵀJ·s.
    known_product: Callable[[Array], Array] | None = None
    lagrangian: LagrangianTerms | None = None


class Request(NamedTuple):
    """What the run so far contributes to a check."""

    start_value: Array
    start_sensitivity: Array  # of f to each unknown; positive but below ε, it shows a plateau
    extent: Array  # the largest size that each unknown has had
    max_directions: Array | None  # to measure; None for all
    nfev: Array  # so far
    maxfev: Array
    tail: Any  # steps down an exponential tail
    stagnant: Array  # whether f has not visibly fallen since the last check


class QuadraticModel(NamedTuple):
    """What the curvature at a point says of the minimum near it."""

    value: Array  # of f at the point
    decrease: Array  # that Newton's step predicts
    least_curvature: Array  # over a typical x
    zero_threshold: Array  # an f of at most this size is 0 but for rounding
    near: Array  # Newton's step is so short that taking it finishes the run
    unresolved: Array  # rounding hides a curvature, as for an unknown that started on a plateau


class Findings(NamedTuple):
    """What was measured at a point."""

    model: QuadraticModel
    negligible: Array = FALSE  # Newton's step is not even worth taking
    lower: Array = FALSE  # a probe found a lower point, off a saddle or a plateau
    underflow: Array = FALSE  # f is too small for its dtype, even over a typical x
    no_minimum: Array = FALSE  # f is no higher twice as far out
    kink: Array = FALSE  # f is linear close by, so that rounding is not what stops a search


class Check(NamedTuple):
    """The outcome of `verify`."""

    findings: Findings
    curvature: Curvature
    move: Array  # to the lower point if there is one, or else Newton's step
    relative_noise: Array  # the relative error of f
    nfev: Array  # of the run, with those of this check
