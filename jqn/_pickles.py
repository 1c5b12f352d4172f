"""The module names that pickles from earlier releases hold, and where their contents live now."""

import importlib
import sys

MOVED = {
    "jqn._batch": "jqn.calls.batch",
    "jqn._bounds": "jqn.inputs.bounds",
    "jqn._classify": "jqn.calls.classify",
    "jqn._minimize": "jqn.calls.minimize",
    "jqn._multistart": "jqn.calls.multistart",
    "jqn._optax": "jqn.calls.optax",
    "jqn._watching": "jqn.results.history",
    "jqn.inputs.squares": "jqn.objective.squares",
    "jqn.solver.history": "jqn.results.history",
    "jqn.solver.result": "jqn.results.result",
    "jqn.solver.status": "jqn.results.status",
    "jqn.solver.stopping": "jqn.results.state",
}


def admit_old_names() -> None:
    """Let `pickle` import each old name. It imports `jqn` first, which calls this."""
    sys.modules.update({old: importlib.import_module(new) for old, new in MOVED.items()})
