"""Quasi-Newton optimizers in pure-functional JAX.

The names here, and those in `jqn.updates`, `jqn.compat` and `jqn.plot`, are the public API.
"""

from jqn import compat, plot, updates
from jqn.calls.batch import minimize_batch
from jqn.inputs.bounds import Bounds
from jqn.calls.classify import Classification, classify
from jqn.calls.minimize import minimize
from jqn.calls.multistart import multistart
from jqn.results.multistart import MultistartResult
from jqn.calls.optax import as_optax
from jqn.inputs.squares import SumOfSquares
from jqn._pickles import admit_old_names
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
    SSBroyden,
    SteepestDescent,
)
from jqn.searches import Armijo, Exact, Goldstein, LineSearch, Wolfe
from jqn.results.history import History, Iterate
from jqn.results.result import Result
from jqn.results.status import Status

__version__ = "0.1.0"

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
    "Status",
    "SteepestDescent",
    "SumOfSquares",
    "Wolfe",
    "as_optax",
    "classify",
    "compat",
    "minimize",
    "minimize_batch",
    "multistart",
    "plot",
    "updates",
]
