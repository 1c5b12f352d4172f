"""Pictures of runs. Each function takes an Axes, or makes one, and returns it.

They need matplotlib, which the `plot` extra installs and only a call here imports.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn.inputs.arguments import read_args
from jqn.inputs.unknowns import read_pytree
from jqn.results.fit import Fit
from jqn.results.history import History
from jqn.results.multistart import MultistartResult, take_runs
from jqn.results.result import Result
from jqn.results.text import as_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["basins", "convergence", "fit", "minima", "paths"]

Runs = Result | Sequence[Result] | Mapping[str, Result]


def paths(
    fun: Callable[..., Any],
    runs: Runs,
    args: Any = (),
    *,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The iterates of runs in two unknowns, over the contours of `fun`.

    `runs` is a result with a history, a batch or list of them, or a dict from labels to them.

    Examples:
        >>> def bowl(p):
        ...     return p[0] ** 2 + 9 * p[1] ** 2
        >>> ax = jqn.plot.paths(bowl, {"BFGS": jqn.minimize(bowl, [3, 1], history=20)})
    """
    histories = _histories(runs)
    tracks = [_in_the_plane(history.x) for _, history in histories]
    ax = _axes(ax)
    low, high = np.vstack(tracks).min(axis=0), np.vstack(tracks).max(axis=0)
    margin = 0.15 * np.where(high > low, high - low, 1)
    (left, right), (bottom, top) = (
        given or (low[k] - margin[k], high[k] + margin[k]) for k, given in enumerate((xlim, ylim))
    )
    xs, ys = np.meshgrid(np.linspace(left, right, 200), np.linspace(bottom, top, 200))
    layout, _ = read_pytree(histories[0][1].x, "history.x", batched=True)
    grid = np.column_stack([xs.ravel(), ys.ravel()]).astype(layout.dtype)
    heights = np.asarray(jax.vmap(lambda p: fun(layout.unravel(p), *read_args(args)))(grid))
    # Levels by area, and denser low down, show the floor of a valley as well as its walls.
    levels = np.unique(np.quantile(heights[np.isfinite(heights)], np.linspace(0.04, 0.98, 16) ** 2))
    ax.contour(
        xs, ys, heights.reshape(xs.shape), levels, colors="0.75", linewidths=0.7, linestyles="solid"
    )
    for (label, _), track in zip(histories, tracks, strict=True):
        (line,) = ax.plot(*track.T, marker="o", markersize=3, linewidth=1.2, label=label)
        ax.scatter(track[0, 0], track[0, 1], marker="s", color=line.get_color(), zorder=3)
        ax.scatter(
            track[-1, 0],
            track[-1, 1],
            marker="*",
            s=130,
            color=line.get_color(),
            edgecolors="k",
            zorder=4,
        )
    ax.set(xlim=(left, right), ylim=(bottom, top), xlabel="$x_0$", ylabel="$x_1$")
    return _with_legend(ax)


def convergence(runs: Runs, *, minimum: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """The gradient norm of runs against the iteration; or `f − minimum`, if that is given.

    Examples:
        >>> runs = {m: jqn.minimize(jnp.cosh, 3.0, method=m, history=30) for m in ("sr1", "dfp")}
        >>> ax = jqn.plot.convergence(runs)
    """
    histories, ax = _histories(runs), _axes(ax)
    for label, history in histories:
        ax.plot(history.grad_norm if minimum is None else history.fun - minimum, ".-", label=label)
    ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="iteration", ylabel="‖g‖" if minimum is None else "f − minimum")
    ax.locator_params(axis="x", integer=True)
    return _with_legend(ax)


def basins(found: MultistartResult, *, ax: "Axes | None" = None) -> "Axes":
    """The starts of a `multistart` in two unknowns, coloured by the minimum that they reached.

    A star marks the best minimum, and a dot each other. Failed starts are grey. Past ten minima,
    the colours repeat.

    Examples:
        >>> def dimples(p):
        ...     return jnp.sum((p**2 - 1) ** 2)
        >>> box = [(-2, 2), (-2, 2)]
        >>> ax = jqn.plot.basins(jqn.multistart(dimples, 400, key=jax.random.key(0), bounds=box))
    """
    starts, ends, ax = _in_the_plane(found.starts), _in_the_plane(found.minima.x), _axes(ax)
    colours = np.array([*(f"C{k % 10}" for k in range(len(ends))), "0.8"])
    size = float(np.clip(8e4 / len(starts), 1, 30))
    ax.scatter(starts[:, 0], starts[:, 1], c=colours[found.labels], s=size, alpha=0.6, linewidths=0)
    size = float(np.clip(1200 / max(len(ends), 1), 6, 60))
    ax.scatter(ends[:, 0], ends[:, 1], c=colours[:-1], s=size, edgecolors="k", linewidths=0.6)
    ax.scatter(ends[:1, 0], ends[:1, 1], c="gold", marker="*", s=300, edgecolors="k", label="best")
    ax.set(xlabel="$x_0$", ylabel="$x_1$")
    return _with_legend(ax)


def minima(found: MultistartResult, *, ax: "Axes | None" = None) -> "Axes":
    """The value of each minimum that a `multistart` found, and how many starts reached it.

    Many minima that were reached only once mean that the search is incomplete.

    Examples:
        >>> def wave(x):
        ...     return jnp.sum(jnp.sin(3 * x) + x**2 / 10)
        >>> ax = jqn.plot.minima(jqn.multistart(wave, 200, key=0, bounds=[(-4, 4)] * 3))
    """
    values, counts, ax = np.asarray(found.minima.fun), found.counts, _axes(ax)
    if not counts.size:
        raise ValueError("No run converged, so there is no minimum to plot. See found.message.")
    ax.vlines(values, 0, counts, linewidth=0.6, color="0.7")
    ax.plot(values, counts, "o", markersize=3.5)
    ax.plot(
        values[0], counts[0], "*", color="gold", markersize=16, markeredgecolor="k", label="best"
    )
    ax.set_yscale("symlog" if counts.max() > 30 else "linear")
    ax.set(xlabel="f at the minimum", ylabel="starts that reached it", ylim=(0, None))
    ax.set_title(f"{len(counts)} minima; the chance of a new one is {found.unseen:.2g}")
    return _with_legend(ax)


def fit(
    fit: Fit, model: Callable[..., Any], xdata: Any, ydata: Any, *, ax: "Axes | None" = None
) -> "Axes":
    """The data, the fitted curve and its 95% confidence band, above the residuals.

    The residuals take the lowest quarter of the room of `ax`.

    Examples:
        >>> def line(t, level, slope):
        ...     return level + slope * t
        >>> t, y = [0, 1, 2, 3], [1.0, 3.5, 4.5, 7.0]
        >>> ax = jqn.plot.fit(jqn.curve_fit(line, t, y), line, t, y)
    """
    from scipy.special import stdtrit  # Here, since it is slow to import.

    x, y = (np.ma.filled(np.ma.asarray(v) * 1.0, np.nan) for v in (xdata, ydata))
    if fit.x.ndim != 1:
        raise ValueError("fit is a batch. Pick one: jax.tree.map(lambda rows: rows[k], fit).")
    if x.ndim != 1 or y.shape != x.shape or np.iscomplexobj(y):
        raise ValueError(
            f"This plot needs one predictor and one real data set, but xdata has shape {x.shape} "
            f"and ydata {y.shape}. Plot fit.residuals yourself."
        )
    grid = np.linspace(np.nanmin(x), np.nanmax(x), 400)

    def curve(params: dict[str, jax.Array]) -> jax.Array:
        return jnp.broadcast_to(model(jnp.asarray(grid, fit.x.dtype), *params.values()), grid.shape)

    heights, errors = map(np.asarray, fit.propagate(curve))
    residuals = np.asarray(fit.residuals)
    ax = _axes(ax)
    below = _panel_below(ax)
    ax.plot(x, y, "o", markersize=3.5, color="0.35", label="data")
    (line,) = ax.plot(grid, heights, label="fit")
    if np.isfinite(fit.cov).all():
        half = stdtrit(max(int(fit.dof), 1), 0.975) * errors
        band: Any = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0, "label": "95% band"}
        ax.fill_between(grid, heights - half, heights + half, **band)
    below.axhline(0, color=line.get_color(), linewidth=1)
    below.plot(x, residuals, "o", markersize=3.5, color="0.35")
    ax.set(ylabel="y")
    below.set(xlabel="x", ylabel="residual")
    return _with_legend(ax)


def _panel_below(ax: "Axes") -> "Axes":
    """New Axes in the lowest quarter of the room of `ax`, with the same x."""
    room = ax.get_subplotspec()
    ax.tick_params(labelbottom=False)
    if room is None:
        return ax.inset_axes((0, -0.35, 1, 0.3), sharex=ax)
    halves = room.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
    ax.set_subplotspec(halves[0])
    return ax.figure.add_subplot(halves[1], sharex=ax)


def _histories(runs: Runs) -> list[tuple[str | None, History]]:
    """The filled rows of each run's history, on the host, with its label."""
    labelled = (
        runs.items()
        if isinstance(runs, Mapping)
        else [(None, run) for run in ([runs] if isinstance(runs, Result) else runs)]
    )
    found = []
    for label, run in labelled:
        if run.history is None:
            raise ValueError("A run has no history to plot. Solve with history=100, for example.")
        for k, lane in enumerate(np.ndindex(run.fun.shape)):
            rows = (*lane, slice(int(run.nit[lane]) + 1))
            history = take_runs(jax.device_get(run.history), rows)
            found.append((None if k else label, history))
    if not found:
        raise ValueError("runs is empty. Pass at least one result with a history.")
    return found


def _in_the_plane(points: Any) -> np.ndarray:
    rows = as_rows(points)
    if rows.shape[1] != 2:
        raise ValueError(f"This plot needs 2 unknowns, not {rows.shape[1]}. Try plot.convergence.")
    return rows


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jqn.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _with_legend(ax: "Axes") -> "Axes":
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax
