"""SciPy's further arguments of `curve_fit`, as jqn's."""

from typing import Any

import numpy as np

from jqn.common.settings import require_count

# They steer finite differences, scaling or linear algebra, which autodiff and LM make needless.
_NEEDLESS = (
    *("Dfun", "col_deriv", "diag", "diff_step", "epsfcn", "factor"),
    *("jac_sparsity", "tr_options", "tr_solver", "x_scale"),
)


def read_fit_options(method: Any, options: dict[str, Any]) -> dict[str, Any]:
    if taken := sorted(
        {"args", "args_axes", "has_aux", "value_and_grad", "constraints", "l1"} & set(options)
    ):
        raise TypeError(f"curve_fit takes no {taken[0]}. Use jqn.minimize with a jqn.SumOfSquares.")
    options = {name: value for name, value in options.items() if name not in _NEEDLESS}
    if options.pop("verbose", 0):
        options.setdefault("progress", True)
    if callable(options.get("workers")):  # SciPy's map for finite differences
        del options["workers"]
    limit = options.pop("max_nfev", options.get("maxfev"))
    options["maxfev"] = None if isinstance(limit, int) and limit == 0 else limit
    return {**options, "method": "lm" if method in (None, "trf", "dogbox") else method}


def read_batch_axes(batched: Any, x_batched: bool, likelihood: Any) -> int:
    """The number of batch axes. It also checks `x_batched` and `likelihood`."""
    if likelihood not in ("normal", "poisson"):
        raise ValueError(f'Unknown likelihood {likelihood!r}. Choose "normal" or "poisson".')
    axes = int(bool(batched)) if isinstance(batched, bool | np.bool_ | None) else batched
    axes = require_count("batched", axes, 0, "the number of batch axes of ydata")
    if x_batched and not axes:
        raise ValueError("x_batched=True needs a batch. Pass batched=True too.")
    return axes
