"""What the error of a step is measured against: `rtol` times each entry's size plus its floor."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.core.arrays import resolution
from mprk_jax.core.types import Flag, Integer, Scalar, Species, State
from mprk_jax.integrate.control import Attempt, Cutoff, ErrorScale
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.systems.patankar import floor_for, trace_of

if TYPE_CHECKING:
    from mprk_jax.integrate.survey import Survey

SHORTEST = 4
"""In resolutions of time. Below this, rounding could undo a cut and repeat the step for ever."""


class Seen(NamedTuple):
    """What the accepted steps have shown."""

    steps: Integer
    peak: State
    survey: "Survey | None" = None


class Tolerances(eqx.Module):
    """The floor is `atol / rtol`. Without an `atol`, the pilot puts a subclass in its place."""

    rtol: Scalar
    atol: Float[Array, "*n"] | None

    def start(self, ivp: IVP, point: Point) -> Seen:
        return Seen(jnp.int32(0), abs(point.y))

    def rough_floors(self, ivp: IVP, top: Scalar) -> Species:
        """The floors that are known before any step, when the largest amount is `top`."""
        assert self.atol is not None
        return jnp.broadcast_to(self.atol / self.rtol, ivp.y0.shape)

    def floors(self, ivp: IVP, attempt: Attempt, seen: Seen, top: Scalar) -> State:
        floors, tallies = self.rough_floors(ivp, top), len(attempt.y) - len(ivp.y0)
        return jnp.concatenate([floors, jnp.full(tallies, floors.max())]) if tallies else floors

    def scale(self, ivp: IVP, attempt: Attempt, seen: Seen) -> ErrorScale:
        old, new = abs(attempt.point.y), abs(attempt.y)
        seen = seen._replace(peak=jnp.maximum(seen.peak, old))
        top, reached = ivp.species(seen.peak).max(), ivp.species(new).max()
        # A state of zeros has no scale. The first attempt to leave it gives one.
        top = jnp.where((top <= jnp.finfo(top.dtype).tiny) & (reached < jnp.inf), reached, top)
        least = least_error(ivp.species(old)) / self.rtol
        floors = jnp.maximum(self.floors(ivp, attempt, seen, top), least)
        level, peak = jnp.maximum(old, new), jnp.maximum(seen.peak, new)
        return ErrorScale(self.rtol, level + floors, peak + floors, top)

    def ratio(
        self, ivp: IVP, attempt: Attempt, seen: Seen, scale: ErrorScale, carried: Scalar
    ) -> tuple[Scalar, Seen]:
        """The largest error over its tolerance, and what is seen if the step is accepted."""
        ratio = error_ratios(attempt, scale.level).max() / self.rtol
        peak = jnp.maximum(jnp.maximum(seen.peak, abs(attempt.point.y)), abs(attempt.y))
        return jnp.maximum(ratio, carried), Seen(seen.steps + 1, peak)

    def cutoff(self, ivp: IVP, point: Point, t: Scalar, seen: Seen) -> Cutoff | None:
        return None


def error_ratios(attempt: Attempt, level: State) -> State:
    """Each entry's error over its `level`. NaN counts as infinite."""
    assert attempt.error is not None
    ratios = abs(attempt.error) / level
    return jnp.where(ratios < jnp.inf, ratios, jnp.inf)


def least_error(y: Species) -> Scalar:
    """No error is asked to be smaller than what the stand-in for zero may cause."""
    return trace_of(floor_for(y))


def is_shortest(attempt: Attempt) -> Flag:
    return attempt.dt <= SHORTEST * resolution(attempt.point.t)
