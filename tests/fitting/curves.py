"""Models in closed form, so that tests of the optimiser compile no solver."""

import jax.numpy as jnp
import numpy as np

TS = np.linspace(0, 3, 12)
DATA = 2 * np.exp(-0.7 * TS) + 0.02 * np.random.default_rng(0).normal(size=12)


def curve(p):
    return p["size"] * jnp.exp(-p["rate"] * TS)


def wave(p):
    """Against `WAVE`, it has a local optimum every few units of `speed`."""
    return p["size"] * jnp.sin(p["speed"] * TS)


WAVE = 1.5 * np.sin(7 * TS) + 0.02 * np.random.default_rng(1).normal(size=12)
