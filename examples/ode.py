"""Fit the rates of a predator and its prey to simulated counts, through an adaptive ODE solver."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jqn

TRUTH = 1.0, 0.4, 0.8, 0.2


def populations(t: Array, birth: Array, predation: Array, death: Array, growth: Array) -> Array:
    """The solution of Lotka and Volterra's equations: a row of prey and predators for each time."""

    def rates(_: object, y: Array, __: object) -> Array:
        return y * jnp.stack([birth - predation * y[1], growth * y[0] - death])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        t0=0.0,
        t1=t[-1],
        dt0=0.1,
        y0=jnp.array([6.0, 2.0]),
        saveat=diffrax.SaveAt(ts=t),
        stepsize_controller=diffrax.PIDController(rtol=1e-9, atol=1e-9),
        # One pass for each parameter, where the default takes one for each data point.
        adjoint=diffrax.ForwardMode(),
        # A trial that the solver cannot finish then gives infinities, from which jqn steps back.
        throw=False,
    ).ys


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    t = jnp.linspace(0, 10, 30)
    noise = 0.1 * np.random.default_rng(0).normal(size=(30, 2))
    counts = populations(t, *jnp.array(TRUTH)) + noise
    print(jqn.curve_fit(populations, t, counts, p0=[1.2, 0.5, 0.7, 0.25]))
    print("The truth:", *TRUTH)


if __name__ == "__main__":
    main()
