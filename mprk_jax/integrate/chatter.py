"""Crossings that pile up: events without end, and a state that slides along a switch."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mprk_jax.core.arrays import by_precision, first_of, if_needed
from mprk_jax.core.inputs import is_amount
from mprk_jax.core.types import Flag, Integer, Scalar
from mprk_jax.integrate.events import Crossing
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

HASTY = 1e-4
"""An event that fires again within this part of the time may be a bounce that is dying out."""

APPROACH, LEAST_APPROACH = 4.0, 0.01
"""Events that close in on each other need steps that do: at most this many times their last gap,
though no less than this part of the last step."""

JUMP = 1e-9, 1e-4
"""Rates jump at a switch if that changes a step by this part of the largest species."""


class Bounces(NamedTuple):
    """For each event, when it last fired and from which side."""

    t: Float[Array, " events"]
    side: Float[Array, " events"]
    rebounded: Bool[Array, " events"]
    """Whether its condition then went back to that side."""
    hasty: Bool[Array, " events"]
    """Whether it then fired just after a rebound."""

    def after(self, crossing: Crossing) -> tuple["Bounces", Bool[Array, " events"]]:
        """The update, and the events whose bounces have become too small to see.

        Bounces that shrink fast sink into rounding before they can be counted, and the
        condition then seems to fall through its root.
        """
        hit, side, left = (x[: len(self.t)] for x in (crossing.hit, crossing.sides, crossing.left))
        rebounded = jnp.where(left != 0, left == self.side, self.rebounded)
        soon = crossing.t - self.t <= HASTY * crossing.t
        now = jnp.full_like(self.t, crossing.t)
        fired = Bounces(now, side, jnp.zeros_like(hit), rebounded & soon)
        waiting = self._replace(rebounded=rebounded, hasty=self.hasty & (left == 0))
        new = Bounces(*(jnp.where(hit, a, b) for a, b in zip(fired, waiting, strict=True)))
        return new, self.hasty & (left == -self.side)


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
        bounces = Bounces(zeros, zeros, zeros > 0, zeros > 0)
        return Streak(jnp.full_like(t, -jnp.inf), jnp.int32(0), bounces)

    def after(
        self, job: Integration, point: Point, span: Span, crossing: Crossing, end: Point
    ) -> Watched:
        """Take note of a step from `point` to `end`."""
        ivp, dt, gap = job.ivp, span.end - span.start, end.t - self.last
        crossed = crossing.found | ivp.is_firing(point)
        length = jnp.where(crossed, self._lengthened(gap, jnp.maximum(end.t, dt)), self.length)
        most = MAX_STREAK + PER_CONDITION * min(len(crossing.hit), MAX_CONDITIONS)
        piled, at_switch = (
            crossed & (length > most),
            crossing.found & (crossing.which >= ivp.event_count),
        )
        status, entry = (
            Status.TOO_MANY_EVENTS.where(piled & ~at_switch, Status.SUCCESS),
            crossing.which,
        )

        live = None if point.live is None else piled & at_switch
        if live is not None and not isinstance(job.controller, AbstractGrid):
            # Where the rates do not jump, a step may as well cross the switch.
            slides = if_needed(live, lambda: _rates_jump(ivp, point, end, dt), jnp.zeros((), bool))
            status = Status.SLIDING.where(slides, status)

        bounces, lost = self.bounces.after(crossing)
        if ivp.events is not None:
            y = ivp.species(end.y)
            y = ivp.equations.graph.except_free(y, abs(y))
            for failure, flags in (
                (Status.TOO_MANY_EVENTS, lost),
                (Status.BAD_UPDATE, ~is_amount(y)),
            ):
                status = failure.where(flags.any(), status)
                entry = jnp.where(flags.any(), first_of(flags), entry)

        fired = crossing.hit[: ivp.event_count].any()
        longest = jnp.where(fired, jnp.maximum(APPROACH * gap, LEAST_APPROACH * dt), jnp.inf)
        last = jnp.where(crossed if point.live is None else crossed | point.live, end.t, self.last)
        return Watched(Streak(last, length, bounces), live, longest, status, entry)

    def _lengthened(self, gap: Scalar, time: Scalar) -> Integer:
        weight = jnp.where(
            gap <= by_precision(gap, *AT_ONCE) * time, jnp.int32(WEIGHT), jnp.int32(1)
        )
        return jnp.where(gap <= by_precision(gap, *CLOSE) * time, self.length + weight, 0)


def _rates_jump(ivp: IVP, point: Point, end: Point, dt: Scalar) -> Flag:
    change = ivp.species(ivp.slope(end) - ivp.flow(point).slope(end.t, end.y))
    return jnp.any(dt * abs(change) > by_precision(dt, *JUMP) * abs(ivp.species(end.y)).max())
