"""The docs, the examples, the benchmarks and the layout of the package."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from support import ROOT, close, python

import jqn
from benchmarks import cutest, nist, oracle, report, scores

EXAMPLES = ROOT / "examples"
MODULES = [module.name for module in pkgutil.walk_packages(jqn.__path__, "jqn.")]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


def public_objects():
    for module in (jqn, jqn.updates, jqn.plot, jqn.compat):
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.ismodule(value) and value.__module__.startswith("jqn"):
                yield f"{module.__name__}.{name}", value


def test_every_public_name_has_an_example_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text()
    for name, value in public_objects():
        assert ">>>" in value.__doc__, name
        assert re.search(rf"`[\w.]*{name.rsplit('.')[-1]}\b", reference), name


@pytest.mark.parametrize(
    "name", [name for name in MODULES if ">>>" in inspect.getsource(importlib.import_module(name))]
)
def test_docstring_examples(name):
    names = {"jqn": jqn, "jax": jax, "jnp": jnp}
    outcome = doctest.testmod(
        sys.modules[name], globs=names, optionflags=doctest.NORMALIZE_WHITESPACE
    )
    pyplot.close("all")
    assert outcome.attempted > 0
    assert outcome.failed == 0


@pytest.fixture
def run_as_script(capsys, monkeypatch):
    """Returns what a script prints. It starts in float32, as a new program does."""

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments)])
        runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    jax.config.update("jax_enable_x64", False)
    yield run
    jax.config.update("jax_enable_x64", True)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_docs(page, run_as_script, tmp_path):
    """The blocks of a page run as one program. A comment after `print` is what it prints."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    # conftest.py has made this call, and the oldest JAX refuses a second.
    code = code.replace('jax.config.update("jax_num_cpu_devices", 2)', "")
    (tmp_path / "page.py").write_text(code)
    printed = run_as_script(tmp_path / "page.py")
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert promised
    for line in promised:
        assert line in printed.splitlines()


def test_imports_point_one_way():
    layers = [
        ("jqn._numerics", "jqn._settings"),
        ("jqn.searches",),
        ("jqn.methods",),
        ("jqn.solver",),
        ("jqn.derivatives",),
        ("jqn",),
    ]

    def layer(name):
        return next(k for k, prefixes in enumerate(layers) if name.startswith(prefixes))

    for name in MODULES:
        source = inspect.getsource(importlib.import_module(name))
        assert "._src" not in source
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jqn"):
                assert layer(node.module) <= layer(name), f"{name} imports {node.module}"


def test_the_demo_finds_the_published_minimum(run_as_script):
    printed = run_as_script(EXAMPLES / "lennard_jones.py", 150)
    rows = re.findall(r"^(\w+) +-44\.326801 ", printed, re.MULTILINE)
    assert rows == ["sr1", "dfp", "bfgs", "huang"]


def test_the_textbook_example(run_as_script, tmp_path):
    printed = run_as_script(EXAMPLES / "textbook.py", tmp_path)
    for words in ("1.083", "[-0.230769, -1.61538]", "‖g‖ = 5.657", "saddle", "4 distinct minima"):
        assert words in printed
    assert pyplot.imread(tmp_path / "textbook.png").std() > 0


def test_the_logistic_example(run_as_script):
    lines = run_as_script(EXAMPLES / "logistic.py").splitlines()
    assert float(lines[0].split()[-1]) < 1e-7
    losses = np.loadtxt(lines[3:])[:, 2]
    assert np.all(np.diff(losses) <= 0)
    assert losses[-1] < 0.6 * losses[0]


def test_the_network_example(monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "False")
    rows = python("-m", "examples.pinn", 1500).splitlines()[1:]
    assert rows[-1].startswith("SSBroyden")
    assert float(rows[-1].split()[-1]) > 100


def test_quick_benchmarks_write_tables_and_plots(tmp_path):
    suites = ("speed", "scale", "gradient", "lbfgs", "bounded")
    printed = python("-m", "benchmarks", *suites, "--quick", "--devices", 2, "--out", tmp_path)
    assert "| jqn mesh of 2 |" in printed
    assert len(list(tmp_path.glob("*.json"))) == len(list(tmp_path.glob("*.md"))) == 5
    record = report.load(tmp_path / "speed-cpu2-float64-quick.json")
    assert (record["hardware"]["devices"], record["versions"]["jax"]) == (2, jax.__version__)
    assert all(cell.startswith("100.0%") for cell in record["tables"][1].rows[0][1:3])
    assert (tmp_path / "speed-cpu2-float64-quick-bars.png").exists()


def test_the_quick_nist_benchmark(tmp_path, nist_folder):
    assert "| jqn bfgs | 2 |" in python(
        "-m", "benchmarks", "nist", "--quick", "--data", nist_folder, "--out", tmp_path
    )


def test_benchmarks_say_what_to_install_for_a_gpu(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    command = [sys.executable, "-m", "benchmarks", "--device", "gpu"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1
    assert re.search(r"no GPU.*\[cuda", done.stderr)


@pytest.mark.parametrize(("suite", "flag"), [(nist, "--data"), (cutest, "--targets")])
def test_benchmarks_say_which_data_is_missing(suite, flag, tmp_path):
    run = report.Run(jax.devices()[:1], "float64", True, tmp_path, tmp_path / "targets.csv")
    with pytest.raises(report.Unavailable, match=flag):
        suite.measure(run)


def test_scoring():
    assert oracle.evaluations_to(1.0, np.array([3, np.nan, 1, 0])) == 3
    costs = {
        "a": {"ours": 10, "SciPy": 20},
        "b": {"ours": 80, "SciPy": 10},
        "c": {"ours": 5, "SciPy": None},
    }
    ours, scipy = scores.summary("title", costs).rows
    close([ours[1:], scipy[1:]], [[3, 2], [2, 1]])


def test_a_benchmark_result_of_format_1_still_opens(tmp_path):
    """The file is frozen: if this fails, teach `load` the old format."""
    stored = Path(__file__).parent / "stored" / "benchmark-1.json"
    assert report.load(stored)["tables"][0].columns[0] == "Starts"
    (tmp_path / "later.json").write_text('{"version": 99}')
    with pytest.raises(ValueError, match="version 99"):
        report.load(tmp_path / "later.json")
