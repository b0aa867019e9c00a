"""What happens at the end of a step: which events are due, and the first of them."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mprk_jax.core.arrays import by_precision, first_of, if_needed, resolution
from mprk_jax.core.types import Flag, Integer, PyTree, Scalar, Species, State
from mprk_jax.integrate.brackets import Flags, Values
from mprk_jax.integrate.events import (
    Agenda,
    BoundAgenda,
    Event,
    Memory,
    Trigger,
    trace_conditions,
    trace_update,
)
from mprk_jax.systems.base import AbstractSystem
from mprk_jax.tracing.program import Traced
from mprk_jax.tracing.switches import find_switches

LOGGED = 64
"""How many of each event's times are kept."""

LEAST_BAND = 1e-9, 1e-4
"""A condition that has fired is on its root within this part of its size, by precision."""

Marks = Bool[np.ndarray, " events"]


class EventLog(NamedTuple):
    counts: Int[Array, " events"]
    times: Float[Array, "events logged"]
    pending: Flags
    """Those that are triggered, and fire in the steps of size zero that follow."""
    band: Values
    """A condition within this of zero is still on the root at which it fired."""
    reached: Values
    """For one that came to exactly zero without firing, the side that it was heading for."""
    memory: Memory | None
    busy: Flag | None
    """Whether the agenda is due."""

    @property
    def is_firing(self) -> Flag:
        return self.pending.any() if self.busy is None else self.pending.any() | self.busy

    @property
    def status(self) -> Integer:
        return jnp.int32(0) if self.memory is None else self.memory[1].astype(jnp.int32)


class Crossing(NamedTuple):
    """The first time in a step at which an event fires or a switch flips, if one is `found`."""

    found: Flag
    t: Scalar
    y: State
    which: Integer
    """The condition that sets the time."""
    hit: Flags
    sides: Values
    """The sign of each condition just before."""
    band: Values
    values: Values
    """The conditions there, or else at the end of the step, with their switches still held."""
    size: Values
    """The largest that each has been in the step."""


class Events(eqx.Module):
    """A list of events, bound to their `args`."""

    condition: Traced
    updates: tuple[Traced | None, ...]
    agenda: BoundAgenda | None
    directions: tuple[int, ...] = eqx.field(static=True)
    _triggers: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, given: list[Event], system: AbstractSystem, y: Array, args: PyTree) -> None:
        events = [x for x in given if not isinstance(x, Agenda)]
        agendas = [x for x in given if isinstance(x, Agenda)]
        if len(agendas) > 1 or not events:
            raise ValueError("`events` must hold the events of one model whole, and only once.")
        self.condition = trace_conditions(events, y, args)
        self.updates = tuple(trace_update(x, system, y, args) for x in events)
        self.agenda = BoundAgenda.of(agendas[0], y, args) if agendas else None
        self.directions = tuple(x.direction for x in events)
        self._triggers = tuple(isinstance(x, Trigger) for x in events)

    @property
    def count(self) -> int:
        return len(self.directions)

    @property
    def triggers(self) -> Marks:
        return np.array(self._triggers)

    @property
    def has_switches(self) -> bool:
        """Whether a condition can jump. A `Trigger` says itself where it does."""
        return not all(self._triggers) and bool(find_switches(self.condition.program)[0])

    @property
    def dependence(self) -> tuple[Marks, Marks]:
        """Which conditions depend on time, and which on the state."""
        program = self.condition.program
        of_time, of_state = (list(program.depending_on([slot])) for slot in (0, 1))
        return np.isin(program.outputs, of_time), np.isin(program.outputs, of_state)

    def conditions(self, t: Scalar, y: Species) -> Values:
        return jnp.stack(self.condition(t, y))

    def start(self, t: Scalar, y: Species) -> EventLog:
        zeros = jnp.zeros(self.count, y.dtype)
        times = jnp.full((self.count, LOGGED), jnp.nan, y.dtype)
        memory = None if self.agenda is None else self.agenda.first_memory(t, y)[0]
        busy = self._is_busy(t, y, memory)
        band = jax.lax.stop_gradient(self._first_band(t, y))
        return EventLog(zeros.astype(jnp.int32), times, zeros > 0, band, zeros, memory, busy)

    def _first_band(self, t: Scalar, y: Species) -> Values:
        """A root within the rounding of the first time is at the start, and so does not fire."""
        of_time, of_state = self.dependence
        if not (alone := of_time & ~of_state & ~self.triggers).any():
            return jnp.zeros(self.count, y.dtype)
        now, *soon = (abs(self.conditions(t + n * resolution(t), y)) for n in (0, 4, 8, 12))
        rises = jnp.minimum(soon[1] - soon[0], soon[2] - soon[1]) > now  # Twice, unlike a jump.
        return jnp.where(alone & rises, soon[0], 0)

    def _is_busy(self, t: Scalar, y: Species, memory: Memory | None) -> Flag | None:
        if self.agenda is None or memory is None:
            return None
        return self.agenda.is_due(t, jnp.concatenate([y, memory]))[0]

    def _allow(self, sides: Values) -> Flags:
        """Whether a crossing from these sides has the direction that each event asks for."""
        return (sides != 0) & (np.array(self.directions, sides.dtype) * sides <= 0)

    def fire(
        self, log: EventLog, crossing: Crossing, t: Scalar, undosed: Species, y: Species
    ) -> tuple[Species, EventLog, Flag]:
        """Fire the first event that is due. Return the state, the log, and whether that is all."""
        before, came_from = self.conditions(t, undosed), crossing.sides[: self.count]
        hit, band = crossing.hit[: self.count] & self._allow(came_from), crossing.band[: self.count]
        band = jnp.where(hit, band, log.band)
        if self.has_switches:
            jumped, near = self._jumps(log, crossing, t, undosed, before)
            hit, band = hit | jumped, jnp.where(jumped, 2 * near, band)
        due = log.pending | hit
        first = self._first(due, log)
        y, times, memory = self._updated(log, first, t, y)

        after = self.conditions(t, y)
        sides = jnp.where(before == 0, -came_from, jnp.sign(before))
        carried = self._allow(sides) & (sides * after <= 0) & (after != before) & ~due
        band = jax.lax.stop_gradient(jnp.where(abs(after) <= band, band, 0))
        heading = jnp.where(log.reached != 0, log.reached, -came_from)
        stays_at_zero = (before == 0) & (after == 0) & ~due & (band == 0)
        log = EventLog(
            counts=log.counts + first.astype(jnp.int32),
            times=times,
            pending=(due & ~first) | (carried & jnp.any(y != undosed)),
            band=band,
            reached=jnp.where(stays_at_zero & ~self._allow(-heading), heading, 0),
            memory=memory,
            busy=self._is_busy(t, y, memory),
        )
        ending = np.array([function is None for function in self.updates]) & ~self.triggers
        return y, log, (first & ending).any()

    def _first(self, due: Flags, log: EventLog) -> Flags:
        """Triggers change nothing, so they all fire at once. An agenda comes before the others."""
        others = due & ~self.triggers if log.busy is None else due & ~self.triggers & ~log.busy
        is_first = np.arange(self.count, dtype=np.int32) == first_of(others)
        return (due & self.triggers) | (others & is_first)

    def _updated(
        self, log: EventLog, first: Flags, t: Scalar, y: Species
    ) -> tuple[Species, Array, Memory | None]:
        def update() -> Species:
            state = y
            for i, function in enumerate(self.updates):
                if function is not None:
                    state = jnp.where(first[i], function(t, y)[0], state)
            return state

        state = if_needed(first.any(), update, y)
        places = np.arange(self.count, dtype=np.int32), jnp.where(first, log.counts, LOGGED)
        times = log.times.at[places].set(t, mode="drop", unique_indices=True)
        if self.agenda is None or log.memory is None or log.busy is None:
            return state, times, None
        act, both = self.agenda.act, jnp.concatenate([state, log.memory])
        state, memory = if_needed(log.busy, lambda: act(t, both), [state, log.memory])
        return state, times, memory

    def _jumps(
        self, log: EventLog, crossing: Crossing, t: Scalar, y: Species, now: Values
    ) -> tuple[Flags, Values]:
        """The conditions that a switch takes across zero or to it, and how near counts as zero."""
        held, hit = crossing.values[: self.count], crossing.hit[: self.count]
        drift = self.conditions(t + 4 * resolution(t), y) - now
        slight = abs(now - held) / 8  # What lasts only an instant jumps back, and does not drift.
        drift = jnp.where(now == 0, jnp.clip(drift, -slight, slight), drift)
        size = jnp.maximum(abs(now - held), crossing.size[: self.count])
        near = abs(drift) + by_precision(t, *LEAST_BAND) * size
        sides = jnp.where(abs(held) <= near, crossing.sides[: self.count], jnp.sign(held))
        reaches = (sides * now <= near) | (abs(held) <= near)
        leaves_zero = (abs(now) <= near) & self._allow(-jnp.sign(drift))
        has_jumped = crossing.hit[self.count :].any() & (abs(now - held) > 4 * near)
        is_new = ~hit & ~self.triggers & (abs(held) > log.band)
        return has_jumped & is_new & reaches & (self._allow(sides) | leaves_zero), near
