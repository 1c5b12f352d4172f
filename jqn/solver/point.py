"""What the solver knows of the objective."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jqn.common.numerics import PyTree


class Point(NamedTuple):
    """One evaluation. It has residuals and columns only for a method that `needs_jacobian`."""

    x: Array
    value: Array
    grad: Array
    aux: PyTree
    residuals: Array | None = None
    columns: Array | None = None  # of the Jacobian, as rows
    orthant: Array | None = None  # with an L1 penalty, the sign that each unknown has or will take


class Oracle(NamedTuple):
    """The ways to ask about the objective at an x."""

    evaluate: Callable[[Array], Point]
    # Faster, but with a NaN in the Jacobian where a model passes through 0 or infinity.
    evaluate_plainly: Callable[[Array], Point]
    value: Callable[[Array], Array]
    # The map v ↦ ∇²f·v, or None where differences of gradients must stand in for it.
    hessian_operator: Callable[[Array], Callable[[Array], Array] | None]
