"""The update formulas, against plain NumPy and their own algebra."""

import functools

import numpy as np
import pytest
import support
from scipy.optimize import rosen_der
from support import close, positive_definite, rosenbrock

import jqn
from jqn import updates

FAMILY = {"phi": 1.7, "theta": 0.3}
RULES = {
    "sr1": (updates.sr1, updates.sr1_direct, support.reference_sr1),
    "dfp": (updates.dfp, updates.dfp_direct, support.reference_dfp),
    "bfgs": (updates.bfgs, updates.bfgs_direct, support.reference_bfgs),
    "huang": tuple(
        functools.partial(rule, **FAMILY)
        for rule in (updates.huang, updates.huang_direct, support.reference_huang)
    ),
}


def samples():
    rng = np.random.default_rng(0)
    for n in (2, 7) * 15:
        s = rng.normal(size=n)
        yield positive_definite(rng, n), s, positive_definite(rng, n) @ s


@pytest.mark.parametrize("name", RULES)
def test_properties_of_each_update(name):
    inverse, direct, reference = RULES[name]
    for H, s, y in samples():
        updated = np.asarray(inverse(H, s, y))
        close(updated, reference(H, s, y))
        close(updated @ y, s)
        close(updated, updated.T, 1e-14)
        close(direct(np.linalg.inv(H), s, y) @ updated, np.eye(len(s)))
        assert name == "sr1" or np.linalg.eigvalsh(updated).min() > 0


def test_huang_holds_dfp_and_bfgs():
    for H, s, y in samples():
        close(updates.huang(H, s, y, 1.0, 0.0), support.reference_dfp(H, s, y))
        close(updates.huang(H, s, y, 1.0, 1.0), support.reference_bfgs(H, s, y))


@pytest.mark.parametrize(("theta", "name"), [(0, "dfp"), (1, "bfgs")])
def test_the_ends_of_the_family_run_like_their_namesakes(theta, name):
    family, named = (
        jqn.minimize(rosenbrock, [-1.2, 1], method=method, history=12).history.x
        for method in (jqn.Huang(1, theta), name)
    )
    close(family, named)


def test_sr1_stays_definite_exactly_when_b_or_h_is_below_one():
    outcomes = set()
    for H, s, y in samples():
        H = H * (s @ y) / (y @ H @ y) * 1.2
        b, h = s @ np.linalg.solve(H, s) / (s @ y), y @ H @ y / (s @ y)
        definite = np.linalg.eigvalsh(updates.sr1(H, s, y)).min() > 0
        assert definite == (b < 1 or h < 1)
        outcomes.add(definite)
    assert outcomes == {True, False}


@pytest.mark.parametrize("name", ["dfp", "bfgs", "huang"])
@pytest.mark.parametrize("y", [[-1.0, 0.0], [0.0, 1.0], [0.0, 0.0]])
def test_no_update_without_positive_curvature(name, y):
    np.testing.assert_array_equal(RULES[name][0](np.eye(2), [1.0, 0.0], y), np.eye(2))


@pytest.mark.parametrize("s", [[0.0, 1.0], [1.0, 1.0 + 1e-12]])
def test_sr1_skips_when_its_divisor_is_unsafe(s):
    np.testing.assert_array_equal(updates.sr1(np.eye(2), s, [0.0, 1.0]), np.eye(2))


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_guards_are_relative_in_float32(name, scale):
    H, s, y = next(samples())
    updated = RULES[name][0](*(np.float32(v) for v in (H / scale, 1e-6 * s, 1e-6 * scale * y)))
    assert updated.dtype == np.float32
    close(scale * updated, RULES[name][2](H, s, y), 1e-3)


def test_misshapen_arguments_are_refused():
    with pytest.raises(ValueError, match="n×n matrix"):
        updates.bfgs(np.eye(3), [1.0, 0.0], [1.0, 0.0])


def reference_self_scaled(H, s, y, broyden):
    n, b, h = len(s), s @ np.linalg.solve(H, s) / (s @ y), y @ H @ y / (s @ y)
    a, vartheta, tau = b * h - 1, 0.0, min(1, 1 / b)
    if broyden:
        low = min(1, 1 / (b * (1 + np.sqrt(a / (1 + a)))))
        vartheta = max((low - 1) / a, min(1 / low, (1 - b) / b))
        sigma = 1 + a * vartheta
        power = sigma ** (1 / (1 - n))
        tau = min(tau * power, sigma) if vartheta <= 0 else tau * min(power, 1 / vartheta)
    return support.reference_huang(H, s, y, 1 / tau, (1 - vartheta) / (1 + a * vartheta))


@pytest.mark.parametrize(
    ("method", "reference"),
    [
        ("sr1", support.reference_sr1),
        ("dfp", support.reference_dfp),
        ("bfgs", support.reference_bfgs),
        (jqn.Huang(**FAMILY), RULES["huang"][2]),
        ("ssbfgs", functools.partial(reference_self_scaled, broyden=False)),
        ("ssbroyden", functools.partial(reference_self_scaled, broyden=True)),
    ],
)
@pytest.mark.sampled(3)
def test_the_solver_applies_the_formula_at_every_step(method, reference):
    run = jqn.minimize(
        rosenbrock, [-1.2, 1, 0.5], method=method, hess_inv0=0.01, maxiter=10, history=11
    )
    H, grads = 0.01 * np.eye(3), rosen_der(np.asarray(run.history.x).T).T
    for s, y in zip(np.diff(run.history.x, axis=0), np.diff(grads, axis=0), strict=True):
        H = reference(H, s, y)
    close(run.hess_inv, H, 1e-7)


def test_lbfgs_is_bfgs_over_its_last_steps():
    run = jqn.minimize(
        rosenbrock, [-1.2, 1, 0.5, 2], method=jqn.LBFGS(3), hess_inv0=0.01, history=9
    )
    grads = rosen_der(np.asarray(run.history.x).T).T
    steps, changes = np.diff(run.history.x, axis=0), np.diff(grads, axis=0)
    for k in range(8):
        H = 0.01 * np.eye(4)
        for j in range(max(0, k - 3), k):
            H = support.reference_bfgs(H, steps[j], changes[j])
        close(steps[k], -run.history.step_size[k + 1] * H @ grads[k])
