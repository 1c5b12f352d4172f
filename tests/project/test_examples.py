"""Every script in examples/."""

import re

import numpy as np
import pytest
import scipy.optimize
from matplotlib import pyplot
from sklearn.datasets import load_wine
from sklearn.linear_model import PoissonRegressor
from support import ROOT, close, python

from examples import bootstrap

EXAMPLES = ROOT / "examples"


@pytest.mark.long
def test_the_demo_finds_the_published_minimum(run_as_script):
    printed = run_as_script(EXAMPLES / "lennard_jones.py", 8, 200)
    assert re.search(r"energy +walkers\n-108\.315616 ", printed)


@pytest.mark.long
def test_the_textbook_example(run_as_script, tmp_path):
    printed = run_as_script(EXAMPLES / "textbook.py", tmp_path)
    for words in ("1.083", "[-0.230769, -1.61538]", "‖g‖ = 5.657", "saddle", "4 distinct minima"):
        assert words in printed
    assert pyplot.imread(tmp_path / "textbook.png").std() > 0


@pytest.mark.long
def test_the_logistic_example(run_as_script):
    lines = run_as_script(EXAMPLES / "logistic.py").splitlines()
    assert float(lines[0].split()[-1]) < 1e-7
    losses = np.loadtxt(lines[3:])[:, 2]
    assert np.all(np.diff(losses) <= 0)
    assert losses[-1] < 0.6 * losses[0]


@pytest.mark.long
def test_the_network_example():
    rows = python("-m", "examples.pinn", 1500).splitlines()[1:]
    assert rows[-1].startswith("SSBroyden")
    assert float(rows[-1].split()[-1]) > 100


@pytest.mark.usefixtures("as_users_do")
def test_the_bootstrap_agrees_with_scikit_learn(capsys):
    table = bootstrap.load_table()
    repeats, fits = bootstrap.bootstrap(table)
    assert fits.x.dtype == np.float32
    X, spread = np.column_stack([table[name] for name in bootstrap.PREDICTORS]), fits.x.std(axis=0)
    for k in range(0, 1000, 100):
        peer = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10)
        peer.fit(X, table["progression"], sample_weight=repeats[k])
        close((fits.x[k] - np.r_[peer.intercept_, peer.coef_]) / spread, 0, 1e-2)
    bootstrap.main()
    assert "1000 of 1000 fits converged" in capsys.readouterr().out


@pytest.mark.long
def test_the_image_stack_example(run_as_script, tmp_path):
    printed = run_as_script(EXAMPLES / "lifetimes.py", tmp_path)
    assert 93 < float(re.search(r"truth: (.*)%", printed)[1]) < 97
    assert pyplot.imread(tmp_path / "lifetimes.png").std() > 0


@pytest.mark.long
def test_the_phase_retrieval_example(run_as_script):
    printed = run_as_script(EXAMPLES / "phase_retrieval.py")
    assert printed.startswith("Converged")
    assert float(printed.split()[-1]) < 1e-4


@pytest.mark.long
def test_the_ode_example(run_as_script):
    rows = re.findall(r"^[a-z]+ +([\d.]+) +([\d.]+)$", run_as_script(EXAMPLES / "ode.py"), re.M)
    values, errors = np.array(rows, float).T
    assert np.all(np.abs(values - [1.0, 0.4, 0.8, 0.2]) < 3 * errors)


@pytest.mark.long
def test_the_groups_example_agrees_with_scipy(run_as_script):
    wine = load_wine()
    x, y = wine.data[wine.target == 2][:, 5:7].T
    popt, pcov = scipy.optimize.curve_fit(lambda x, a, b: a * (x / 2) ** b, x, y)
    expected = f"48 wines, exponent {popt[1]:.2f} ± {pcov[1, 1] ** 0.5:.2f}"
    assert expected in run_as_script(EXAMPLES / "groups.py")


@pytest.mark.long
def test_the_constrained_layer_learns(run_as_script):
    losses = [float(line.split()[-1]) for line in run_as_script(EXAMPLES / "layer.py").splitlines()]
    assert losses[-1] < 1e-4 * losses[0]


@pytest.mark.long
def test_the_control_example():
    ours, theirs, costs = python("-m", "examples.control", 10).splitlines()
    assert "100% converged" in ours
    assert float(ours.split()[1]) <= float(theirs.split()[1])
    assert float(costs.split()[5]) < 1e-9


@pytest.mark.long
def test_the_bump_example(run_as_script, tmp_path):
    printed = run_as_script(EXAMPLES / "bump.py", tmp_path)
    assert 93 <= float(re.search(r"intervals hold in ([\d.]+)%", printed)[1]) <= 97
    assert pyplot.imread(tmp_path / "bump.png").std() > 0
