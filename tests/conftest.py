import gc
import os
from pathlib import Path

import jax
import jaxlib
import pytest

os.environ["MPLBACKEND"] = "Agg"
# float64 by default, so that any float32 run that widens by accident shows.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_platforms", "cpu")
# The suite's time goes to tracing and compiling. The older emitters take a fifth less.
gc.set_threshold(100_000)
if jaxlib.__version__.startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

NIST = Path(__file__).parents[2] / "shared" / "nist"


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


@pytest.fixture(params=["one kernel", "portable"])
def either_path(request, monkeypatch):
    """Both ways to compile: the CPU's own, and the one that other platforms take."""
    monkeypatch.setenv("JQN_SINGLE_KERNEL", "1" if request.param == "one kernel" else "0")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly(request):
    """Only one file optimises machine code."""
    in_full = request.module.__name__ == "test_platforms"
    jax.config.update("jax_disable_most_optimizations", not in_full)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not in_full)
    yield
    # Thousands of compiled programs would exhaust the memory maps of a process.
    jax.clear_caches()
