"""What the stepping loop watches for besides the error."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.tracing import if_needed
from mprk_jax.core.vector import Flag, Scalar, Vec
from mprk_jax.integrate.events import Crossing
from mprk_jax.integrate.ivp import IVP, Point, Span
from mprk_jax.integrate.status import Integer, Outcome, Status
from mprk_jax.systems.laws import MassAction


def find_overdrawn(ivp: IVP, point: Point, dt: Scalar, end: Vec) -> Vec | None:
    """The species that a step empties, and that the equations go on draining at zero."""
    equations = ivp.equations
    if isinstance(equations.law, MassAction) and not equations.signed:
        return None
    flow, y = ivp.flow(point), point.y.with_tally(None)
    no = y.map(lambda y: jnp.zeros_like(y, bool))
    drained = -dt * ivp.slope(point)
    emptied = y.map(lambda y, out, end: (y < 0.5 * out) & (end < 1e-2 * out), drained, end)
    emptied = equations.graph.except_free(emptied, no)

    def probe() -> Vec:
        empty = y.map(lambda y, emptied: jnp.where(emptied, 0, y), emptied)
        slope = flow.net(equations.law(flow.time(point.t), empty))
        noise = 4 * jnp.finfo(dt.dtype).eps * y.max()

        def entry(emptied: Array, slope: Array, y: Array, start: Array) -> Array:
            least = jnp.where(start > 0, jnp.minimum(noise, 1e-9 * start), noise)
            return emptied & (y < -0.5 * dt * slope) & (-slope * jnp.maximum(point.t, dt) > least)

        return emptied.map(entry, slope, y, Vec.of(ivp.y0, y.unrolled))

    return if_needed(emptied.any(), probe, no)


def is_stiff(ivp: IVP, point: Point, dt: Scalar) -> Flag:
    """Whether some species turns over within a step of `dt`."""
    flow = ivp.flow(point)
    rates = flow.rates(point.t, point.y)
    outflow = 0.5 * (flow.patankar.graph.gross(rates.map(abs)) - flow.net(rates))
    return outflow.map(
        lambda out, y: (y > flow.patankar.trace) & (dt * out > 0.2 * y), point.y
    ).any()


class Streak(NamedTuple):
    """The time of the last crossing, and a count of those that came with no time between."""

    last: Scalar
    length: Integer
    bounces: "Bounces"

    @staticmethod
    def start(ivp: IVP, t: Scalar) -> "Streak":
        zeros = jnp.zeros(0 if ivp.events is None else len(ivp.events.directions), t.dtype)
        bounces = Bounces(zeros, zeros, zeros > 0, zeros > 0)
        return Streak(jnp.full_like(t, -jnp.inf), jnp.int32(0), bounces)


class Bounces(NamedTuple):
    """For each event, when it last fired and from which side."""

    t: Array
    side: Array
    rebounded: Array
    """Whether its condition then went back to that side."""
    hasty: Array
    """Whether it then fired just after a rebound."""

    def watch(self, crossing: Crossing) -> tuple["Bounces", Array]:
        """The update, and the events whose bounces have become too small to see.

        Bounces that shrink fast sink into rounding before they can be counted, and the
        condition then seems to fall through its root.
        """
        hit, side, left = (x[: len(self.t)] for x in (crossing.hit, crossing.sides, crossing.left))
        rebounded = jnp.where(left != 0, left == self.side, self.rebounded)
        soon = crossing.t - self.t <= 1e-4 * crossing.t
        fired = Bounces(
            jnp.full_like(self.t, crossing.t), side, jnp.zeros_like(hit), rebounded & soon
        )
        waiting = self._replace(rebounded=rebounded, hasty=self.hasty & (left == 0))
        new = Bounces(*(jnp.where(hit, a, b) for a, b in zip(fired, waiting, strict=True)))
        return new, self.hasty & (left == -self.side)


def watch_crossings(
    ivp: IVP, point: Point, span: Span, crossing: Crossing, end: Point, streak: Streak, fixed: bool
) -> tuple[Streak, Flag, Integer, Integer]:
    """The new streak, whether the next step is live, and a status with the entry it names."""
    events = 0 if ivp.events is None else len(ivp.events.directions)
    eps, dt = float(jnp.finfo(end.t.dtype).eps), span.end - span.start
    gap, scale = end.t - streak.last, jnp.maximum(end.t, dt)
    weight = jnp.where(gap <= max(1e-10, 100 * eps) * scale, jnp.int32(5), jnp.int32(1))
    count = jnp.where(gap <= max(1e-7, 1000 * eps) * scale, streak.length + weight, 0)
    crossed = crossing.found | ivp.is_firing(point)
    count = jnp.where(crossed, count, streak.length)
    piled = crossed & (count > 12 + 10 * min(len(crossing.hit), 100))
    at_switch = crossing.found & (crossing.which >= events)
    status = jnp.where(piled & ~at_switch, jnp.int32(Status.TOO_MANY_EVENTS), jnp.int32(0))
    entry, live = crossing.which, piled & at_switch
    bounces, lost = streak.bounces.watch(crossing)

    if point.live is not None:
        crossed |= point.live

        def jumps() -> Flag:
            change = ivp.slope(end) - ivp.flow(point).slope(end.t, end.y)
            least = (1e-9 if eps < 1e-10 else 1e-4) * end.y.map(abs).max()
            return change.map(lambda f: dt * abs(f) > least).any()

        if not fixed:  # Where the rates do not jump, a step may as well cross the switch.
            status = jnp.where(
                if_needed(live, jumps, jnp.zeros((), bool)), jnp.int32(Status.SLIDING), status
            )
    if events:
        status = jnp.where(lost.any(), jnp.int32(Status.TOO_MANY_EVENTS), status)
        entry = jnp.where(lost.any(), jnp.argmax(lost).astype(jnp.int32), entry)
        y = ivp.equations.graph.except_free(end.y, end.y.map(abs)).array
        sound = (y >= 0) & (y < jnp.inf)
        status = jnp.where(sound.all(), status, jnp.int32(Status.BAD_UPDATE))
        entry = jnp.where(sound.all(), entry, jnp.argmin(sound).astype(jnp.int32))
    return Streak(jnp.where(crossed, end.t, streak.last), count, bounces), live, status, entry


def diagnose(ivp: IVP, point: Point, t_next: Scalar, outcome: Outcome) -> Outcome:
    """Tell a negative rate, which a step sees as NaN, from other failures, and find it."""
    if ivp.equations.signed:
        return outcome
    signed = dataclasses.replace(ivp, equations=dataclasses.replace(ivp.equations, signed=True))

    def find() -> Outcome:
        flow = signed.flow(point if point.live is None else point._replace(live=jnp.ones((), bool)))
        rates = flow.rates(point.t, point.y)
        # An adaptive solve has crept up to the change of sign: look a little further.
        dt = jnp.maximum(t_next - point.t, jnp.finfo(point.t.dtype).eps ** 0.5 * point.t)
        ahead = flow.rates(point.t + dt, point.y + dt * flow.net(rates))
        negative = (rates.array < 0) | (ahead.array < 0)
        status = jnp.where(negative.any(), jnp.int32(Status.NEGATIVE_RATE), outcome.status)
        return Outcome(status, outcome.t, negative.argmax().astype(jnp.int32))

    suspect = (outcome.status == Status.NOT_FINITE) | (outcome.status == Status.STEP_TOO_SMALL)
    return if_needed(suspect, find, outcome)
