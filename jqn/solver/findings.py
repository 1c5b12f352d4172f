"""What a check is given, and what it finds."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jqn.common.numerics import FALSE
from jqn.solver.box import Box
from jqn.solver.curvature import Curvature
from jqn.solver.face import Face
from jqn.solver.parts import Point
from jqn.solver.rounding import Precision


class Thresholds(NamedTuple):
    """What rounding hides at the point."""

    noise: Array  # the error of f, but for what rounding x adds
    grad_error: Array  # of each entry of the gradient
    least_slope: Any  # over a size; without curvature, a smaller one is not followed
    least_gain: Any  # a smaller predicted decrease counts as 0
    negligible: float  # a relative step that is not worth an evaluation
    x_ulps: float = 1  # the last places to which x is known


class Subject(NamedTuple):
    """A function at a point, and the directions in which that point may move."""

    point: Point
    # From an x, and whether it serves to measure the curvature, to the point there and a penalty
    # for how far it is off the constraints.
    evaluate: Callable[[Array, Array], tuple[Point, Any]]
    cheap_to_compile: bool  # whether the derivative of `evaluate` would be quick to compile
    precision: Precision
    box: Box | None  # nothing is evaluated outside it
    sizes: Array  # of the unknowns
    face: Face
    thresholds: Thresholds
    complete: bool  # whether every direction is measured
    held: Any = FALSE  # the unknowns that their own slope presses against a bound
    # From a direction, and the change in the gradient of `evaluate` along it, to the Hessian's
    # product. It may add what that gradient leaves out, such as Gauss–Newton's JᵀJ·s.
    whole_product: Callable[[Array, Array], Array] = lambda s, y: y
    normal_step: Any = 0  # onto the active constraints
    normal_decrease: Any = 0  # in the merit function, over that step
    # How much f would change over the sizes, if no constraint held x.
    normal_variation: Any = 0
    precondition: Callable[[Array], Array] | None = None  # the user's, like the inverse Hessian


class Request(NamedTuple):
    """What the run so far contributes to a check."""

    origin: Array  # its start
    start_value: Array
    extent: Array
    nfev: Array
    maxfev: Array
    stagnant: Array  # whether f has not visibly fallen since the last check
    escapes: Array  # earlier checks that led further out, each for next to no gain
    crawls: Array  # whether the descent has stopped only because it took so many steps
    max_step: Array | None = None  # no evaluation lies further from the point


class QuadraticModel(NamedTuple):
    """What the curvature at a point says of the minimum near it."""

    value: Array  # of f at the point
    noise: Array  # its error
    decrease: Array  # that Newton's step predicts
    least_curvature: Array  # over the unknowns' sizes
    zero_threshold: Array  # an f of at most this size is 0 but for rounding
    near: Array  # Newton's step is so short that taking it finishes the run
    unresolved: Array  # rounding hides whether this is a minimum


class Findings(NamedTuple):
    """What was measured at a point."""

    model: QuadraticModel
    negligible: Array = FALSE  # Newton's step is not even worth taking
    lower: Array = FALSE  # a step aside found a lower point, off a saddle or a plateau
    out_of_reach: Array = FALSE  # f is too small for its dtype, or the run began on a plateau
    no_minimum: Array = FALSE  # f settles as an unknown grows
    above_noise: Array = FALSE  # the predicted decrease is too large for rounding to hide it


class Check(NamedTuple):
    """The outcome of `verify`."""

    findings: Findings
    curvature: Curvature
    move: Array  # to the lower point if there is one, or else Newton's step
    runaway: Array  # the place of the unknown that grows, if there is no minimum
    escapes: Array  # with this check
    relative_noise: Array  # the relative error of f
    nfev: Array  # of the run, with those of this check
