"""Quasi-Newton optimizers in pure-functional JAX.

The names here, and those in `jqn.updates`, `jqn.compat` and `jqn.plot`, are the public API.
"""

from jqn import compat, plot, updates
from jqn._pickles import admit_old_names
from jqn.calls.batch import minimize_batch
from jqn.calls.classify import Classification, classify
from jqn.calls.covariance import covariance
from jqn.calls.curve_fit import curve_fit
from jqn.calls.max_likelihood import max_likelihood
from jqn.calls.minimize import minimize
from jqn.calls.multistart import multistart
from jqn.calls.optax import as_optax
from jqn.inputs.bounds import Bounds
from jqn.inputs.constraints import Constraint
from jqn.methods import (
    BFGS,
    DFP,
    LBFGS,
    SR1,
    SSBFGS,
    Huang,
    Method,
    Newton,
    QuasiNewton,
    Secant,
    Site,
    SSBroyden,
    SteepestDescent,
    Step,
)
from jqn.objective.squares import SumOfSquares
from jqn.results.history import History, Iterate
from jqn.results.multistart import MultistartResult
from jqn.results.result import Result
from jqn.results.status import Status
from jqn.searches import Armijo, Exact, Goldstein, LineSearch, Trial, Wolfe

__version__ = "0.5.0"

admit_old_names()

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "SR1",
    "SSBFGS",
    "Armijo",
    "Bounds",
    "Classification",
    "Constraint",
    "Exact",
    "Goldstein",
    "History",
    "Huang",
    "Iterate",
    "LineSearch",
    "Method",
    "MultistartResult",
    "Newton",
    "QuasiNewton",
    "Result",
    "SSBroyden",
    "Secant",
    "Site",
    "Status",
    "SteepestDescent",
    "Step",
    "SumOfSquares",
    "Trial",
    "Wolfe",
    "as_optax",
    "classify",
    "compat",
    "covariance",
    "curve_fit",
    "max_likelihood",
    "minimize",
    "minimize_batch",
    "multistart",
    "plot",
    "updates",
]
