"""Run benchmark suites, and write their tables as JSON, Markdown and plots."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from benchmarks.report import Run, Unavailable, save

SUITES = (
    "unseen",
    "applications",
    "lone",
    "fits",
    "coverage",
    "agreement",
    "squares",
    "inference",
    "search",
    "speed",
    "startup",
    "launches",
    "scale",
    "gradient",
    "modes",
    "lbfgs",
    "dense",
    "success",
    "stationary",
    "nist",
    "cutest",
    "bounded",
    "constrained",
    "programs",
    "portfolios",
    "sparse",
    "gpu",
)
TARGETS = Path(__file__).parent / "problems" / "cutest_targets.csv"


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "suites",
        nargs="*",
        metavar="suite",
        help=f"any of {', '.join(SUITES)} (default: all but gpu)",
    )
    add("--device", choices=("cpu", "gpu"), help="by default cpu, or gpu for that suite")
    add("--devices", type=int, default=1, help="with more than 1, time mesh= on that many")
    add("--dtype", choices=("float64", "float32"), help="by default float64, or float32 for gpu")
    add("--quick", action="store_true", help="a few small problems, to check the set-up")
    add(
        "--data",
        type=Path,
        default=Path("../shared/nist"),
        help="folder of NIST's .dat files; any that it lacks are fetched",
    )
    add("--targets", type=Path, default=TARGETS, help="CUTEst's CSV")
    add("--out", type=Path, default=Path("results"), help="folder for the results")
    options = parser.parse_args(argv)
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suite {min(unknown)!r}; choose from {', '.join(SUITES)}")
    if options.devices < 1:
        parser.error("--devices must be 1 or more")
    for_gpu = "gpu" in options.suites
    options.device = options.device or ("gpu" if for_gpu else "cpu")
    options.dtype = options.dtype or ("float32" if for_gpu else "float64")
    return options


def find_devices(kind: str, count: int) -> list[jax.Device]:
    if kind == "cpu":
        # The plug-in that counts launches would otherwise look for a card.
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", count)
    try:
        devices = jax.devices(kind)
    except RuntimeError:
        sys.exit(
            "JAX finds no GPU. With an NVIDIA card and its driver in place, run "
            'make bench-gpu, or pip install ".[cuda,bench]", in this checkout. Without one, use '
            "--device cpu."
        )
    if len(devices) < count:
        sys.exit(f"--devices {count} asks for more than the {len(devices)} that JAX finds.")
    return devices[:count]


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    # The accuracy suites call compiled objectives from inside a solver, which must not queue.
    # CPU devices, though, work side by side only if they queue.
    jax.config.update("jax_cpu_enable_async_dispatch", options.devices > 1)
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) == 1:
        # With one thread, XLA would wait on itself in such a call.
        os.environ.setdefault("PJRT_NPROC", "2")
    devices = find_devices(options.device, options.devices)
    run = Run(devices, options.dtype, options.quick, options.data, options.targets)
    with jax.default_device(devices[0]):
        ran = [_run_suite(name, run, options.out) for name in options.suites or SUITES[:-1]]
    if options.suites and not all(ran):
        sys.exit(1)


def _run_suite(name: str, run: Run, folder: Path) -> bool:
    """Whether it gave any table. Each is saved at once, so that no later failure can lose it."""
    tables, text = [], ""
    try:
        for table in importlib.import_module(f"benchmarks.suites.{name}").measure(run):
            tables.append(table)
            text = save(name, run, tables, folder)
    except (Unavailable, ModuleNotFoundError) as error:
        advice = "" if isinstance(error, Unavailable) else '. Run pip install ".[bench]".'
        print(f"Skipping {'the rest of ' * bool(tables)}{name}: {error}{advice}", file=sys.stderr)
    finally:
        print(text, flush=True)
    return bool(tables)


if __name__ == "__main__":
    main()
