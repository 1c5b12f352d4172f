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
    "squares",
    "inference",
    "speed",
    "startup",
    "launches",
    "scale",
    "gradient",
    "modes",
    "lbfgs",
    "dense",
    "success",
    "nist",
    "cutest",
    "bounded",
    "constrained",
    "programs",
    "portfolios",
    "sparse",
)
TARGETS = Path(__file__).parent / "problems" / "cutest_targets.csv"


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)} (default: all)")
    add("--device", choices=("cpu", "gpu"), default="cpu")
    add("--devices", type=int, default=1, help="with more than 1, time mesh= on that many")
    add("--dtype", choices=("float64", "float32"), default="float64")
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
    for name in options.suites or SUITES:
        try:
            with jax.default_device(devices[0]):
                tables = importlib.import_module(f"benchmarks.suites.{name}").measure(run)
        except (Unavailable, ModuleNotFoundError) as error:
            advice = "" if isinstance(error, Unavailable) else '. Run pip install ".[bench]".'
            if options.suites:
                sys.exit(f"Cannot run {name}: {error}{advice}")
            print(f"Skipping {name}: {error}{advice}", file=sys.stderr)
        else:
            print(save(name, run, tables, options.out))


if __name__ == "__main__":
    main()
