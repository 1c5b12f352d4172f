"""Line searches: each judges one trial at a time, so none needs a loop of its own."""

from collections.abc import Callable

from jqn.searches.backtracking import Armijo, Goldstein
from jqn.searches.base import LineSearch, Trial
from jqn.searches.zoom import Exact, Wolfe

__all__ = ["SEARCHES", "Armijo", "Exact", "Goldstein", "LineSearch", "Trial", "Wolfe"]

SEARCHES: dict[str, Callable[[], LineSearch]] = {
    "wolfe": Wolfe,
    "exact": Exact,
    "armijo": Armijo,
    "goldstein": Goldstein,
}
