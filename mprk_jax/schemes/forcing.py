"""An error estimate for rates that depend on time.

Some schemes integrate a function of time alone by the same rule as their embedded
solution. Their estimate is then zero for a pure source, however long the step.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mprk_jax.core.arrays import weighted_sum
from mprk_jax.core.types import Rates, Scalar
from mprk_jax.schemes.dense import Update
from mprk_jax.systems.flow import Flow


def with_forcing_error(update: Update, flow: Flow, t: Scalar, dt: Scalar, degree: int) -> Update:
    """Add to the estimate the effect of the rates' Chebyshev term of `degree` in time."""
    if flow.law.autonomous or update.error is None:
        return update
    angles = np.linspace(0, np.pi, degree + 1)
    times = t + dt * ((1 - np.cos(angles)) / 2).astype(dt.dtype)
    y = flow.lift(update.y)
    rates = jnp.unstack(jax.vmap(flow.rates_at, (0, None))(times, y))
    mean = np.r_[0.5, np.ones(degree - 1), 0.5] / degree

    def integral(weights: np.ndarray) -> Rates:
        return dt * weighted_sum(weights.tolist(), rates)

    # A stiff species forgets most of it, so the term is passed through the solve.
    base, term = integral(mean), integral(mean * np.cos(degree * angles) / degree)
    effect = flow.patankar(y, base + term, y) - flow.patankar(y, base, y)
    error = add_size(update.error, flow.patankar.graph.state(update.error, effect, term))
    return update._replace(error=error)


def add_size(error: Array, other: Array) -> Array:
    """`error`, made larger by the size of `other`."""
    return jnp.where((error < 0) != (other < 0), error - other, error + other)
