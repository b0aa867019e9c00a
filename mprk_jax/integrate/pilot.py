"""The tolerances of a pass that is to find the scales.

The *pilot* is a rough pass that follows every species to a few per cent, however small it is.
The solve itself keeps the same survey of growth, in case the pilot missed something.
"""

import jax.numpy as jnp

from mprk_jax.core.arrays import if_needed, resolution
from mprk_jax.core.types import Flag, Scalar, State
from mprk_jax.integrate.control import Attempt, Cutoff, ErrorScale
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.integrate.returns import Depths, Watch
from mprk_jax.integrate.scales import OwnScales
from mprk_jax.integrate.survey import Survey
from mprk_jax.integrate.tolerances import SHORTEST, Seen, error_ratios

PILOT_RTOL = 3e-2

FINEST = 1e-4
"""No trace species can force a pilot's step below this part of the time since a stop."""

LEAP = 1e6
"""A species that grows by more than this in a step came from almost nothing. Its error passes."""

GROWING = 0.5, 8.0
"""Unless its slope would change it by between these parts of itself: that is growth gone wrong."""

MAX_MISSES = 30
"""A species that misses this many steps more than it passes is noise, and is not followed."""


class Surveying(OwnScales):
    """Tolerances that keep a survey."""

    is_pilot: Flag
    watch: Watch

    def start(self, ivp: IVP, point: Point) -> Seen:
        return super().start(ivp, point)._replace(survey=Survey.start(ivp, point.y))

    def ratio(
        self, ivp: IVP, attempt: Attempt, seen: Seen, scale: ErrorScale, carried: Scalar
    ) -> tuple[Scalar, Seen]:
        assert seen.survey is not None
        depths = Depths.below(scale.top)
        survey = seen.survey.after(ivp, attempt, depths)

        def as_pilot() -> tuple[Scalar, Survey]:
            """It follows the traces, and not the sensitivities."""
            own = self._own_ratios(ivp, attempt, depths)
            worst = jnp.where(survey.misses > MAX_MISSES, 0, own).max()
            misses = jnp.where(own > 1, survey.misses + 1, jnp.maximum(survey.misses - 1, 0))
            noted = survey.with_returns(ivp, attempt, self.watch, depths)._replace(misses=misses)
            excess = noted.returns.excess(ivp, attempt, self.watch)
            worst = jnp.maximum(worst, excess**ivp.scheme.order)
            return jnp.minimum(worst, _most_for_traces(ivp, attempt)), noted

        other, survey = if_needed(self.is_pilot, as_pilot, (carried, survey))
        ratio, seen = super().ratio(ivp, attempt, seen, scale, other)
        return ratio, seen._replace(survey=survey)

    def _own_ratios(self, ivp: IVP, attempt: Attempt, depths: Depths) -> State:
        """Each error on the scale of its own entry, with next to no floor."""
        old, new = abs(attempt.point.y), abs(attempt.y)
        change = attempt.dt * ivp.slope(attempt.point)
        grows = (abs(change) > GROWING[0] * old) & (abs(change) < GROWING[1] * old)
        # A held species that turns from falling to rising must not be stepped over.
        turns = (old > 0) & depths.is_held(old) & (change < 0) & ~depths.is_held(new)
        floors = jnp.where(turns, depths.held, depths.followed)
        ratios = error_ratios(attempt, jnp.maximum(old, new) + floors) / self.rtol
        return jnp.where((old > new / LEAP) | grows | turns, ratios, 0)

    def cutoff(self, ivp: IVP, point: Point, t: Scalar, seen: Seen) -> Cutoff:
        """A holding pilot lets no species that has lived die out. A checking one helps it to."""
        peak, holds = ivp.species(seen.peak), self.watch.holds
        depths, never = Depths.below(peak.max()), jnp.full_like(peak, -jnp.inf)
        held = jnp.where((t >= self.watch.since) & (peak > 0), depths.held, never)
        # To empty one that is only being filled, again and again, would stall the pilot.
        assert seen.survey is not None
        is_unfed = (ivp.slope(point) < 0) | seen.survey.growth.amplified
        emptied = jnp.where(ivp.species(is_unfed), depths.trusted, never)
        below = jnp.where(self.is_pilot, jnp.where(holds, held, emptied), never)
        to = jnp.where(holds, below, 0)
        return Cutoff(ivp.equations.graph.except_free(below, never), to)


def _most_for_traces(ivp: IVP, attempt: Attempt) -> Scalar:
    """The ratio that would cut the step to twice the finest, and no further."""
    age = attempt.t - ivp.window(attempt.point)[0]
    finest = jnp.maximum(FINEST * age, 2 * SHORTEST * resolution(attempt.point.t))
    return (0.5 * attempt.dt / finest) ** ivp.scheme.order
