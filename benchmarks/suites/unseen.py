"""The applications suite, on problems that jqn was not tuned on."""

from benchmarks.problems.unseen import MAKERS
from benchmarks.report import Run, Table
from benchmarks.suites.applications import measure_each


def measure(run: Run) -> list[Table]:
    return measure_each(MAKERS, run)
