"""Which runs have ended at the same minimum.

Each end is a point with a radius in every coordinate. Two ends whose boxes overlap are one minimum.
"""

from typing import Any

import jax
import numpy as np

from jqn.common.numerics import PyTree
from jqn.results.result import Result
from jqn.results.status import Status
from jqn.results.text import as_rows

# A radius is this many times the distance that Newton's step or the noise of f leaves open. At the
# minimum of x⁴, Newton's step is a third of the way.
MARGIN = 4
# In a flat valley the inverse Hessian is unbounded, so a radius is at most this many usual ones.
WIDEST = 20
# By the dtype of f. The usual radius of an unknown, over its scale, where nothing was measured:
USUAL_RADIUS = {"float64": 5e-4, "float32": 2.5e-3}
# The largest radius of a value, over max(1, |f|). At an active bound, the slope would suggest more.
LARGEST_VALUE_RADIUS = {"float64": 5e-9, "float32": 5e-6}
# The relative error of a computed f: 16 last places, or in float64 enough for terms that cancel.
VALUE_ERROR = {"float64": 1e-11, "float32": 2e-6}


def group(results: Result, starts: PyTree, by: str, tolerance: float | None) -> tuple[Any, Any]:
    """The best run of each minimum, best first; and for each run its minimum, or −1."""
    from scipy.spatial import KDTree  # Here, since it is slow to import.

    values = np.asarray(results.fun, float)
    runs = np.flatnonzero(np.asarray(results.success))
    runs = runs[np.argsort(values[runs], kind="stable")]
    leaders: list[int] = []
    labels = np.full(len(values), -1)
    if not runs.size:
        return np.array(leaders, int), labels
    x, values = _as_reals(results.x)[runs], values[runs, None]
    if tolerance is None:
        places, radii = _measured(results, runs, x, _as_reals(starts)[runs], by)
    else:
        places = values if by == "fun" else x
        radii = np.full(places.shape, tolerance / 2)
    widest = np.maximum(np.max(radii, axis=0), np.finfo(float).tiny ** 0.5)
    tree = KDTree(places / widest, balanced_tree=False)
    for k, run in enumerate(runs):
        if labels[run] < 0:
            near = np.array(tree.query_ball_point(tree.data[k], 2.0, p=np.inf))
            near = runs[
                near[np.all(np.abs(places[near] - places[k]) <= radii[near] + radii[k], axis=1)]
            ]
            labels[near[labels[near] < 0]] = len(leaders)
            leaders.append(int(run))
    return np.array(leaders, int), labels


def _measured(results: Result, runs: np.ndarray, x: np.ndarray, starts: np.ndarray, by: str) -> Any:
    """The coordinates of these `runs`, and their radii."""
    kind = "float64" if results.fun.dtype == np.float64 else "float32"
    values, grad = np.asarray(results.fun, float)[runs, None], _as_reals(results.jac)[runs]
    radii = np.broadcast_to(USUAL_RADIUS[kind] * _scales(x, starts), x.shape)
    noise = VALUE_ERROR[kind] * np.abs(values)
    # With fixed entries H has fewer rows, and with complex ones another order.
    has_H = results.hess_inv is not None and results.hess_inv.shape[-1] == x.shape[1]
    if has_H and not _is_complex(results.x):
        H = np.asarray(results.hess_inv)[runs]
        measured, noise = _from_curvature(H, x, values, grad, radii, noise)
        # A run that met a tolerance has had no check, and its H is only a guess.
        status = np.asarray(results.status)[runs, None]
        was_checked = np.isin(status, [Status.CONVERGED, Status.ROUNDING_FLOOR])
        radii = np.where(was_checked & np.isfinite(measured), measured, radii)
    # Within one convex basin, f can fall by at most its slope times the distance.
    of_value = noise + np.sum(np.abs(grad) * radii, axis=1, keepdims=True)
    if by == "fun":
        largest = LARGEST_VALUE_RADIUS[kind] * max(1, np.median(np.abs(values)))
        return values, np.minimum(of_value, largest)
    # Here f only tells apart what x cannot, so it need agree in just half of its digits.
    of_value += np.finfo(kind).eps ** 0.5 * (np.abs(values) + np.ptp(values))
    return np.hstack([x, values]), np.hstack([radii, of_value])


def _scales(x: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Narrow starts show a small scale, unless the runs went far beyond them."""
    sizes = np.maximum(np.median(np.abs(x), axis=0), 1)
    spread = np.maximum(np.ptp(starts, axis=0), np.max(np.abs(x - starts), axis=0))
    return np.where(spread > 0, np.minimum(sizes, spread), sizes)


@np.errstate(all="ignore")
def _from_curvature(
    H: np.ndarray, x: np.ndarray, values: Any, grad: np.ndarray, usual: np.ndarray, noise: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The radii that the inverse Hessians give; and `noise`, with what rounding x adds to it."""
    eps, variances = np.finfo(H.dtype).eps, np.diagonal(H, axis1=1, axis2=2).astype(float)
    # The model of rounding is that of solver/rounding.py.
    floor = np.nansum((eps * x) ** 2 / np.where(variances > 0, variances, np.nan), axis=1)[:, None]
    noise = noise + MARGIN * (floor + np.sqrt(floor * np.abs(values)))
    newton = np.abs(np.einsum("kij,kj->ki", H, grad.astype(H.dtype)))
    # How far x can move before f shows it. No more than two thirds of its digits are trusted.
    blur = np.sqrt(noise * variances) + eps ** (2 / 3) * (np.abs(x) + WIDEST * usual)
    return np.fmin(MARGIN * newton, usual) + np.minimum(blur, WIDEST * usual), noise


def _is_complex(tree: PyTree) -> bool:
    return any(map(np.iscomplexobj, jax.tree.leaves(tree)))


def _as_reals(tree: PyTree) -> np.ndarray:
    rows = as_rows(tree)
    return np.hstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows
