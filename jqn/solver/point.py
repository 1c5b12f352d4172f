"""What the solver knows of the objective at one place."""

from typing import NamedTuple

from jax import Array

from jqn.common.numerics import PyTree
from jqn.methods.base import Linearisation


class Point(NamedTuple):
    """One evaluation of the objective."""

    x: Array
    value: Array
    grad: Array
    aux: PyTree
    linear: Linearisation | None = None  # only for a method that works on residuals
