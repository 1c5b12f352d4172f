"""Recover a complex signal from the intensities of its masked Fourier transforms."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jqn


def misfit(z: Array, masks: Array, intensities: Array) -> Array:
    return jnp.mean((jnp.abs(jnp.fft.fft(masks * z)) ** 2 - intensities) ** 2)


def main() -> None:
    rng = np.random.default_rng(0)
    signal, *starts = rng.normal(size=(9, 64, 2)) @ [1, 1j]
    masks = np.exp(2j * np.pi * rng.random((6, 64)))
    intensities = np.abs(np.fft.fft(masks * signal)) ** 2
    best = jqn.multistart(misfit, np.array(starts), (masks, intensities), method="lbfgs").best
    # No intensity shows a phase that all entries share.
    aligned = best.x * np.exp(1j * np.angle(np.vdot(best.x, signal)))
    print(best.message)
    print(f"Relative error: {np.linalg.norm(aligned - signal) / np.linalg.norm(signal):.1e}")


if __name__ == "__main__":
    main()
