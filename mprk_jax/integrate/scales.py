"""The default `atol`: each species is held to `rtol` on a scale of its own."""

from typing import NamedTuple

import jax.numpy as jnp

from mprk_jax.core.types import Scalar, Species, State
from mprk_jax.integrate.control import Attempt
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.integrate.tolerances import Seen, Tolerances, is_shortest

FLOOR = 1e-6
"""A species is followed to `rtol` down to this fraction of its peak, or further."""

LEAST_START = 1e-14
"""A start below this fraction of the largest amount may be a placeholder."""

LOST_IN_ROUNDING = 1e4
"""In units of the last place of the largest amount: a species may be made of that rounding."""


class Floors(NamedTuple):
    """Below these levels, before and after first passing `early`, an entry's error is absolute."""

    early: State
    late: State
    max_steps: Scalar
    """After this many steps, a species that may be made of rounding gets no floor of its own."""


def rough_floors(start: State, top: Scalar) -> State:
    """Floors that need no pilot: from the largest amount so far, or a species' start if less."""
    return FLOOR * jnp.where(start != 0, jnp.clip(abs(start), LEAST_START * top, top), top)


class OwnScales(Tolerances):
    """Tolerances with the floors that a pilot has `found`."""

    found: Floors

    def start(self, ivp: IVP, point: Point) -> Seen:
        """What is being made at the start has a peak, however little."""
        flow, y = ivp.flow(point), ivp.species(point.y)
        is_made = (y == 0) & (flow.net(flow.law(flow.time(point.t), y)) > 0)
        is_made = jnp.pad(is_made, (0, len(point.y) - len(y)))
        peak = jnp.where(is_made, jnp.finfo(point.y.dtype).tiny, abs(point.y))
        return super().start(ivp, point)._replace(peak=peak)

    def rough_floors(self, ivp: IVP, top: Scalar) -> Species:
        return rough_floors(ivp.y0, top)

    def floors(self, ivp: IVP, attempt: Attempt, seen: Seen, top: Scalar) -> State:
        early, late, max_steps = self.found
        rough = super().floors(ivp, attempt, seen, top)
        own = jnp.minimum(jnp.where(seen.peak < early, early, late), rough)
        noise = LOST_IN_ROUNDING * jnp.finfo(top.dtype).eps * top
        let_go = seen.peak < jnp.where(seen.steps.astype(top.dtype) > max_steps, noise, 0)
        # A trace may vanish faster than time can resolve.
        return jnp.where(is_shortest(attempt), top, jnp.where(let_go, rough, own))
