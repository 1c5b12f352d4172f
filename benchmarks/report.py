"""The settings of a benchmark run, and its results as JSON, Markdown and plots."""

import dataclasses
import datetime
import importlib.metadata
import json
import os
import platform
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import jqn

# Raise it when a field changes meaning, and teach `load` the old one.
FORMAT_VERSION = 1
PACKAGES = ("jax", "jaxlib", "llvmlite", "optax", "optimistix", "scipy", "sif2jax")


class Unavailable(Exception):
    """A suite cannot run here. The message says what to do."""


@dataclasses.dataclass(frozen=True)
class Run:
    devices: list[Any]
    dtype: str
    quick: bool
    data: Path
    targets: Path

    def require_one_device(self) -> None:
        if len(self.devices) > 1:
            raise Unavailable("this suite runs on one device. Leave out --devices.")


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of numbers or text under a header. The first column names each row."""

    title: str
    columns: list[str]
    rows: list[list[Any]]
    plot: str | None = None  # "bars", or "profile" for costs where None means unsolved

    def markdown(self) -> str:
        rows = [self.columns, ["---"] * len(self.columns), *(map(_cell, row) for row in self.rows)]
        return f"### {self.title}\n\n" + "\n".join(f"| {' | '.join(row)} |" for row in rows)


def geometric_mean(values: Iterable[float]) -> float | None:
    logs = np.log(list(values))
    return float(np.exp(logs.mean())) if logs.size else None


def with_means(rows: list[list[Any]]) -> list[list[Any]]:
    """`rows`, and below them the geometric mean of each column of numbers."""
    columns = list(zip(*rows, strict=True))[1:]
    means = ["" if isinstance(column[0], str) else geometric_mean(column) for column in columns]
    return [*rows, ["Geometric mean", *means]]


def save(suite: str, run: Run, tables: list[Table], folder: Path) -> str:
    """Write all files of one suite, and return the text to show."""
    folder.mkdir(parents=True, exist_ok=True)
    device = run.devices[0]
    stem = f"{suite}-{device.platform}{len(run.devices)}-{run.dtype}" + "-quick" * run.quick
    hardware = {
        "platform": device.platform,
        "device": device.device_kind,
        "devices": len(run.devices),
        "processor": _processor(),
        "cores": os.cpu_count(),
    }
    record = {
        "version": FORMAT_VERSION,
        "suite": suite,
        "date": datetime.date.today().isoformat(),
        "dtype": run.dtype,
        "quick": run.quick,
        "hardware": hardware,
        "versions": {"python": platform.python_version(), "jqn": jqn.__version__, **_versions()},
        "tables": [dataclasses.asdict(table) for table in tables],
    }
    (folder / f"{stem}.json").write_text(json.dumps(record, indent=1, default=lambda v: v.item()))
    heading = f"## {suite}: {run.dtype} on {', '.join(f'{k} {v}' for k, v in hardware.items())}"
    text = "\n\n".join([heading, *(table.markdown() for table in tables)])
    (folder / f"{stem}.md").write_text(text + "\n", encoding="utf-8")
    for table in tables:
        if table.plot:
            _draw(table, folder / f"{stem}-{table.plot}.png")
    shown = [table.markdown() for table in tables if table.plot != "profile"]
    return "\n\n".join([heading, *shown, f"Saved as {folder / stem}.json and .md\n"])


def load(path: Path) -> dict[str, Any]:
    """A saved result, with its tables as `Table`s."""
    record = json.loads(path.read_text())
    if record.get("version") != FORMAT_VERSION:
        raise ValueError(f"{path} has format version {record.get('version')}. Upgrade jqn.")
    return {**record, "tables": [Table(**table) for table in record["tables"]]}


def _cell(value: Any) -> str:
    if value is None:
        return "–"
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1000 <= abs(float(value)) < 1e7 else f"{value:.3g}"
    return str(value)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def _versions() -> dict[str, str]:
    installed = {d.name: d.version for d in importlib.metadata.distributions()}
    return {name: installed[name] for name in PACKAGES if name in installed}


def _draw(table: Table, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    ax, names = figure.subplots(), table.columns[1:]
    values = np.array([row[1:] for row in table.rows], dtype=float)
    if table.plot == "profile":
        costs = np.where(np.isnan(values), np.inf, values)
        ratios = costs / np.minimum(costs.min(axis=1, keepdims=True), np.finfo(float).max)
        factors = np.geomspace(1, 64, 300)
        for k, name in enumerate(names):
            shares = (ratios[:, k, None] <= factors).mean(axis=0)
            ax.plot(factors, shares, "-" if name.startswith("jqn") else "--", label=name)
        ax.set_xscale("log", base=2)
        ax.set(xlabel="evaluations, as a multiple of the fewest", ylabel="share of problems solved")
    else:
        places, width = np.arange(len(values)), 0.8 / len(names)
        for k, name in enumerate(names):
            ax.bar(places + (k + 0.5) * width - 0.4, values[:, k], width, label=name, log=True)
        ax.set_xticks(places, [str(row[0]) for row in table.rows], rotation=25, ha="right")
    ax.set_title(table.title)
    figure.legend(loc="outside right center", fontsize="small")
    figure.savefig(path, dpi=100)
