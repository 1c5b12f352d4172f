"""Is a constrained success true? Random problems with known answers, in random units."""

import jax
import numpy as np

from benchmarks.problems import programs
from benchmarks.report import Run, Table


def measure(run: Run) -> list[Table]:
    run.require_one_device()
    count = 40 if run.quick else 8000
    drawn, x0, kinds, _ = programs.draw_many(np.random.default_rng(7), count, run.dtype)
    runs = jax.jit(jax.vmap(programs.solve))(x0, drawn)
    right, false = programs.verdicts(drawn, kinds, runs)
    rows = [
        [
            kind,
            int(of.sum()),
            f"{right[of].mean():.1%}",
            int(false[of].sum()),
            np.median(runs.nfev[of]),
        ]
        for kind in programs.KINDS
        if (of := kinds == kind).any()
    ]
    columns = ["Kind", "Problems", "Right outcome", "False successes", "Median evaluations"]
    return [Table("Random constrained problems", columns, rows)]
