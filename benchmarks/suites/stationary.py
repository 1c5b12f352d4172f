"""Is a success true at saddles, corners, ridges, tails and valleys, by every route?"""

from collections.abc import Iterator

import numpy as np
from tqdm import tqdm

from benchmarks.problems import stationary
from benchmarks.report import Run, Table
from jqn.results.status import is_success


def measure(run: Run) -> Iterator[Table]:
    run.require_one_device()
    cases = [(make, n) for make, sizes in stationary.FAMILIES.items() for n in sizes]
    columns = ["Family", "Unknowns", "Problems", "Right outcome", "False successes", "No restart"]
    for route in stationary.ROUTES[:1] if run.quick else stationary.ROUTES:
        rows = []
        for make, n in tqdm(cases[:1] if run.quick else cases, desc=route):
            if n > 10 and route in ("an idle constraint", "newton"):
                continue
            count = 500 if n <= 64 else 60 if n <= 100 else 8
            found = stationary.outcome(make, n, route, count, run.dtype)
            no_restart = found.right & ~found.restarts & is_success(found.status)
            counts = (int(np.sum(v)) for v in (found.false, no_restart))
            rows.append([make.__name__, n, count, f"{found.right.mean():.1%}", *counts])
        yield Table(f"Hard stationary points: {route}", columns, rows)
