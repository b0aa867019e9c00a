"""The pilot: a rough first pass, which follows every species to a few per cent however low it is.

A species that grows in proportion to itself is *amplified*. Its relative error at its *seed*, the
level that it grew from, is then its relative error at its peak. So its floor must lie below that
seed. A species that is only fed by others forgets its past, and needs no such care.

The pilot also holds up each species that falls to where the stand-in for zero blurs it. If one is
amplified from there until it matters, the true time of its return is unknown: it is *lost*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from mprk_jax.core.arrays import by_precision, if_needed, resolution
from mprk_jax.core.types import Flag, Scalar, Species, State
from mprk_jax.integrate.control import SHORTEST, Attempt, ErrorScale
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.integrate.tolerances import FLOOR, error_ratios
from mprk_jax.systems.jacobian import linearise, turnover

Marks = Bool[Array, " entries"]

LEVELS = (1e4, 1e8, 1e20), (1e1, 1e4, 1e7)
"""Times the least amount that counts, by precision: where a species is held, down to where it is
followed, and below where it is *low*, and may owe its growth to the holding."""

MATTERS = 1e-30, 1e-6
"""A species has returned at this part of the largest, or at `FLOOR` of its own peak if less."""

FINEST = 1e-4
"""No trace can force a step below this part of the time since a stop, unless it is amplified."""

LEAP = 1e6
"""A species that grows by more than this in a step came from almost nothing. Its error passes."""

LOW_LEAP = 10.0
"""But a low one that nothing feeds may grow by this at most, lest its return be stepped over."""

MAX_MISSES, BINDING = 30, 0.1
"""A species that misses this many steps more than it passes is noise, and is not followed. An error
above its change is a miss too, from that part of the tolerance, as it then holds the steps back."""

AMPLIFIED, FED = 3.0, 1e5
"""The e-folds at a rising pace from which a seed matters. Growth by the second factor with fewer
is fed. One step counts for one at most, as a leap is more likely fed too."""

DRIFT = 0.05
"""A floor lies ten times below a seed, and further by this part of the e-folds of its fall."""

EARLY = 1e-3
"""A species on its first way up, or one that may cross zero, has its floor at this of its peak."""

FINAL, DEEPEST, GONE = 100.0, 1e-12, 1e-15
"""The floor is at most `FINAL` times the final value, so that this has digits too. But it is at
least `DEEPEST` of the peak, and a final value below `GONE` of the peak is taken for zero."""


class Survey(NamedTuple):
    pace: State
    """The last relative growth rate times the root of the time since a stop. That falls for a
    power of time, as in a species that is fed, and rises for an exponential."""
    gain: State
    """The e-folds at a rising pace since the species was at the level `seed`."""
    seed: State
    was_low: Marks
    """Whether that seed was."""
    lowest_seed: State
    misses: State
    has_lived: Marks
    is_lost: Marks
    rounding: State
    """In float32: the part of each species that the rounding of its slope may have changed."""

    def floors(self, peak: State, end: State, signed: Marks) -> tuple[State, State]:
        """The early and the late floor of each entry. One that is `signed` may cross zero."""
        final = jnp.clip(FINAL * abs(end), DEEPEST * peak, FLOOR * peak)
        late = jnp.where(
            signed, EARLY * peak, jnp.where(abs(end) > GONE * peak, final, FLOOR * peak)
        )
        below = self.lowest_seed * jnp.minimum(self.lowest_seed / peak, 1) ** DRIFT / 10
        most = jnp.where(peak > 0, below, jnp.inf)
        early, late = (
            jnp.where(peak > 0, jnp.minimum(x, most), most) for x in (EARLY * peak, late)
        )
        return early, late


class Pilot(NamedTuple):
    """An observer that does nothing unless it `is_on`, so that all passes are one program."""

    is_on: Flag

    def start(self, ivp: IVP, point: Point) -> Survey:
        zeros, never = jnp.zeros_like(point.y), jnp.full_like(point.y, jnp.inf)
        return Survey(
            zeros, zeros, abs(point.y), zeros > 0, never, zeros, point.y != 0, zeros > 0, zeros
        )

    def after(
        self, ivp: IVP, attempt: Attempt, scale: ErrorScale, notes: Survey, ratio: Scalar
    ) -> tuple[Survey, Scalar, Species]:
        """It follows the traces, and not the sensitivities."""
        off = notes, ratio, jnp.full_like(ivp.y0, -jnp.inf)
        return if_needed(self.is_on, lambda: _surveyed(ivp, attempt, scale, notes), off)


def _surveyed(
    ivp: IVP, attempt: Attempt, scale: ErrorScale, survey: Survey
) -> tuple[Survey, Scalar, Species]:
    point, dt, top = attempt.point, attempt.dt, scale.top
    held, followed, low = (x * ivp.least(top[None]) for x in by_precision(top, *LEVELS))
    old, new, age = abs(point.y), abs(attempt.y), attempt.t - ivp.window(point)[0]
    is_low = (old < low) | (survey.was_low & (survey.gain > 0))

    def is_fed(feed: State) -> Marks:
        return dt * feed > 0.3 * (new - old)

    def passed_on(state: tuple[State, Marks, Marks]) -> tuple[State, Marks, Marks]:
        """A low species that rises as it is fed can feed another."""
        feed = _feed(ivp, attempt, gone := state[1])
        return feed, gone & ~(is_fed(feed) & (new > old)), gone

    first = jnp.zeros_like(old), is_low, jnp.zeros_like(is_low)
    feed = jax.lax.while_loop(lambda x: x[1].any() & (x[1] != x[2]).any(), passed_on, first)[0]
    is_unfed = is_low & (old > 0) & ~is_fed(feed)

    e_folds = jnp.log(jnp.clip(new / jnp.maximum(old, held), 1 / LEAP**1.5, LEAP**1.5))
    pace = e_folds * (jnp.sqrt(age - dt / 2) / jnp.where(dt > 0, dt, 1))
    quickens = (e_folds > 0) & (pace >= survey.pace) & (is_unfed | ~is_low)
    seed, was_low = (
        jnp.where(survey.gain > 0, *x) for x in ((survey.seed, old), (survey.was_low, is_low))
    )
    gain = survey.gain + jnp.where(quickens, jnp.where(is_low, e_folds, jnp.minimum(e_folds, 1)), 0)
    is_over = ((gain < AMPLIFIED) & (new > FED * seed)) | ((new < 2 * seed) & (e_folds < 0))
    gain = jnp.where(is_over | (is_low & ~is_unfed & (e_folds > 0)), 0, gain)
    counts = (gain >= AMPLIFIED) & ~was_low
    back = jnp.minimum(
        by_precision(top, *MATTERS) * top, jnp.maximum(FLOOR * scale.peak, 1e10 * low)
    )

    own = error_ratios(attempt, jnp.maximum(old, new) + followed) / scale.rtol
    own = jnp.where(old > new / LEAP, own, 0)
    is_miss = own > jnp.where(error_ratios(attempt, abs(attempt.y - point.y)) > 1, BINDING, 1)
    finest = jnp.maximum(FINEST * age, 2 * SHORTEST * resolution(point.t))
    ratio = jnp.where(survey.misses > MAX_MISSES, 0, own).max()
    ratio = jnp.minimum(ratio, (0.5 * dt / finest) ** ivp.scheme.order)
    leap = jnp.where(is_unfed & ~attempt.is_shortest, e_folds, 0).max() / jnp.log(LOW_LEAP)
    survey = Survey(
        pace,
        gain,
        seed,
        was_low,
        jnp.where(counts, jnp.minimum(survey.lowest_seed, seed), survey.lowest_seed),
        jnp.where(is_miss, survey.misses + 1, jnp.maximum(survey.misses - 1, 0)),
        survey.has_lived | (old > 0) | (new > 0) | (feed > 0),
        survey.is_lost | ((gain >= AMPLIFIED) & was_low & (new >= back)),
        survey.rounding + _rounding(ivp, attempt) / scale.level,
    )
    lowest = jnp.where(ivp.species(survey.has_lived), held, -jnp.inf)
    if point.empty is not None:
        lowest = jnp.where(point.empty, -jnp.inf, lowest)
    lowest = ivp.equations.graph.except_free(lowest, jnp.full_like(lowest, -jnp.inf))
    return survey, jnp.maximum(ratio, jnp.maximum(leap, 0) ** ivp.scheme.order), lowest


def _rounding(ivp: IVP, attempt: Attempt) -> State:
    """A stiff step goes far on a slope that is a difference of large terms. A slow process that is
    lost in their rounding is lost in every pass."""
    point, eps = attempt.point, jnp.finfo(attempt.t.dtype).eps
    if attempt.t.dtype == jnp.float64 or not ivp.scheme.linearises:
        return jnp.zeros_like(point.y)
    flow, y = ivp.flow(point), ivp.species(point.y)
    rates = flow.rates(point.t, y)
    lost = (eps / 4 * attempt.dt) * turnover(flow, point.t, y, rates)[0]
    effect = linearise(flow, point.t, y, rates, attempt.dt / 4).factors.solve(lost)
    return jnp.pad(jnp.nan_to_num(abs(effect)), (0, len(point.y) - len(y)))


def _feed(ivp: IVP, attempt: Attempt, is_low: Marks) -> State:
    """The larger of the slopes at the ends of the step, if the species that are low were gone."""
    flow, point = ivp.flow(attempt.point._replace(empty=None)), attempt.point

    def slope(at: tuple[Scalar, State]) -> State:
        y = jnp.where(ivp.species(is_low), 0, ivp.species(at[1]))
        return abs(flow.change(at[1], flow.law(flow.time(at[0]), y)))

    slopes = jax.lax.map(slope, (jnp.stack([point.t, attempt.t]), jnp.stack([point.y, attempt.y])))
    return jnp.nan_to_num(slopes).max(axis=0)
