"""The initial value problem: all that a solve depends on, and the state between its steps."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mprk_jax.core.arrays import pick, snap
from mprk_jax.core.types import Flag, Integer, PyTree, Scalar, Species, State, Times
from mprk_jax.events.agenda import AgendaWatch, BoundAgenda
from mprk_jax.events.conditions import Conditions, Watched
from mprk_jax.events.switches import Grip, Switches
from mprk_jax.events.user import BoundEvents, EventWatch
from mprk_jax.events.watch import AbstractWatch, Moment
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.systems.flow import Clock, Equations, Flow
from mprk_jax.systems.laws import TracedLaw
from mprk_jax.systems.patankar import floor_for, trace_of
from mprk_jax.systems.rationing import Rationed

if TYPE_CHECKING:
    from mprk_jax.integrate.control import AbstractController
    from mprk_jax.integrate.rest import Rest

SLIVER = 1e-5
"""So much of the least amount that counts is taken for none, in the Jacobian of an empty donor."""


class Point(NamedTuple):
    """A state between two steps. What a problem has no use for is `None`."""

    t: Scalar
    y: State
    leg: Integer | None = None
    """The number of stops passed."""
    watched: Watched | None = None
    empty: Bool[Array, " n"] | None = None
    """The donors that have run out, and give only what they get."""
    overdrawn: Bool[Array, " n"] | None = None
    done: Flag | None = None
    """Whether an event, or a state of rest, has ended the solve."""
    memory: PyTree = None
    """What the scheme carries from step to step."""


class Regime(NamedTuple):
    """The discrete part of a point, which makes the rates smooth during a step."""

    leg: Integer | None
    modes: list[Array] | None
    grip: Grip | None
    empty: Bool[Array, " n"] | None

    @property
    def lean(self) -> "Regime":
        """Without the modes, which can be read again."""
        return self._replace(modes=None)


class StepLimits(NamedTuple):
    total: int
    without_progress: int
    may_grow: bool
    """Whether a finer pass may take more."""
    once_overdrawn: int | None = None
    """In place of `without_progress`, once a species is overdrawn."""


class IVP(eqx.Module):
    """Its times count from the `origin`.

    Attributes:
        ts: the output times.
        stops: the start, the breaks and doses in order, and the end. No step crosses one, and
            equal ones are joined by steps of size zero.
        jumps: row `i` is added on reaching `stops[i + 1]`.
        depth: the stand-in for zero, as a part of the largest species.
        status: what the checks of the inputs found.
        tally: whether the state also totals what each rate has moved.
        take_turns: whether conditions that are hit at once are dealt with one at a time.
    """

    scheme: AbstractScheme = eqx.field(static=True)
    equations: Equations
    y0: Species
    origin: Scalar
    ts: Times
    stops: Float[Array, " stops"]
    controller: "AbstractController[PyTree]"
    depth: Scalar
    status: Integer
    limits: StepLimits = eqx.field(static=True)
    jumps: Float[Array, "stops-2 n"] | None = None
    events: BoundEvents | None = None
    agenda: BoundAgenda | None = None
    rest: "Rest | None" = None
    tally: bool = eqx.field(static=True, default=False)
    dense: bool = eqx.field(static=True, default=False)
    take_turns: bool = eqx.field(static=True, default=False)

    @property
    def capacity(self) -> int:
        """The most points that a pass can go through."""
        return self.limits.total + len(self.stops)

    @property
    def switches(self) -> Switches | None:
        law, graph = self.equations.law, self.equations.graph
        if not isinstance(law, TracedLaw) or not law.switches:
            return None
        return Switches(law.function, graph, not self.controller.is_adaptive, self.take_turns)

    @property
    def conditions(self) -> Conditions | None:
        watches: list[AbstractWatch[PyTree] | None] = [
            None if self.agenda is None else AgendaWatch(self.agenda),
            None if self.events is None else EventWatch(self.events),
            self.switches,
        ]
        found = [x for x in watches if x is not None]
        return Conditions(found, self.take_turns) if found else None

    def species(self, y: State) -> Species:
        return self.equations.graph.species(y)

    def first_state(self) -> State:
        return jnp.pad(self.y0, (0, self.equations.graph.rates)) if self.tally else self.y0

    def least(self, y: State) -> Scalar:
        """No error is asked to be smaller than what the stand-in for zero may cause."""
        return trace_of(floor_for(self.species(y), self.depth))

    def window(self, point: Point) -> tuple[Scalar, Scalar]:
        """The stops before and after `point`."""
        if point.leg is None:
            return self.stops[0], self.stops[1]
        return pick(self.stops, point.leg), pick(self.stops, point.leg + 1)

    def moment(self, point: Point, t: Scalar, y: State) -> Moment:
        """What the conditions see of a state in the step from `point`."""
        floor, y = floor_for(self.species(point.y), self.depth), self.species(y)
        is_low = y <= floor if point.empty is None else (y <= floor) | point.empty
        lifted = self.equations.graph.except_free(jnp.where(is_low, floor, y), y)
        return Moment(self.origin + t, y, lifted, self.origin)

    def regime(self, point: Point) -> Regime:
        is_held = point.watched is not None and self.switches is not None
        modes, grip = point.watched.memories[-1][:2] if is_held and point.watched else (None, None)
        return Regime(point.leg, modes, grip, point.empty)

    def flow(self, point: Point) -> Flow:
        """What a step from `point` sees."""
        return self.flow_in(self.regime(point), point.y)

    def flow_in(self, regime: Regime, y: State, t: Scalar | None = None) -> Flow:
        """Given the time `t`, the modes of the switches are read afresh."""
        equations, switches, (leg, modes, grip, empty) = self.equations, self.switches, regime
        point = Point(self.origin, y, leg, empty=empty)
        flow = equations.flow(y, Clock(self.origin, *self.window(point)), self.depth)
        law = flow.law
        if switches is not None and grip is not None:
            modes = modes if t is None else switches.read(self.moment(point, t, y))
            law = TracedLaw(switches.law(modes or [], grip))
        if empty is not None:
            sliver = SLIVER * flow.patankar.trace
            law = Rationed(law, empty, sliver, equations.graph, equations.has_fluxes)
        return dataclasses.replace(flow, law=law, rtol=self.controller.rtol)

    def slope(self, point: Point) -> State:
        return self.flow(point).slope(point.t, point.y)

    def is_busy(self, point: Point) -> Flag:
        """Whether something is still to fire at `point`."""
        if (conditions := self.conditions) is None or point.watched is None:
            return jnp.zeros((), bool)
        return conditions.is_busy(point.watched)

    def passes_stop(self, point: Point, t: Scalar) -> Flag:
        """Whether a break or a dose lies between `point` and `t`, or at `t`."""
        if point.leg is None:
            return jnp.zeros((), bool)
        return (point.leg < len(self.stops) - 2) & (self.window(point)[1] <= t)

    def is_before(self, point: Point, t: Scalar) -> Flag:
        before = (point.t < t) | self.passes_stop(point, t)
        if point.watched is not None:
            before |= self.is_busy(point) & (point.t <= t)
        return before if point.done is None else before & ~point.done


def since(origin: Scalar, times: Times) -> Times:
    """`times - origin`, rounded up. So a condition on a time holds at an output at that time."""
    gaps = times - origin
    fixed = jax.lax.stop_gradient(gaps)
    return snap(origin + gaps < times, jnp.nextafter(fixed, jnp.inf), gaps)
