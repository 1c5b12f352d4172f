"""Models that diffrax solves, against the closed form of y′ = −rate·y."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jqn

TIMES = np.linspace(0.2, 2, 6)
DATA = 3 * np.exp(-1.3 * TIMES) + 0.02 * np.random.default_rng(0).normal(size=6)
ADJOINTS = {"reverse": diffrax.RecursiveCheckpointAdjoint(), "forward": diffrax.ForwardMode()}


def closed_form(t, height, rate):
    return height * jnp.exp(-rate * t)


def solved(mode):
    def model(t, height, rate):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, rate: -rate * y),
            diffrax.Bosh3(),
            0.0,
            2.0,
            0.01,
            height,
            rate,
            saveat=diffrax.SaveAt(ts=t),
            adjoint=ADJOINTS[mode],
            max_steps=256,
        ).ys

    return model


@pytest.mark.parametrize("mode", ADJOINTS)
@pytest.mark.long
def test_minimize_and_covariance(mode):
    def answers(model, **options):
        def loss(p):
            return jnp.sum((model(TIMES, *p) - DATA) ** 2)

        run = jqn.minimize(loss, [2.0, 1.0], **options)
        assert run.success
        return [*run.x, *jqn.covariance(loss, run.x).ravel()]

    close(answers(solved(mode), autodiff=mode), answers(closed_form), 1e-5)


@pytest.mark.parametrize("mode", [pytest.param("reverse", marks=pytest.mark.long), "forward"])
@pytest.mark.long
def test_a_fit_and_its_derivative(mode):
    def answers(model):
        def rate(y):
            fit = jqn.curve_fit(model, TIMES, y, [2.0, 1.0])
            return fit.x[1], fit.stderr

        (value, errors), slopes = jax.jit(jax.value_and_grad(rate, has_aux=True))(DATA)
        return [value, *errors, *slopes]

    close(answers(solved(mode)), answers(closed_form), 1e-5)
