"""The distributions of noise and priors: normal or Laplace on one of three scales, and counts."""

import math
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr
from jaxtyping import Array, Float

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


def surprise(z: Float[Array, " n"], laplace: Known | bool, corner: float = 0) -> Float[Array, " n"]:
    """Minus the log-density of a standard distribution. Laplace's is rounded within `corner`."""
    size = jnp.where(abs(z) < corner, (z**2 / corner + corner) / 2, abs(z)) if corner else abs(z)
    return jnp.where(laplace, size + math.log(2), (z**2 + math.log(math.tau)) / 2)


def surprise_between(low: Array, high: Array, laplace: Known | bool = False) -> Array:
    """Minus the log-probability of a standard value between two ends, of which one may be open."""
    is_mirrored = low + high > 0  # The digits are in the lower tail.
    low, high = jnp.where(is_mirrored, -high, low), jnp.where(is_mirrored, -low, high)
    is_open = low == -jnp.inf

    def log_below(z: Array) -> Array:
        tail = jnp.where(z < 0, z, -z) - math.log(2)
        return jnp.where(laplace, jnp.where(z < 0, tail, jnp.log1p(-jnp.exp(tail))), log_ndtr(z))

    upper, lower = log_below(high), log_below(jnp.where(is_open, high - 1, low))
    return -upper - jnp.where(is_open, 0, jnp.log(-jnp.expm1(lower - upper)))


def standardised(ends: Known, centres: Array, widths: Array) -> Array:
    """`(ends - centres) / widths`, whose derivative is zero at an infinite end."""
    is_open = jnp.isinf(ends)
    return jnp.where(is_open, ends, (jnp.where(is_open, 0, ends) - centres) / widths)


def log_count(counts: Array, means: Array, size: Array | None) -> Array:
    """The log-probability of a count: Poisson's, or with a `size` the negative binomial one."""
    common = counts * jnp.log(jnp.where(counts > 0, means, 1)) - gammaln(counts + 1)
    if size is None:
        return common - means
    rising = gammaln(counts + size) - gammaln(size) - counts * jnp.log(size)
    return common + rising - (counts + size) * jnp.log1p(means / size)


def bends(each: Callable[[Array], Array], x: Array) -> Array:
    """The second derivative of a function that works entry by entry."""
    return jax.jvp(jax.grad(lambda x: each(x).sum()), (x,), (jnp.ones_like(x),))[1]
