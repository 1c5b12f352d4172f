import collections
import gc
import logging
import os
from pathlib import Path

import jax
import pytest
from support import forget_programs

os.environ["MPLBACKEND"] = "Agg"
# float64 by default, so that any float32 run that widens by accident shows.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
# The suite's time goes to tracing and compiling.
gc.set_threshold(100_000)

NIST = Path(__file__).parents[2] / "shared" / "nist"


def pytest_addoption(parser):
    parser.addoption("--device", choices=("cpu", "gpu"), help="run test_any_device.py there")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """With `--device`, most of the time goes to compiling, so several processes share the card."""
    if config.option.device and config.option.numprocesses is None and not is_worker(config):
        config.option.numprocesses, config.option.maxprocesses = "auto", 8


def is_worker(config):
    return hasattr(config, "workerinput")


def pytest_configure(config):
    """Child processes get the same platform."""
    platforms = "cuda,cpu" if config.option.device == "gpu" else "cpu"
    os.environ |= {"JAX_PLATFORMS": platforms, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    jax.config.update("jax_platforms", platforms)


def pytest_ignore_collect(collection_path, config):
    is_other = collection_path.suffix == ".py" and collection_path.name != "test_any_device.py"
    return True if config.option.device and is_other else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as long all but every k-th case of a test that is `sampled(k)`."""
    seen = collections.Counter()
    for item in items:
        sampled = item.get_closest_marker("sampled")
        if sampled and not item.get_closest_marker("long"):
            if seen[item.function] % sampled.args[0]:
                item.add_marker("long")
            seen[item.function] += 1


@pytest.fixture(autouse=True, scope="session")
def _share_compilations(tmp_path_factory, worker_id):
    """One cache for this run's workers, and for the programs that they start."""
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "compiled"
    for name, value in [
        ("jax_compilation_cache_dir", str(folder)),
        ("jax_persistent_cache_min_compile_time_secs", 0),
    ]:
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.fixture
def nist_folder():
    folder = Path(os.environ.get("JQN_NIST_DATA", NIST))
    if not (folder / "Misra1a.dat").exists():
        pytest.skip("NIST's StRD files are missing; name their folder in JQN_NIST_DATA")
    return folder


@pytest.fixture
def nnx():
    """Flax NNX imports private names of JAX, which a new JAX may have dropped. Its tests are not
    marked long, so that CI also runs them under an older JAX."""
    try:
        from flax import nnx
    except ImportError as error:
        if not str(error.name).startswith("jax._src"):
            raise
        pytest.skip(f"this Flax needs a private name that JAX {jax.__version__} lacks: {error.msg}")
    return nnx


@pytest.fixture(params=["native", "XLA"])
def either_path(request, monkeypatch):
    """Both ways to compile: the CPU's own, and the one that other platforms take."""
    monkeypatch.setenv("JQN_NATIVE", "1" if request.param == "native" else "0")


@pytest.fixture
def back_ends(caplog, monkeypatch):
    """Gives the set of back ends that have taken programs since it was last called."""
    monkeypatch.delenv("JQN_NATIVE", raising=False)
    caplog.set_level(logging.DEBUG, "jqn")

    def taken():
        records = [v.getMessage() for v in caplog.records if v.name == "jqn"]
        caplog.clear()
        return {"XLA" if text.startswith("XLA") else "native" for text in records}

    return taken


@pytest.fixture
def optimised():
    """Optimised machine code, which rounds as it does for users."""
    quick = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture
def as_users_do(optimised):
    """JAX's own defaults: float32, and optimised machine code."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that is lowered from now on."""
    _LOWERED.clear()
    return _LOWERED


_LOWERED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _LOWERED.append(event) if "jaxpr_to_mlir" in event else None
)


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly():
    """Machine code is optimised only where a test asks for `as_users_do`."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    # Thousands of compiled programs would exhaust the memory maps of a process.
    forget_programs()
