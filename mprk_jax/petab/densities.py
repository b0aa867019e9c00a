"""The distributions of PEtab's noise and priors: normal or Laplace, on one of three scales."""

import math
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mprk_jax.core.types import Known

SCALES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
"""The natural logarithm of each scale's base, with 0 for no logarithm."""


def on_scale(values: Known, scales: Known, xp: ModuleType = jnp) -> Known:
    logarithmic = scales > 0
    logarithms = xp.log(xp.where(logarithmic, values, 1)) / xp.where(logarithmic, scales, 1)
    return xp.where(logarithmic, logarithms, values)


def log_stretch(scaled: Known, scales: np.ndarray) -> Known:
    """What a log-density on the scale loses in becoming one on the linear scale."""
    return scaled * scales + np.log(np.where(scales > 0, scales, 1))


def surprise(
    z: Float[Array, " n"], laplace: Bool[np.ndarray, " n"], corner: float = 0
) -> Float[Array, " n"]:
    """Minus the log-density of a standard distribution. Laplace's is rounded within `corner`."""
    size = jnp.where(abs(z) < corner, (z**2 / corner + corner) / 2, abs(z)) if corner else abs(z)
    return jnp.where(laplace, size + math.log(2), (z**2 + math.log(math.tau)) / 2)
