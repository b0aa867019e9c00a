"""Whether the precision of time suffices for the inputs.

Far from t = 0, the last bit of time may be a large part of a short pulse. Every pass shares that
error, so no check would show it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mprk_jax.core.arrays import if_needed
from mprk_jax.core.status import Failure, Status
from mprk_jax.core.types import Species
from mprk_jax.integrate.ivp import IVP, Point

ALLOWED = 2e-3
"""The part of a species that the rounding of time may leave in doubt."""

OF_PEAK = 1e-3
"""Below this part of its peak, a species is judged on that."""


class Blur(NamedTuple):
    now: Species
    """What that rounding may have added. It falls as its species does."""
    excess: Species
    """The most by which that was over what is allowed, once a pulse had passed."""
    peak: Species

    @staticmethod
    def start(ivp: IVP) -> "Blur | None":
        zeros = jnp.zeros_like(ivp.y0)
        is_timed = ivp.controller.is_adaptive and not ivp.equations.law.autonomous
        return Blur(zeros, zeros, jax.lax.stop_gradient(abs(ivp.y0))) if is_timed else None

    def after(self, ivp: IVP, point: Point, end: Point) -> "Blur":
        ivp, point, end = jax.lax.stop_gradient((ivp, point, end))
        old, new, dt = abs(ivp.species(point.y)), abs(ivp.species(end.y)), end.t - point.t
        grain = jnp.finfo(dt.dtype).eps / 2 * jnp.maximum(abs(ivp.origin + end.t), end.t)
        is_short = grain > ALLOWED / 8 * dt

        def change() -> Species:
            y, times = ivp.moment(point, end.t, end.y).lifted, jnp.stack([point.t, end.t])
            rates = jax.lax.map(lambda t: ivp.equations.law(ivp.origin + t, y), times)
            return jnp.nan_to_num(grain * abs(ivp.equations.graph.net(rates[1] - rates[0])))

        now = self.now * jnp.where(new < old, new / old, 1)
        now += if_needed(is_short & (dt > 0), change, jnp.zeros_like(now))
        excess = jnp.where(is_short, self.excess, jnp.maximum(self.excess, now - ALLOWED * new))
        return Blur(now, excess, jnp.maximum(self.peak, new))

    def verdict(self, y: Species) -> Failure:
        excess = jnp.maximum(self.excess, self.now - ALLOWED * abs(y))
        is_blurred = (excess > ALLOWED * OF_PEAK * self.peak) & (self.peak > 0)
        return Failure.where(Status.LOW_PRECISION, is_blurred)
