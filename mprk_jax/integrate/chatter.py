"""Crossings that pile up: events without end, and a state that slides along a switch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from mprk_jax.core.arrays import by_precision, first_of, if_needed
from mprk_jax.core.inputs import is_amount
from mprk_jax.core.types import Flag, Integer, Scalar
from mprk_jax.integrate.brackets import Flags, Values
from mprk_jax.integrate.conditions import jump_in_slope, rate_margins
from mprk_jax.integrate.firing import Crossing
from mprk_jax.integrate.fixed import AbstractGrid
from mprk_jax.integrate.ivp import IVP, Point, Span
from mprk_jax.integrate.status import Status
from mprk_jax.integrate.stepper import Integration

CLOSE = 1e-7, 1.2e-4
"""A crossing this soon after the last, as a part of the time, lengthens the streak by one. The
second number is for float32, where it is a thousand units in the last place."""

AT_ONCE, WEIGHT = (1e-10, 1.2e-5), 5
"""One this soon lengthens it by `WEIGHT`."""

MAX_STREAK, PER_CONDITION, MAX_CONDITIONS = 12, 10, 100
"""The longest streak leaves room for each condition to cross twice at one time."""

MAX_ROUNDS = 1000
"""And for an agenda to act so many times."""

FALLEN = 1e-6
"""A condition has fallen through its root once it is this part of its peak beyond it."""

HASTY = 1e-4
"""An event that fires again within this part of the time may be a bounce that is dying out."""

APPROACH, LEAST_APPROACH = 4.0, 0.01
"""Events that close in on each other need steps that do: at most this many times their last gap,
though no less than this part of the last step."""

JUMP = 1e-9, 1e-4
"""Rates jump at a switch if that changes a step by this part of the largest species."""


class Bounces(NamedTuple):
    """For each event, when it last crossed zero and from which side."""

    t: Values
    side: Values
    band: Values
    returning: Flags
    """Whether it was then sent back, so that it cannot reach the far side without firing again."""
    peak: Values

    def after(
        self, ivp: IVP, crossing: Crossing, end: Point
    ) -> tuple["Bounces", Bool[Array, " events"]]:
        """The update, and the events whose bounces have become too small to see.

        Bounces that shrink fast sink into rounding before they can be counted, and the
        condition then seems to fall through its root.
        """
        assert ivp.events is not None
        events, time, y = ivp.events, ivp.origin + end.t, ivp.species(end.y)
        hit, side, band, last = (
            x[: len(self.t)] for x in (crossing.hit, crossing.sides, crossing.band, crossing.values)
        )
        peak = jnp.fmax(self.peak, abs(last))
        lost = self.returning & ~hit & (self.side * last < -(FALLEN * peak + self.band))
        again = self.returning & (side == self.side) & (end.t - self.t <= HASTY * end.t)
        crossed = jnp.full_like(self.t, end.t), side, band, again
        t, side, band, returning = (
            jnp.where(hit, new, old) for new, old in zip(crossed, self, strict=False)
        )

        def rebounds() -> Flags:
            direction = jnp.ones_like(time), ivp.species(ivp.slope(end))
            return side * jax.jvp(events.conditions, (time, y), direction)[1] > 0

        settled, now = (t == end.t) & ~ivp.is_firing(end), events.conditions(time, y)
        returning |= settled & if_needed(settled.any(), rebounds, settled)
        stays = side * now >= -jnp.where(settled, band, FALLEN * peak + band)
        return Bounces(t, side, band, returning & stays, peak), lost


class Watched(NamedTuple):
    streak: "Streak"
    live: Flag | None
    """Whether the next step is to let the switches flip as they will."""
    longest: Scalar
    """A bound on the next step."""
    status: Integer
    entry: Integer


class Streak(NamedTuple):
    """The time of the last crossing, and a count of those that came with no time between."""

    last: Scalar
    length: Integer
    bounces: Bounces

    @staticmethod
    def start(ivp: IVP, t: Scalar) -> "Streak":
        zeros = jnp.zeros(ivp.event_count, t.dtype)
        bounces = Bounces(zeros - jnp.inf, zeros, zeros, zeros > 0, zeros)
        return Streak(jnp.full_like(t, -jnp.inf), jnp.int32(0), bounces)

    def after(
        self, job: Integration, point: Point, span: Span, crossing: Crossing, end: Point
    ) -> Watched:
        """Take note of a step from `point` to `end`."""
        ivp, dt, gap = job.ivp, span.end - span.start, end.t - self.last
        crossed = crossing.found | ivp.is_firing(point)
        length = jnp.where(crossed, self._lengthened(gap, jnp.maximum(end.t, dt)), self.length)
        piled = crossed & (length > _longest_streak(ivp, len(crossing.hit)))
        at_switch = crossing.found & (crossing.which >= len(crossing.hit) - rate_margins(ivp))
        status = Status.TOO_MANY_EVENTS.where(piled & ~at_switch, Status.SUCCESS)

        live = None if point.live is None else piled & at_switch
        if live is not None and not isinstance(job.controller, AbstractGrid):
            # Where the rates do not jump, a step may as well cross the switch.
            slides = if_needed(live, lambda: _rates_jump(ivp, point, end, dt), jnp.zeros((), bool))
            status = Status.SLIDING.where(slides, status)

        bounces, entry = self.bounces, crossing.which
        if end.log is not None:
            bounces, lost = bounces.after(ivp, crossing, end)
            y = ivp.species(end.y)
            spoiled = ~is_amount(ivp.equations.graph.except_free(y, abs(y)))
            for failure, flags in ((Status.TOO_MANY_EVENTS, lost), (Status.BAD_UPDATE, spoiled)):
                status = failure.where(flags.any(), status)
                entry = jnp.where(flags.any(), first_of(flags), entry)
            status = jnp.where(end.log.status == Status.SUCCESS, status, end.log.status)

        fired = crossing.hit[: ivp.event_count].any()
        longest = jnp.where(fired, jnp.maximum(APPROACH * gap, LEAST_APPROACH * dt), jnp.inf)
        last = jnp.where(crossed if point.live is None else crossed | point.live, end.t, self.last)
        return Watched(Streak(last, length, bounces), live, longest, status, entry)

    def _lengthened(self, gap: Scalar, time: Scalar) -> Integer:
        weight = jnp.where(
            gap <= by_precision(gap, *AT_ONCE) * time, jnp.int32(WEIGHT), jnp.int32(1)
        )
        return jnp.where(gap <= by_precision(gap, *CLOSE) * time, self.length + weight, 0)


def _longest_streak(ivp: IVP, conditions: int) -> int:
    has_agenda = ivp.events is not None and ivp.events.agenda is not None
    usual = MAX_STREAK + PER_CONDITION * min(conditions, MAX_CONDITIONS)
    return usual + WEIGHT * MAX_ROUNDS * has_agenda


def _rates_jump(ivp: IVP, point: Point, end: Point, dt: Scalar) -> Flag:
    least = by_precision(dt, *JUMP) * abs(ivp.species(end.y)).max()
    return jnp.any(dt * abs(jump_in_slope(ivp, point, end)) > least)
