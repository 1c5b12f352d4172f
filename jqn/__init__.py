"""Quasi-Newton optimizers in pure-functional JAX.

The names here, and those in `jqn.updates`, `jqn.compat` and `jqn.plot`, are the public API.
"""

from jqn import compat, plot, updates
from jqn._batch import minimize_batch
from jqn._bounds import Bounds
from jqn._classify import Classification, classify
from jqn._minimize import minimize
from jqn._multistart import MultistartResult, multistart
from jqn._optax import as_optax
from jqn._watching import Iterate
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
from jqn.solver.history import History
from jqn.solver.result import Result
from jqn.solver.status import Status

__version__ = "0.1.0"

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
