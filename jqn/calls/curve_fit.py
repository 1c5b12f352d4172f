"""Fit a model to one data set or to thousands, with error bars."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jqn.calls.batch import take_spread
from jqn.calls.minimize import with_defaults
from jqn.common.settings import is_traced
from jqn.execution.spread import Spread
from jqn.fitting.arrays import device_of
from jqn.fitting.counts import require_counts
from jqn.fitting.data import Data
from jqn.fitting.options import read_batch_axes, read_fit_options
from jqn.fitting.precision import in_precision_of
from jqn.fitting.problem import Likelihood, fit_curve, read_curve
from jqn.fitting.profiles import read_level
from jqn.fitting.residuals import weighted_residuals
from jqn.fitting.shared import read_shared
from jqn.inputs.tables import labels_of
from jqn.restarts.fits import read_restarts
from jqn.results.fit import Fit

Call = TypeVar("Call", bound=Callable[..., Any])


def _takes_f_for_model(call: Call) -> Call:
    """SciPy's name for the first argument is `f`."""

    @functools.wraps(call)
    def renamed(*args: Any, **keywords: Any) -> Any:
        first = (keywords.pop("f"),) if "f" in keywords and not args else ()
        return call(*first, *args, **keywords)

    return cast(Call, renamed)


@_takes_f_for_model
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: Any = "lm",
    jac: Any = None,
    *,
    fixed: dict[str, Any] | None = None,
    likelihood: str = "normal",
    nan_policy: str | None = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
    batched: bool | int = False,
    x_batched: bool = False,
    shared: Any = None,
    intervals: float | None = None,
    restarts: int | None = None,
    full_output: bool = False,
    **options: Any,
) -> Fit:
    """Fit `model(xdata, *params)` to `ydata`, as SciPy's `curve_fit` does.

    It works under `jit`, `vmap` and `grad`. The fit has `params`, `errors`, `cov`, `residuals`,
    `success` and measures of its goodness. It also unpacks as `popt, pcov`, which raises
    RuntimeError if a lone fit failed. Outside those transformations it works in float64, unless
    `ydata` or `p0` is a narrower array.

    Args:
        model: written with `jax.numpy`.
        xdata: the predictor, or a row for each of several.
        ydata: the data. A point that is masked here, in `xdata` or in `sigma` is omitted.
        p0: the start: a number for each parameter, or a dict by name. By default it is 1, or a
            point inside `bounds`.
        sigma: the error of `ydata`: a number, a standard deviation for each point, or a
            covariance matrix. An infinite deviation gives its point no weight.
        absolute_sigma: take `sigma` as it is. By default it is scaled to match the residuals.
        check_finite: if False, NaN or infinity in the data fails the fit, and raises nothing.
        bounds: `(lower, upper)`, each a number or one for each parameter; or a dict with a
            `(lower, upper)` for each name.
        method: any of jqn's. SciPy's "trf" and "dogbox" mean "lm", which takes bounds here.
        jac: has no effect, since jqn differentiates the model.
        fixed: a dict of the parameters to hold, with their values.
        likelihood: "normal" for least squares, or "poisson" for counts.
        nan_policy: "omit" skips points with a NaN, and "raise" refuses them. By default a lone
            data set is refused, and in a batch its row fails.
        loss: as for `jqn.SumOfSquares`.
        f_scale: as for `jqn.SumOfSquares`.
        batched: the number of leading axes of `ydata` that run over data sets; True is 1. Starts,
            bounds, fixed values and `sigma` may have those axes too.
        x_batched: whether `xdata` has them too. With one batch axis, `xdata`, `ydata` and `sigma`
            may then be lists of rows of unequal length.
        shared: with `batched`, the names of the parameters that all data sets have in common. The
            batch is then one fit.
        intervals: the level of the profile intervals to find, such as 0.95.
        restarts: fit each data set from this many starts, `p0` among them, and keep the best. They
            fill the bounds, or spread about `p0` over signs and powers of ten.
        full_output: return SciPy's `popt, pcov, infodict, mesg, ier` for a lone fit.
        **options: those of `minimize`, or with `batched` of `minimize_batch`. Here `ftol`, `xtol`
            and LM's `gtol` are relative, as in SciPy's `curve_fit`.

    Examples:
        >>> def line(t, level, slope):
        ...     return level + slope * t
        >>> print(jqn.curve_fit(line, [0, 1, 2, 3], [1.0, 3.5, 4.5, 7.0], fixed={"level": 1}))
        Converged: the measured curvature leaves nothing to gain.
        parameter    value  error
        level            1      0  fixed
        slope      1.96429  0.107
        dof 3, chisqr 0.48214, redchi 0.16071, aic -6.4632, bic -7.0769, rsquared 0.97394
    """
    options = read_fit_options(method, options)
    spread = take_spread(options)
    axes = read_batch_axes(batched, x_batched, likelihood)
    if full_output and axes:
        raise TypeError("full_output is for a lone fit. Read fit.residuals and fit.result.")
    if spread.mesh is not None and device_of(xdata, ydata) is not None:
        xdata, ydata = jax.device_get((xdata, ydata))

    def work() -> Any:
        curve = read_curve(
            model,
            (xdata, ydata, sigma),
            p0,
            bounds,
            fixed,
            axes,
            x_batched=bool(x_batched),
            nan_policy=nan_policy,
            check_finite=check_finite is None or bool(check_finite) or nan_policy == "raise",
        )
        if likelihood == "poisson":
            require_counts(curve.data, loss, bool(axes))
        noise = Likelihood(likelihood, loss, f_scale, absolute_sigma)
        extras = read_level(intervals), read_shared(shared, curve.parameters.names, bool(axes))
        # Data that were checked or masked on the host go back to where they came from.
        with jax.default_device(device_of(xdata, ydata) or jax.default_device.value):
            fit = fit_curve(
                curve,
                noise,
                with_defaults(options),
                spread if axes else Spread(),
                *extras,
                read_restarts(restarts),
            )
        return _as_scipy_returns(fit, curve.data) if full_output else fit

    fit = in_precision_of(p0, ydata, xdata, work)
    return fit._labelled(labels_of(ydata, range(axes))) if axes else fit


def _as_scipy_returns(fit: Fit, data: Data) -> Any:
    weighted = -weighted_residuals(fit.residuals, data)
    if is_traced(weighted, data.omitted):
        raise TypeError(
            "full_output holds text, so use it outside jit. Inside, keep the fit whole."
        )
    kept = np.ravel(weighted) if data.omitted is None else np.asarray(weighted)[~data.omitted]
    return *fit, {"nfev": int(fit.result.nfev), "fvec": kept}, fit.result.message, 1
