"""Maximise a likelihood of named parameters, for one data set or thousands, with error bars."""

import functools
from collections.abc import Callable
from typing import Any

from jqn.calls.batch import take_spread
from jqn.calls.minimize import with_defaults
from jqn.execution.spread import Spread
from jqn.fitting.likelihoods import fit_likelihood
from jqn.fitting.precision import in_precision_of
from jqn.fitting.profiles import read_level
from jqn.inputs.arguments import labels_of_runs
from jqn.restarts.fits import read_restarts
from jqn.results.estimates import LikelihoodFit


def max_likelihood(
    fun: Callable[..., Any],
    p0: dict[str, Any],
    args: Any = (),
    *,
    bounds: dict[str, Any] | None = None,
    fixed: dict[str, Any] | None = None,
    args_axes: Any = None,
    intervals: float | None = None,
    restarts: int | None = None,
    **options: Any,
) -> LikelihoodFit:
    """Minimise the negative log-likelihood `fun(params, *args)`, and give the errors.

    It works under `jit` and `vmap`. The fit has `params`, `errors`, `cov`, `success` and `aic`, and
    prints as a table. Outside those it works in float64, unless `p0` is narrower, or with JAX's
    flag off, `args` are.

    Args:
        fun: gets a dict like `p0`, and returns a real scalar.
        p0: the start, as a dict of numbers or arrays. All data sets of a batch share it.
        args: further arguments of `fun`.
        bounds: a dict with `(lower, upper)` for some of the names. None leaves a side open.
        fixed: a dict of the parameters to hold, with their values.
        args_axes: `vmap`'s `in_axes` for `args`, which makes a batch of data sets.
        intervals: the level of the profile intervals to find, such as 0.95.
        restarts: fit each data set from this many starts, `p0` among them, and keep the best. They
            fill the bounds, or spread about `p0` over signs and powers of ten.
        **options: those of `minimize`, or with `args_axes` of `minimize_batch`.

    Examples:
        >>> def loss(p, times):
        ...     return jnp.sum(jnp.log(p["life"]) + times / p["life"])
        >>> times = jnp.array([0.5, 1.0, 2.0, 4.5])
        >>> print(jqn.max_likelihood(loss, {"life": 1.0}, times, bounds={"life": (0, None)}))
        Converged: the measured curvature leaves nothing to gain.
        parameter  value  error
        life           2      1
        aic 15.545
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(params, *args), not {fun!r}.")
    for name in ("constraints", "l1", "value_and_grad"):
        if options.get(name) is not None and options[name] is not False:
            raise TypeError(f"max_likelihood takes no {name}. Use jqn.minimize for that.")
    spread = take_spread(options)
    if args_axes is None:
        spread = Spread()
    count = read_restarts(restarts)
    data, level = (args, args_axes), read_level(intervals)
    work = functools.partial(
        fit_likelihood, fun, p0, data, (bounds, fixed), level, with_defaults(options), spread, count
    )
    return in_precision_of(p0, args, (), work)._labelled(labels_of_runs(args, args_axes))
