"""The initial value problem: a scheme, equations, a start, and what happens on the way."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.arrays import by_precision, if_needed, pick, resolution, select, snap
from mprk_jax.core.compiled import compiled
from mprk_jax.core.types import Flag, Integer, PyTree, Scalar, Species, State, Times
from mprk_jax.integrate.firing import Crossing, EventLog, Events
from mprk_jax.integrate.rest import Rest
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import AbstractCurve, Update
from mprk_jax.systems.flow import Clock, Equations, Flow
from mprk_jax.systems.laws import TracedLaw

FUTURE = (1e-6, 1e30, 256), (1e-6, 1e20, 192)
"""Whether a rest lasts is tried from the first time ahead to the second, at so many times."""


class Point(NamedTuple):
    """A state between two steps. What a problem has no use for is `None`."""

    t: Scalar
    y: State
    leg: Integer | None = None
    """The number of stops passed."""
    live: Flag | None = None
    """Whether the next step lets the switches in the rates flip as they will."""
    log: EventLog | None = None
    done: Flag | None = None
    """Whether an event, or a state of rest, has ended the solve."""
    memory: PyTree = None
    """What the scheme carries from step to step."""


class Span(NamedTuple):
    """A step, as its dense output is read."""

    start: Scalar
    end: Scalar
    curve: AbstractCurve


class IVP(eqx.Module):
    """`stops` are the start, the breaks and doses in order, and the end, all from `origin`.

    No step crosses a stop, and `jumps[i]` is added on reaching `stops[i + 1]`. Equal
    stops are joined by steps of size zero.
    """

    scheme: AbstractScheme = eqx.field(static=True)
    equations: Equations
    y0: Species
    origin: Scalar
    stops: Float[Array, " stops"]
    jumps: Float[Array, "stops-2 n"] | None
    events: Events | None
    rest: Rest | None
    tally: bool = eqx.field(static=True)

    @property
    def has_conditions(self) -> bool:
        return self.events is not None or self.equations.law.has_switches

    @property
    def event_count(self) -> int:
        return 0 if self.events is None else self.events.count

    def species(self, y: State) -> Species:
        return self.equations.graph.species(y)

    def first_state(self) -> State:
        return jnp.pad(self.y0, (0, self.equations.graph.rates)) if self.tally else self.y0

    def start(self) -> Point:
        t, y, no = self.stops[0], self.first_state(), jnp.zeros((), bool)
        leg = jnp.zeros((), jnp.int32) if len(self.stops) > 2 else None
        point = Point(t, y, leg, no if self.equations.law.has_switches else None)
        point = point._replace(memory=self.scheme.first_memory(self.flow(point), t, y))
        if self.events is not None:
            point = point._replace(log=self.events.start(self.origin + t, self.y0), done=no)
        return point if self.rest is None else point._replace(done=self.is_at_rest(point))

    def is_at_rest(self, point: Point) -> Flag:
        assert self.rest is not None
        point, rest = jax.lax.stop_gradient(point), self.rest
        y = self.species(point.y)
        holds = rest.holds(self.flow(point), point.t, y) & ~self.is_firing(point)
        if self.events is None and self.equations.law.autonomous:
            return holds

        def lasts(t: Scalar) -> Flag:
            later = point._replace(t=t)
            signs = zip(self._signs(point), self._signs(later), strict=True)
            same = [jnp.all(a == b) for a, b in signs]
            return jnp.stack([rest.holds(self.flow(later), t, y), *same]).all()

        times = point.t + np.geomspace(*by_precision(y, *FUTURE), dtype=y.dtype)
        if point.log is not None and point.log.memory is not None:
            holds &= point.log.memory[0] == jnp.inf
        return if_needed(holds, lambda: jax.lax.map(lasts, times).all(), holds)

    def _signs(self, point: Point) -> list[Array]:
        """The modes of the switches, and the signs of the events' conditions."""
        law, time = self.flow(point).law, self.origin + point.t
        modes = (law.modes or []) if isinstance(law, TracedLaw) else []
        if self.events is None:
            return modes
        return [*modes, self.events.conditions(time, self.species(point.y)) > 0]

    def window(self, point: Point) -> tuple[Scalar, Scalar]:
        """The stops before and after `point`."""
        if point.leg is None:
            return self.stops[0], self.stops[1]
        return pick(self.stops, point.leg), pick(self.stops, point.leg + 1)

    def flow(self, point: Point) -> Flow:
        """What a step from `point` sees: the rates, with their switches held as they are there."""
        clock = Clock(self.origin, *self.window(point))
        flow = self.equations.flow(point.y, clock)
        if point.live is None:
            return flow
        assert isinstance(flow.law, TracedLaw)
        held = flow.law.held(self.switching_time(point.t), flow.lift(point.y), point.live)
        return dataclasses.replace(flow, law=held)

    def switching_time(self, t: Scalar) -> Scalar:
        """The user's time. A switch that lies on the start counts as passed."""
        time, first = self.origin + t, self.origin + resolution(self.origin)
        return snap(time < first, first, time)

    def slope(self, point: Point) -> State:
        return self.flow(point).slope(point.t, point.y)

    def step(self, point: Point, t_next: Scalar) -> tuple[Update, PyTree]:
        flow, dt = self.flow(point), t_next - point.t
        return _advance(self.scheme, point.memory, flow, point.t, point.y, dt)

    def is_firing(self, point: Point) -> Flag:
        """Whether an event is still to fire at `point`."""
        return jnp.zeros((), bool) if point.log is None else point.log.is_firing

    def passes_stop(self, point: Point, t: Scalar) -> Flag:
        """Whether a break or a dose lies between `point` and `t`, or at `t`."""
        if point.leg is None:
            return jnp.zeros((), bool)
        return (point.leg < len(self.stops) - 2) & (self.window(point)[1] <= t)

    def is_before(self, point: Point, t: Scalar) -> Flag:
        before = (point.t < t) | self.passes_stop(point, t)
        if point.log is not None:
            before |= self.is_firing(point) & (point.t <= t)
        return before if point.done is None else before & ~point.done

    def cross(self, point: Point, span: Span, crossing: Crossing) -> tuple[Scalar, State]:
        """The time and the state at which a condition crosses zero."""
        return crossing.t, crossing.y

    def arrive(self, point: Point, span: Span, y: State, crossing: Crossing | None) -> Point:
        """The point after a step from `point` that ended with `y`, unless it was cut short."""
        t, passed = span.end, self.passes_stop(point, span.end) & ~self.is_firing(point)
        if crossing is not None:
            t, y = select(crossing.found, self.cross(point, span, crossing), (t, y))
            passed &= ~crossing.found
        end = point._replace(
            t=t, y=y, leg=None if point.leg is None else point.leg + passed.astype(jnp.int32)
        )
        graph = self.equations.graph
        if self.jumps is not None:
            assert point.leg is not None
            jump = jnp.where(passed, pick(self.jumps, point.leg), 0)
            end = end._replace(y=graph.with_species(y, graph.species(y) + jump))
        if self.events is not None:
            assert point.log is not None and crossing is not None
            states = graph.species(y), graph.species(end.y)
            after, log, done = self.events.fire(point.log, crossing, self.origin + t, *states)
            end = end._replace(y=graph.with_species(y, after), log=log, done=done)
        return end if self.rest is None else end._replace(done=self.is_at_rest(end))

    def output(self, point: Point, span: Span, t: Scalar) -> State:
        """The solution at `t`: that of `point` if it is there, or else inside `span`."""
        inside = t < point.t
        return select(inside, self.within(span, t, inside), self.at(point, t))

    def within(self, span: Span, t: Scalar, inside: Flag) -> State:
        """The solution at `t`, if that is `inside` the step."""
        return span.curve(fraction(span, t, inside))

    def at(self, point: Point, t: Scalar) -> State:
        """The solution at `t`, if that is the time of `point`."""
        return point.y


@compiled
def _advance(
    scheme: AbstractScheme, memory: PyTree, flow: Flow, t: Scalar, y: State, dt: Scalar
) -> tuple[Update, PyTree]:
    return scheme.advance_with(memory, flow, t, y, dt)


def since(origin: Scalar, times: Times) -> Times:
    """`times - origin`, rounded up. So a condition on a time holds at an output at that time."""
    gaps = times - origin
    fixed = jax.lax.stop_gradient(gaps)
    return snap(origin + gaps < times, jnp.nextafter(fixed, jnp.inf), gaps)


def fraction(span: Span, t: Scalar, inside: Flag) -> Scalar:
    """The theta of `t` if it is `inside`, and otherwise 0."""
    return jnp.where(inside, t - span.start, 0) / jnp.where(inside, span.end - span.start, 1)
