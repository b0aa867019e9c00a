"""The tolerances of a pass that is to find the scales.

The *pilot* is a rough pass that follows every species to a few per cent, however small it is.
The solve itself keeps the same survey of growth, in case the pilot missed something.
"""

import jax.numpy as jnp

from mprk_jax.core.arrays import if_needed, resolution
from mprk_jax.core.types import Flag, Scalar, Species, State
from mprk_jax.integrate.control import Attempt, ErrorScale
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.integrate.scales import OwnScales
from mprk_jax.integrate.survey import Depths, Survey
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
    """Tolerances that keep a survey. If the pilot `holds`, no species that has lived dies out."""

    is_pilot: Flag
    holds: Flag

    def start(self, ivp: IVP, point: Point) -> Seen:
        return super().start(ivp, point)._replace(survey=Survey.start(point.y))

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
            noted = survey.with_returns(ivp, attempt, depths)._replace(misses=misses)
            return jnp.minimum(worst, _most_for_traces(ivp, attempt)), noted

        other, survey = if_needed(self.is_pilot, as_pilot, (carried, survey))
        ratio, seen = super().ratio(ivp, attempt, seen, scale, other)
        return ratio, seen._replace(survey=survey)

    def _own_ratios(self, ivp: IVP, attempt: Attempt, depths: Depths) -> State:
        """Each error on the scale of its own entry, with next to no floor."""
        old, new = abs(attempt.point.y), abs(attempt.y)
        change = attempt.dt * abs(ivp.slope(attempt.point))
        grows = (change > GROWING[0] * old) & (change < GROWING[1] * old)
        ratios = error_ratios(attempt, jnp.maximum(old, new) + depths.followed) / self.rtol
        return jnp.where((old > new / LEAP) | grows, ratios, 0)

    def lowest(self, ivp: IVP, seen: Seen) -> Species:
        peak = ivp.species(seen.peak)
        levels = jnp.where(self.holds & (peak > 0), Depths.below(peak.max()).held, -jnp.inf)
        return ivp.equations.graph.except_free(levels, jnp.full_like(levels, -jnp.inf))


def _most_for_traces(ivp: IVP, attempt: Attempt) -> Scalar:
    """The ratio that would cut the step to twice the finest, and no further."""
    age = attempt.t - ivp.window(attempt.point)[0]
    finest = jnp.maximum(FINEST * age, 2 * SHORTEST * resolution(attempt.point.t))
    return (0.5 * attempt.dt / finest) ** ivp.scheme.order
