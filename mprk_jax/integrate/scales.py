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
    lost: Vec
    """Whether it grew back from a level too low to follow."""


def pilot_floors(like: Vec) -> Floors:
    unknown = like.map(lambda x: jnp.full_like(x, jnp.inf))
    return Floors(unknown, unknown, jnp.ones((), bool), jnp.full_like(like.sum(), jnp.inf))


def start_survey(y: Vec) -> Survey:
    zeros, unknown = y.map(lambda x: jnp.zeros_like(x, jnp.float32)), pilot_floors(y).late
    return Survey(
        y.map(jnp.zeros_like), zeros, y.map(abs), unknown, zeros, zeros.map(lambda x: x > 0)
    )


def held_level(top: Scalar) -> Scalar:
    """The pilot lets no species that has lived fall below this, to see whether it would return."""
    return (1e12 if top.dtype == jnp.float64 else 1e2) * trace_of(floor_for(Vec((top,))))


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


def observe(survey: Survey, old: Vec, new: Vec, dt: Scalar, age: Scalar, held: Scalar) -> Survey:
    """The survey after a step of `dt` that ends `age` after the last stop."""
    weight = jnp.sqrt(age - dt / 2) / jnp.where(dt > 0, dt, 1)
    near, far = (1e6, 1e30) if dt.dtype == jnp.float64 else (1e3, 1e8)

    def entry(old: Array, new: Array, *seen: Array) -> tuple[Array, ...]:
        pace, gain, seed, lowest, strikes, lost = seen
        growth = jnp.log(
            jnp.clip(new / jnp.maximum(old, 1e-6 * held), 1e-9, 1e9).astype(jnp.float32)
        )
        now = growth.astype(dt.dtype) * weight
        seed = jnp.where(gain > 0, seed, old)
        gain += jnp.where((growth > 0) & (now >= pace), jnp.minimum(growth, 1), 0)
        # A run of growth is over if it is undone, or if most of it was fed from elsewhere.
        fed = (gain < AMPLIFIED) & (new > 1e5 * seed)
        gain = jnp.where(fed | (new < 2 * seed) & (growth < 0), 0, gain)
        lowest = jnp.where(gain >= AMPLIFIED, jnp.minimum(lowest, seed), lowest)
        lost |= (gain >= AMPLIFIED) & (seed < near * held) & (new > far * held)
        return now, gain, seed, lowest, strikes, lost

    columns = zip(old.parts, new.parts, *(x.parts for x in survey), strict=True)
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
