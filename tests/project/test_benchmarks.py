"""The benchmark suites, and their scoring."""

import functools
import http.server
import re
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from support import ROOT, STORED, close, python

from benchmarks import report
from benchmarks.__main__ import _run_suite, parse
from benchmarks.measuring import scores
from benchmarks.measuring.hlo import counts_per_evaluation
from benchmarks.problems import nist
from benchmarks.solvers import oracle
from benchmarks.suites import cutest


@pytest.mark.long
def test_quick_benchmarks_write_tables_and_plots(tmp_path):
    suites = ("speed", "scale", "gradient", "lbfgs", "bounded")
    printed = python("-m", "benchmarks", *suites, "--quick", "--devices", 2, "--out", tmp_path)
    assert "| jqn mesh of 2 |" in printed
    assert len(list(tmp_path.glob("*.json"))) == len(list(tmp_path.glob("*.md"))) == 5
    record = report.load(tmp_path / "speed-cpu2-float64-quick.json")
    assert (record["hardware"]["devices"], record["versions"]["jax"]) == (2, jax.__version__)
    assert all(cell.startswith("100.0%") for cell in record["tables"][1].rows[0][1:3])
    assert (tmp_path / "speed-cpu2-float64-quick-bars.png").exists()


@pytest.mark.long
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


@pytest.mark.long
def test_the_other_quick_suites(tmp_path):
    suites = ("applications", "fits", "success", "portfolios", "coverage")
    suites += ("programs", "squares", "inference", "dense", "unseen", "lone")
    suites += ("agreement", "search")
    printed = python(
        "-m", "benchmarks", *suites, "--quick", "--dtype", "float32", "--out", tmp_path
    )
    assert "| jqn bfgs | 100.0% | 0.0% |" in printed
    rates = report.load(tmp_path / "applications-cpu1-float32-quick.json")["tables"][1]
    assert rates.rows[0][2] == "100.0%"
    fits = report.load(tmp_path / "fits-cpu1-float32-quick.json")["tables"][0]
    assert fits.rows[0][fits.columns.index("jqn solved")] == "100.0%"
    portfolios = report.load(tmp_path / "portfolios-cpu1-float32-quick.json")["tables"][0]
    assert portfolios.rows[0][1:3] == ["jqn", "100%"]
    coverage = report.load(tmp_path / "coverage-cpu1-float32-quick.json")["tables"][0]
    assert 90 < float(coverage.rows[0][1].rstrip("%")) < 99


@pytest.mark.long
def test_the_page_for_a_gpu(tmp_path):
    python("-m", "benchmarks", "gpu", "--device", "cpu", "--quick", "--out", tmp_path)
    tables = report.load(tmp_path / "gpu-cpu1-float32-quick.json")["tables"]
    assert [len(table.rows) for table in tables] == [4, 4, 4, 2]
    assert [table.rows[0][-1] for table in tables[:3]] == ["100.0%"] * 3


def test_a_table_that_cannot_be_had_loses_no_other(tmp_path, monkeypatch, capsys):
    def measure(_):
        yield report.Table("Kept", ["Name"], [["row"]])
        raise report.Unavailable("no data")

    monkeypatch.setattr("benchmarks.suites.fits.measure", measure)
    assert _run_suite("fits", report.Run(jax.devices()[:1], "float64", False, None, None), tmp_path)
    assert report.load(tmp_path / "fits-cpu1-float64.json")["tables"][0].title == "Kept"
    assert "Skipping the rest of fits: no data" in capsys.readouterr().err


def test_the_cutest_targets_ship_and_missing_ones_are_named(tmp_path):
    assert len(parse([]).targets.read_text().splitlines()) == 1 + 116
    run = report.Run(jax.devices()[:1], "float64", True, tmp_path, tmp_path / "targets.csv")
    with pytest.raises(report.Unavailable, match="--targets"):
        cutest.measure(run)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """The address of a server on this machine with one made-up file, and one error page."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    header = ["  b1 = 1 2 3.0 0.1", "  b2 = 4 5 6.0 0.2", *[""] * 58]
    (tmp_path / "Misra1a.dat").write_text("\r\n".join([*header, "7 8", "9 10"]))
    (tmp_path / "Misra1b.dat").write_text("<html>Down for repairs</html>")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def test_nist_files_are_fetched_once(server, tmp_path):
    for _ in range(2):
        (data,) = nist.load_all(tmp_path / "empty", ["Misra1a"], server)
        close([data.x, data.y, data.certified, data.errors], [[8, 10], [7, 9], [3, 6], [0.1, 0.2]])
        (tmp_path / "Misra1a.dat").unlink(missing_ok=True)


@pytest.mark.parametrize("name", ["Misra1b", "Misra1c"], ids=["error page", "not found"])
def test_a_failed_fetch_says_what_to_do(name, server, tmp_path):
    with pytest.raises(report.Unavailable, match=f"{name}.dat could not be fetched.*--data"):
        nist.load_all(tmp_path / "empty", [name], server)
    assert not list(tmp_path.glob("cache/**/*.dat"))


def test_launches_are_counted_in_the_loop_that_evaluates():
    text = """
%fused (p: f32[]) -> f32[] {
  %a = f32[] add(%p, %p), metadata={op_name="the_objective/add"}
}
%branch (p: f32[]) -> f32[] {
  %c = f32[] copy(%p)
}
%test (p: f32[]) -> pred[] {
  %t = pred[] fusion(%p), calls=%branch
}
%body (p: f32[]) -> f32[] {
  %f = f32[] fusion(%p), calls=%fused
  %g = f32[] conditional(%p, %f), branch_computations={%branch}
}
ENTRY %main (p: f32[]) -> f32[] {
  %before = f32[] copy(%p)
  %w = f32[] while(%before), condition=%test, body=%body, metadata={op_name="descent/while"}
}
"""
    assert counts_per_evaluation(text) == counts_per_evaluation(text, "descent") == [(3, 2)]
    assert counts_per_evaluation(text, "check") == []
    assert counts_per_evaluation(text.replace("body=%body", "body=%body, known_trip_count")) == [
        (2, 1)
    ]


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
    stored = STORED / "benchmark-1.json"
    assert report.load(stored)["tables"][0].columns[0] == "Starts"
    (tmp_path / "later.json").write_text('{"version": 99}')
    with pytest.raises(ValueError, match="version 99"):
        report.load(tmp_path / "later.json")
