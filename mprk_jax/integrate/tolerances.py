"""What the error of a step is measured against: `rtol` times each entry's size plus its floor."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.core.arrays import resolution
from mprk_jax.core.types import Flag, Integer, Scalar, Species, State
from mprk_jax.integrate.control import Attempt, ErrorScale
from mprk_jax.integrate.ivp import IVP, Point

FLOOR = 1e-6
"""With no `atol`, a species is followed to `rtol` down to this part of its peak, or further."""

LEAST_START = 1e-14
"""A start below this part of the largest amount may be a placeholder."""

LOST_IN_ROUNDING = 1e4
"""In units of the last place of the largest amount: a species may be made of that rounding."""

ONSET = 1e3
"""In resolutions of time after a stop or a root: what sets in there cannot yet be resolved."""


class Floors(NamedTuple):
    """Below these levels, before and after first passing `early`, an entry's error is absolute."""

    early: State
    late: State
    top: Scalar
    """The largest amount that is to come."""
    patience: Scalar
    """After this many steps, a species that may be made of rounding gets no floor of its own."""


class Record(NamedTuple):
    """Of the accepted steps."""

    steps: Integer
    peak: State
    noise: Species | None
    risen: State | None
    """The time at which each entry passed its early floor."""


class Tolerances(eqx.Module):
    """The floor is `atol / rtol`. With no `atol`, a pilot has `found` the floors."""

    rtol: Scalar
    atol: Float[Array, "*n"] | None
    found: Floors | None = None

    def start(self, ivp: IVP, point: Point) -> Record:
        noise = None if point.empty is None else jnp.zeros_like(ivp.y0)
        risen = None if self.found is None else jnp.full_like(point.y, -jnp.inf)
        return Record(jnp.int32(0), abs(point.y), noise, risen)

    def rough_floors(self, ivp: IVP, top: Scalar) -> Species:
        """Those that need no pilot: from the largest amount so far, or a species' start if less."""
        if self.atol is not None:
            return jnp.broadcast_to(self.atol / self.rtol, ivp.y0.shape)
        top = top if self.found is None else jnp.maximum(top, FLOOR * self.found.top)
        return FLOOR * jnp.where(ivp.y0 != 0, jnp.clip(abs(ivp.y0), LEAST_START * top, top), top)

    def floors(self, ivp: IVP, record: Record, top: Scalar) -> State:
        floors, tallies = self.rough_floors(ivp, top), len(record.peak) - len(ivp.y0)
        floors = jnp.concatenate([floors, jnp.full(tallies, floors.max())]) if tallies else floors
        if self.found is not None:
            early, late, _, patience = self.found
            noise = LOST_IN_ROUNDING * jnp.finfo(top.dtype).eps * top
            let_go = record.peak < jnp.where(record.steps.astype(top.dtype) > patience, noise, 0)
            own = jnp.minimum(jnp.where(record.peak < early, early, late), floors)
            floors = jnp.where(let_go, floors, own)
        if record.noise is None:
            return floors
        return jnp.maximum(floors, jnp.pad(record.noise, (0, tallies)) / self.rtol)

    def scale(self, ivp: IVP, attempt: Attempt, record: Record) -> ErrorScale:
        old, new = abs(attempt.point.y), abs(attempt.y)
        record = _with(record, old, attempt.noise)
        top, reached = ivp.species(record.peak).max(), ivp.species(new).max()
        # A state of zeros has no scale. The first attempt to leave it gives one.
        top = jnp.where((top <= jnp.finfo(top.dtype).tiny) & (reached < jnp.inf), reached, top)
        floors = jnp.maximum(self.floors(ivp, record, top), ivp.least(old) / self.rtol)
        if self.atol is None:  # A trace may vanish, or an input set in, faster than time resolves.
            coarse = jnp.where(_has_just_begun(ivp, attempt.point) | ~old.any(), jnp.inf, top)
            floors = jnp.where(attempt.is_shortest, coarse, floors)
        level, peak = jnp.maximum(old, new), jnp.maximum(record.peak, new)
        return ErrorScale(self.rtol, level + floors, peak + floors, top)

    def after(self, attempt: Attempt, record: Record) -> Record:
        risen, record = record.risen, _with(record, abs(attempt.point.y), attempt.noise)
        if self.found is not None and risen is not None:
            risen = jnp.where(record.peak < self.found.early, attempt.t, risen)
        return _with(record, abs(attempt.y), None)._replace(steps=record.steps + 1, risen=risen)


def _has_just_begun(ivp: IVP, point: Point) -> Flag:
    begin = ivp.window(point)[0]
    begin = begin if point.watched is None else jnp.maximum(begin, point.watched.last)
    return point.t - begin < ONSET * resolution(abs(ivp.origin) + point.t)


def _with(record: Record, sizes: State, noise: Species | None) -> Record:
    if record.noise is not None and noise is not None:
        record = record._replace(
            noise=jnp.maximum(record.noise, jnp.where(noise < jnp.inf, noise, 0))
        )
    return record._replace(peak=jnp.maximum(record.peak, sizes))


def error_ratios(attempt: Attempt, level: State) -> State:
    """Each entry's error over its `level`. NaN counts as infinite."""
    assert attempt.error is not None
    ratios = abs(attempt.error) / level
    return jnp.where(ratios < jnp.inf, ratios, jnp.inf)
