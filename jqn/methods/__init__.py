"""Methods: each gives a direction from a gradient, and learns from an accepted step."""

from collections.abc import Callable

from jqn.methods.base import Method, Site, Step
from jqn.methods.baselines import Newton, SteepestDescent
from jqn.methods.classic import BFGS, DFP, SR1, Huang
from jqn.methods.dense import QuasiNewton, Secant
from jqn.methods.lbfgs import LBFGS
from jqn.methods.marquardt import LevenbergMarquardt
from jqn.methods.self_scaled import SSBFGS, SSBroyden

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "METHODS",
    "SR1",
    "SSBFGS",
    "Huang",
    "LevenbergMarquardt",
    "Method",
    "Newton",
    "QuasiNewton",
    "SSBroyden",
    "Secant",
    "Site",
    "SteepestDescent",
    "Step",
]

METHODS: dict[str, Callable[[], Method]] = {
    "sr1": SR1,
    "dfp": DFP,
    "bfgs": BFGS,
    "huang": Huang,
    "ssbfgs": SSBFGS,
    "ssbroyden": SSBroyden,
    "lbfgs": LBFGS,
    "lbfgsb": LBFGS,
    "slsqp": BFGS,
    "lm": LevenbergMarquardt,
    "newton": Newton,
    "steepest": SteepestDescent,
}
