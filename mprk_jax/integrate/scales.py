"""The default `atol`: each species on a scale of its own, which a rough first pass finds.

That *pilot* follows every species to a few per cent, however small it is. It shows how large
each one gets, and whether it is ever amplified from a low level, at which its relative error
then counts. The solve itself keeps the same survey, and is repeated if that shows more.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.vector import Flag, Scalar, Vec
from mprk_jax.integrate.status import Integer
from mprk_jax.systems.patankar import floor_for, trace_of

PILOT_RTOL = 3e-2
FLOOR = 1e-6
"""A species is followed to `rtol` down to this fraction of its peak, or further."""

LEAST_START = 1e-14
"""A start below this fraction of the largest amount may be a placeholder."""

AMPLIFIED = 3.0
"""The e-folds of growth that feeds on itself, from which the level of its seed matters."""


class Floors(NamedTuple):
    """Below these levels, before and after first passing them, a species' error is absolute."""

    early: Vec
    late: Vec
    pilot: Flag
    holds: Flag
    """Whether a species that has lived is held up, to see whether it would ever return."""
    patience: Scalar
    """After this many steps, what is lost in the rounding of the largest species is let go."""


class Survey(NamedTuple):
    """What a pass has seen of each species, besides its peak."""

    pace: Vec
    """Its last relative growth rate times the root of the time. That falls for a power of time."""
    gain: Vec
    seed: Vec
    """The e-folds of amplification since it was at the level `seed`."""
    lowest: Vec
    """The lowest seed from which it was amplified."""
    strikes: Vec
    """How often of late the pilot could not follow it."""
    back: Vec
    due: Vec
    """When it last rose from the depths, and a little later than that if it seemed amplified."""
    debt: Vec
    """The e-folds that it would have fallen further. It is infinite if they cannot be made up."""


def pilot_floors(like: Vec) -> Floors:
    unknown, yes = like.map(lambda x: jnp.full_like(x, jnp.inf)), jnp.ones((), bool)
    return Floors(unknown, unknown, yes, yes, jnp.full_like(like.sum(), jnp.inf))


def start_survey(y: Vec) -> Survey:
    zeros, never = y.map(lambda x: jnp.zeros_like(x, jnp.float32)), pilot_floors(y).late
    return Survey(
        y.map(jnp.zeros_like), zeros, y.map(abs), never, zeros, never, never, y.map(jnp.zeros_like)
    )


def depths(top: Scalar) -> tuple[Scalar, ...]:
    """Where a pilot holds a species, follows it, may owe its growth to the holding, and not."""
    factors = (1e4, 1e8, 1e20, 1e40) if top.dtype == jnp.float64 else (1e1, 1e4, 1e7, 1e10)
    return tuple(factor * trace_of(floor_for(Vec((top,)))) for factor in factors)


def coarse_floors(start: Vec, top: Scalar) -> Vec:
    """Floors that need no pilot: from the largest amount so far, or a species' start if less."""
    return start.map(
        lambda y: FLOOR * jnp.where(y != 0, jnp.clip(abs(y), LEAST_START * top, top), top)
    )


def fine_floors(floors: Floors, coarse: Vec, peak: Vec, top: Scalar, steps: Integer) -> Vec:
    noise = jnp.where(
        steps.astype(top.dtype) > floors.patience, 1e4 * jnp.finfo(top.dtype).eps * top, 0
    )

    def entry(early: Array, late: Array, coarse: Array, peak: Array) -> Array:
        own = jnp.minimum(jnp.where(peak < early, early, late), coarse)
        return jnp.where(peak < noise, coarse, own)

    return floors.early.map(entry, floors.late, coarse, peak)


def observe(
    survey: Survey, old: Vec, new: Vec, slope: Vec, times: tuple[Scalar, ...], top: Scalar
) -> Survey:
    """The survey after a step. `times` are the last stop, the step's ends, and the last time."""
    stop, t, t_next, end = times
    dt = t_next - t
    weight = jnp.sqrt(t - stop + dt / 2) / jnp.where(dt > 0, dt, 1)
    held, followed, doubtful, safe = depths(top)

    def entry(old: Array, new: Array, slope: Array, *seen: Array) -> tuple[Array, ...]:
        pace, gain, seed, lowest, strikes, back, due, debt = seen
        ratio = jnp.clip(new / jnp.maximum(old, held), 1e-9, 1e9)
        growth = jnp.log(ratio.astype(jnp.float32))
        now = growth.astype(dt.dtype) * weight
        seed = jnp.where(gain > 0, seed, old)
        gain += jnp.where((growth > 0) & (now >= pace), jnp.minimum(growth, 1), 0)
        # A run of growth is over if it is undone, or if most of it was fed from elsewhere.
        fed = (gain < AMPLIFIED) & (new > 1e5 * seed)
        gain = jnp.where(fed | (new < 2 * seed) & (growth < 0), 0, gain)
        amplified, deep = gain >= AMPLIFIED, seed < doubtful
        lowest = jnp.where(amplified & (seed >= 10 * followed), jnp.minimum(lowest, seed), lowest)
        rises = (old < safe) & (new >= safe)
        late = t + dt * (1 + 2 / growth.astype(dt.dtype))
        due = jnp.where(rises & amplified & deep, late, due)
        debt += jnp.where(old <= held * 1.01, dt * jnp.maximum(-slope, 0) / held, 0)
        hopeless = amplified & deep & (debt * dt > 30 * growth.astype(dt.dtype) * (end - t))
        debt = jnp.where(rises & (debt < jnp.inf), jnp.where(hopeless, jnp.inf, 0), debt)
        return now, gain, seed, lowest, strikes, jnp.where(rises, t, back), due, debt

    columns = zip(old.parts, new.parts, slope.parts, *(x.parts for x in survey), strict=True)
    return Survey(*map(Vec, zip(*(entry(*column) for column in columns), strict=True)))


def floors_from(survey: Survey, peak: Vec, end: Vec, signed: Vec) -> tuple[Vec, Vec]:
    """The early and the late floor of each species. One that is `signed` may cross zero."""

    def late(peak: Array, end: Array, lowest: Array, signed: Array) -> Array:
        kept = jnp.where(
            abs(end) > 1e-15 * peak,
            jnp.clip(100 * abs(end), 1e-12 * peak, FLOOR * peak),
            FLOOR * peak,
        )
        return jnp.where(
            peak > 0, jnp.minimum(jnp.where(signed, 1e-3 * peak, kept), 0.1 * lowest), jnp.inf
        )

    def early(peak: Array, lowest: Array) -> Array:
        return jnp.where(peak > 0, jnp.minimum(1e-3 * peak, 0.1 * lowest), jnp.inf)

    return peak.map(early, survey.lowest), peak.map(late, end, survey.lowest, signed)
