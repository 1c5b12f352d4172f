"""One run from one start."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jqn.common.numerics import PyTree
from jqn.execution.run import solve
from jqn.inputs.mistakes import refuse_unknown_options
from jqn.inputs.unknowns import read_unknowns
from jqn.methods import Method
from jqn.objective.problem import read_problem
from jqn.results.history import Iterate
from jqn.results.result import Result
from jqn.searches import LineSearch


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: str | Method = "bfgs",
    line_search: str | LineSearch | None = None,
    bounds: Any = None,
    constraints: Any = None,
    l1: Any = None,
    fixed: Any = None,
    max_step: Any = None,
    gtol: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    verify: bool = True,
    maxiter: ArrayLike | None = None,
    maxfev: ArrayLike | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    hess_inv0: Any = None,
    history: int = 0,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    diff: str = "implicit",
    autodiff: str = "reverse",
    keep_state: bool = False,
    state: Any = None,
    **unknown: Any,
) -> Result:
    """Find a local minimum of `fun`, starting from `x0`.

    It works under `jit`, `vmap` and `grad`. A wrong call raises at trace time; a numerical
    failure is a `status`. With no tolerance given, it succeeds only once it has measured the
    curvature and found nothing left to gain.

    Args:
        fun: `fun(x, *args)`, a pure function that returns a real scalar, or a `SumOfSquares`.
        x0: the start: a number, a list of numbers, an array or a pytree; real or complex.
        args: further arguments of `fun`. Anything but a tuple is one argument.
        method: "sr1", "dfp", "bfgs", "huang", "ssbfgs", "ssbroyden", "lbfgs", "lm", "newton" or
            "steepest", in any case, or an object such as `jqn.Huang(phi=1.0, theta=0.5)`.
        line_search: "wolfe", "exact", "armijo", "goldstein", or an object such as
            `jqn.Wolfe(c2=0.1)`. By default, the one that suits the method.
        bounds: a `jqn.Bounds`, a `scipy.optimize.Bounds`, or a (low, high) pair per unknown.
        constraints: a `jqn.Constraint`, one of SciPy's three forms, or a list of them. They are
            solved by sequential quadratic programming, which `method="SLSQP"` also names.
        l1: minimise `fun + Σ l1·|x|`, with exact zeros. It is a number, or has the form of one
            side of `jqn.Bounds`.
        fixed: booleans in a tree like `x0`, or a prefix of it. True holds an entry at its start.
        max_step: the furthest that any evaluation may lie from the last iterate, in each unknown.
            It is a number, or has the form of one side of `jqn.Bounds`.
        gtol: stop once no entry of the (projected) gradient exceeds this.
        xtol: stop once a step has `max|s| ≤ xtol·max(1, max|x|)`.
        ftol: stop once a step has `|Δf| ≤ ftol·max(1, |f|)`.
        verify: if False, the curvature check is left out, which halves the time to compile. A
            run then succeeds only by a given tolerance, and fails if it stalls first.
        maxiter: the most accepted steps; by default `5000 + 200·min(n, 100)`.
        maxfev: the most evaluations; by default no limit beyond that of `maxiter`.
        has_aux: `fun` returns `(value, aux)`.
        value_and_grad: `fun` returns what `jax.value_and_grad` would.
        hess_inv0: the first inverse Hessian: a scalar, a matrix, or a diagonal, which may be a tree
            like `x0`. It is never rescaled and every search starts from α = 1, as in the textbooks.
            For L-BFGS it may be a preconditioner: a function from such a tree to another.
        history: keep this many iterates, the start first. Later ones are dropped.
        callback: called on the host with a `jqn.Iterate` after each accepted step. It stops
            the run by returning True or raising StopIteration.
        progress: draw a progress bar on standard error.
        diff: "implicit" differentiates the solution; "unroll" the iterations themselves.
        autodiff: "reverse", or "forward" for a `fun` that holds a `lax.while_loop`.
        keep_state: return `result.state`, from which a later call can go on.
        state: begin with what an earlier run of this method has learnt. The counts, limits and
            history start from zero, and `x0` and `args` may have changed.
        **unknown: refused; for SciPy's `jac`, `tol` and `options`, with their counterparts.

    Examples:
        >>> def rosenbrock(p, a):
        ...     return (a - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2
        >>> result = jqn.minimize(rosenbrock, [-1.2, 1.0], args=(2.0,))
        >>> print(result.success, result.x.round(2))
        True [2. 4.]
    """
    given = locals()
    refuse_unknown_options(unknown, DEFAULTS)
    options = {name: given[name] for name in DEFAULTS}
    return solve(*read_problem(fun, *read_unknowns(x0, "x0"), args, options))


# The signature above is the one list of the options.
DEFAULTS: dict[str, Any] = dict(minimize.__kwdefaults__ or {})


def with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """All the options of `minimize`, for a call that passes some of them on."""
    refuse_unknown_options(options, DEFAULTS)
    return DEFAULTS | options
