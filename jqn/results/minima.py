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
# Rounding blurs a flat minimum by at most this many times the radius of an unmeasured one. Along a
# ridge, H has no limit.
WIDEST = 20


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
    eps, is_single = np.finfo(results.fun.dtype).eps, results.fun.dtype != np.float64
    values, grad = np.asarray(results.fun, float)[runs, None], _as_reals(results.jac)[runs]
    sizes, spread = np.maximum(np.median(np.abs(x), axis=0), 1), np.ptp(starts, axis=0)
    # Narrow starts show a small scale, unless the runs went far beyond them.
    spread = np.maximum(spread, np.max(np.abs(x - starts), axis=0))
    sizes = np.where(spread > 0, np.minimum(sizes, spread), sizes)
    radii = np.broadcast_to((2.5e-3 if is_single else 5e-4) * sizes, x.shape)
    noise = max(32 * eps, 1e-11) * np.abs(values)
    # With fixed entries H has fewer rows, and with complex ones another order.
    has_H = results.hess_inv is not None and results.hess_inv.shape[-1] == x.shape[1]
    if has_H and not _is_complex(results.x):
        # A run that met a tolerance has had no check, and its H is only a guess.
        checked = np.isin(
            np.asarray(results.status)[runs], [Status.CONVERGED, Status.ROUNDING_FLOOR]
        )
        with np.errstate(all="ignore"):
            H = np.asarray(results.hess_inv)[runs]
            variances = np.diagonal(H, axis1=1, axis2=2).astype(float)
            # What rounding x adds to f, and through residuals to its error.
            floor = np.nansum((eps * x) ** 2 / variances, axis=1, keepdims=True)
            noise += MARGIN * (floor + np.sqrt(floor * np.abs(values)))
            newton = np.abs(np.einsum("kij,kj->ki", H, grad.astype(H.dtype)))
            blur = np.sqrt(noise * variances) + eps ** (2 / 3) * np.maximum(np.abs(x), sizes / 100)
            found = np.fmin(MARGIN * newton, radii) + np.minimum(blur, WIDEST * radii)
        radii = np.where(checked[:, None] & np.isfinite(found), found, radii)
    # Within one convex basin, f can fall by at most its slope times the distance.
    left = np.sum(np.abs(grad) * radii, axis=1, keepdims=True)
    if by == "fun":
        most = (5e-6 if is_single else 5e-9) * max(1, np.median(np.abs(values)))
        return values, np.minimum(noise + left, most)
    # Here f only tells apart what x cannot, so its radius is generous.
    generous = left + eps**0.5 * (np.abs(values) + np.ptp(values))
    return np.hstack([x, values]), np.hstack([radii, generous + noise])


def _is_complex(tree: PyTree) -> bool:
    return any(map(np.iscomplexobj, jax.tree.leaves(tree)))


def _as_reals(tree: PyTree) -> np.ndarray:
    rows = as_rows(tree)
    return np.hstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows
