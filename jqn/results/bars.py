"""Progress bars, on standard error."""

import sys
from typing import Any

BAR_WIDTH = 24


def draw_run(nit: Any, maxiter: Any, value: Any) -> None:
    _draw(nit / maxiter, f"iteration {nit} of at most {maxiter}, f = {value:.8g}", False)


def draw_end_of_run(nit: Any, value: Any) -> None:
    _draw(1, f"ended after {nit} iterations, f = {value:.8g}", True)


def draw_batch(done: Any, total: int, unit: str = "starts") -> None:
    _draw(done / total, f"{done}/{total} {unit}", done == total)


def draw_hops(done: Any, total: Any, lowest: Any, is_last: Any) -> None:
    _draw(done / max(total, 1), f"{done}/{total} hops, lowest f = {lowest:.8g}", is_last)


def _draw(fraction: Any, text: str, last: Any) -> None:
    bar = ("#" * int(BAR_WIDTH * float(fraction))).ljust(BAR_WIDTH, ".")
    print(f"\r[{bar}] {text:<52}", end="\n" if last else "", file=sys.stderr, flush=True)
