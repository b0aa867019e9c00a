"""Whether the precision of time suffices for the switches in the rates.

A switch is found to the last bit of its time. Far from t = 0, that bit may be a large part of a
short pulse.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from mprk_jax.core.arrays import if_needed
from mprk_jax.core.types import Scalar, Species
from mprk_jax.integrate.conditions import jump_in_slope
from mprk_jax.integrate.firing import Crossing
from mprk_jax.integrate.ivp import IVP, Point

ALLOWED = 1e-3
"""The part of a pulse, and of a species' peak, that the rounding of time may leave in doubt."""


class Timing(NamedTuple):
    last: Scalar
    """The time of the last crossing."""
    doubt: Species
    """What the rounding of the times of close switches may have added to each species."""
    peak: Species

    @staticmethod
    def start(ivp: IVP, point: Point) -> "Timing":
        return Timing(point.t, jnp.zeros_like(ivp.y0), abs(ivp.y0))

    @property
    def blurred(self) -> Bool[Array, " n"]:
        return (self.doubt > ALLOWED * self.peak) & (self.peak > 0)

    def after(self, ivp: IVP, point: Point, crossing: Crossing, end: Point) -> "Timing":
        grain = jnp.finfo(end.t.dtype).eps * jnp.maximum(abs(ivp.origin + end.t), end.t)
        is_close = crossing.found & (grain > ALLOWED * (end.t - self.last))
        doubt = if_needed(
            is_close, lambda: self.doubt + grain * abs(jump_in_slope(ivp, point, end)), self.doubt
        )
        last = jnp.where(crossing.found, end.t, self.last)
        return Timing(last, doubt, jnp.maximum(self.peak, abs(ivp.species(end.y))))
