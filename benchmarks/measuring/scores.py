"""From the evaluations that each solver needed on each problem, to tables."""

from collections.abc import Mapping, Sequence

from benchmarks.report import Table, geometric_mean
from benchmarks.solvers.oracle import SCIPY

# For each problem, each solver's evaluations; None where it did not solve the problem.
Costs = Mapping[str, Mapping[str, int | None]]
MOVED_SEEDS = (1, 2, 3)


def summary(title: str, costs: Costs) -> Table:
    """How many each solver solved, and its cost against SciPy's on those that both solved."""
    rows = []
    for solver in next(iter(costs.values())):
        pairs = [(row[solver], row[SCIPY]) for row in costs.values()]
        ratio = geometric_mean(own / scipy for own, scipy in pairs if own and scipy)
        rows.append([solver, sum(own is not None for own, _ in pairs), ratio])
    return Table(title, ["Solver", f"Solved, of {len(costs)}", "Evaluations against SciPy"], rows)


def tables(name: str, costs: Costs, from_moved_starts: Costs | None = None) -> list[Table]:
    solvers: Sequence[str] = list(next(iter(costs.values())))
    rows = [[problem, *row.values()] for problem, row in costs.items()]
    found = [
        summary(name, costs),
        Table(f"{name}: evaluations", ["Problem", *solvers], rows, "profile"),
    ]
    if from_moved_starts:
        found.append(summary(f"{name}, from starts moved by up to 3%", from_moved_starts))
    return found
