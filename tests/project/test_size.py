"""Ceilings on the compiled program: the wait for a first answer grows with each place where the
objective stands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import rosenbrock

import jqn

pytestmark = pytest.mark.usefixtures("optimised")

T = np.linspace(0, 4, 30)


def solve(**options):
    return lambda fun: lambda x: jqn.minimize(fun, x, **options).x


def fit(**options):
    def model(t, a, b, c):
        return a * jnp.exp(-b * t) + c

    return lambda _: lambda y: tuple(jqn.curve_fit(model, T, y, [1, 1, 0], **options))


# A call, the shape of its input, and its ceiling on copies of the objective.
CALLS = {
    "plain": (solve(), 5, 2),
    "50 unknowns": (solve(), 50, 2),
    "bounds": (solve(bounds=jqn.Bounds(-2, 2)), 5, 2),
    "vmap": (lambda fun: jax.vmap(solve()(fun)), (64, 5), 2),
    "no check": (solve(gtol=1e-6, verify=False), 5, 1),
    "constraint": (solve(constraints=jqn.Constraint(lambda x: x @ x, upper=2)), 5, 2),
    "fit": (fit(), 30, 3),
    "fits": (fit(batched=True), (64, 30), 3),
}


def compiled(call, shape):
    return jax.jit(call).lower(np.zeros(shape)).compile().as_text()


@pytest.mark.parametrize("name", CALLS)
def test_copies_of_the_objective(name, monkeypatch):
    monkeypatch.setenv("JQN_NATIVE", "0")
    call, shape, ceiling = CALLS[name]
    text = compiled(call(lambda x: rosenbrock(x) + jnp.exp(x[0])), shape)
    assert 0 < text.count(" exponential(") <= ceiling


def test_lbfgs_holds_its_stored_steps_once():
    x, method = np.zeros(20_000), jqn.LBFGS(memory=40)
    compiled = jax.jit(lambda x: jqn.minimize(rosenbrock, x, method=method).x).lower(x).compile()
    stored = 2 * method.memory * x.nbytes
    assert compiled.memory_analysis().temp_size_in_bytes < 1.4 * stored
