"""Events: what users write, and what happens when one fires."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mprk_jax.core.arrays import first_of, if_needed
from mprk_jax.core.types import Flag, Integer, Scalar, Species, State
from mprk_jax.systems.base import AbstractSystem, RateFunction, call, trace_flat
from mprk_jax.systems.program import Traced

LOGGED = 64
"""How many of each event's times are kept."""


class Event(eqx.Module):
    """It fires where `condition(t, y, args)` reaches or crosses zero, but not at the start.

    Events that fire at one time do so in the order of their list. A dose, or the update of
    another event, fires one if it carries its condition across zero.

    Args:
        condition: returns one number.
        update: returns the state after the event, from `(t, y, args)`. Without it the
            solve ends at the event, with success.
        direction: 1 to fire only upwards, -1 only downwards, or 0 either way.
    """

    condition: RateFunction
    update: Callable[..., Any] | None
    direction: int = eqx.field(static=True)

    def __init__(
        self,
        condition: RateFunction,
        update: Callable[..., Any] | None = None,
        *,
        direction: int = 0,
    ) -> None:
        if not callable(condition):
            raise TypeError(f"`condition` must be a function of (t, y, args), not {condition!r}.")
        if update is not None and not callable(update):
            raise TypeError(f"`update` must be a function of (t, y, args), not {update!r}.")
        if direction not in (-1, 0, 1):
            raise ValueError(f"`direction` must be -1, 0 or 1, but is {direction!r}.")
        self.condition, self.update, self.direction = condition, update, int(direction)


class LatchedEvent(Event):
    """An event whose update gets a fourth argument: the state when it was triggered."""


def _conditions(events: list[Event], t: Scalar, y: Array, args: Any) -> Array:
    def number(event: Event, *inputs: Any) -> Array:
        value = jnp.squeeze(jnp.asarray(event.condition(*inputs)))
        if value.dtype == bool:
            raise TypeError(
                "`condition` must return a number that crosses zero, such as `y[0] - level`, "
                "and not the result of a comparison."
            )
        return value

    return jnp.stack([call("condition", eqx.Partial(number, e), t, y, args, ()) for e in events])


def _update(event: Event, t: Scalar, states: Array, system: AbstractSystem, args: Any) -> Array:
    y, triggered = states
    rest = (triggered,) if isinstance(event, LatchedEvent) else ()

    def update(*inputs: Any) -> Any:
        assert event.update is not None
        return system.as_state("update(t, y, args)", event.update(*inputs, *rest))

    return call("update", update, t, y, args, y.shape).ravel()


class EventLog(NamedTuple):
    counts: Int[Array, " events"]
    times: Float[Array, "events logged"]
    pending: Bool[Array, " events"]
    """Those that are triggered, and fire in the steps of size zero that follow."""
    band: Float[Array, " events"]
    """A condition within this of zero is still on the root at which it fired."""
    triggered: tuple[Species | None, ...]


class Crossing(NamedTuple):
    """The first time in a step at which an event fires or a switch flips, if one is `found`."""

    found: Flag
    t: Scalar
    y: State
    which: Integer
    """The condition that sets the time."""
    hit: Bool[Array, " conditions"]
    sides: Float[Array, " conditions"]
    """The sign of each condition just before."""
    band: Float[Array, " conditions"]
    left: Float[Array, " conditions"]
    """The side that each left for, if the step began on its root, and else zero."""


class Events(eqx.Module):
    """A list of events, bound to their `args`."""

    condition: Traced
    updates: tuple[Traced | None, ...]
    directions: tuple[int, ...] = eqx.field(static=True)
    latched: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, events: list[Event], system: AbstractSystem, y: Array, args: Any) -> None:
        both: Any = jax.ShapeDtypeStruct((2, *y.shape), y.dtype)
        self.condition = trace_flat(_conditions, y, events, args)
        self.updates = tuple(
            e.update and trace_flat(_update, both, e, system, args) for e in events
        )
        self.directions = tuple(e.direction for e in events)
        self.latched = tuple(isinstance(e, LatchedEvent) for e in events)

    def conditions(self, t: Scalar, y: Species) -> Float[Array, " events"]:
        return self.condition(t, y)[0]

    def start(self, y0: Species) -> EventLog:
        zeros = jnp.zeros(len(self.directions), y0.dtype)
        times = jnp.full((len(zeros), LOGGED), jnp.nan, y0.dtype)
        triggered = tuple(y0 if latched else None for latched in self.latched)
        return EventLog(zeros.astype(jnp.int32), times, zeros > 0, zeros, triggered)

    def allow(self, sides: Float[Array, "*nodes events"]) -> Bool[Array, "*nodes events"]:
        """Whether a crossing from these sides has the direction that each event asks for."""
        directions = np.broadcast_to(np.array(self.directions, sides.dtype), sides.shape)
        return (sides != 0) & (directions * sides <= 0)

    def fire(
        self, log: EventLog, crossing: Crossing, t: Scalar, undosed: Species, y: Species
    ) -> tuple[Species, EventLog, Flag]:
        """Fire the first event that is due. Return the state, the log, and whether that is all."""
        count = len(self.directions)
        hit, before = crossing.hit[:count], self.conditions(t, undosed)
        due = log.pending | hit
        first = due & (np.arange(count, dtype=np.int32) == first_of(due))
        triggered = _latch(log.triggered, hit, undosed)

        def update() -> tuple[Species, Array]:
            state = y
            for i, (function, old) in enumerate(zip(self.updates, triggered, strict=True)):
                if function is not None:
                    both = jnp.concatenate([y, y if old is None else old])
                    state = jnp.where(first[i], function(t, both)[0], state)
            slot = (
                jnp.where(first, log.counts, -1)[:, None] == np.arange(LOGGED, dtype=np.int32)[None]
            )
            return state, jnp.where(slot, t, log.times)

        y, times = if_needed(due.any(), update, (y, log.times))
        after = self.conditions(t, y)
        sides = jnp.where(before == 0, -crossing.sides[:count], jnp.sign(before))
        carried = self.allow(sides) & (sides * after <= 0) & (after != before) & ~due
        carried &= jnp.any(y != undosed)
        band = jnp.where(hit, crossing.band[:count], log.band)
        band = jax.lax.stop_gradient(jnp.where(abs(after) <= band, band, 0))
        ending = np.array([function is None for function in self.updates])
        counts, pending = log.counts + first.astype(jnp.int32), (due & ~first) | carried
        return (
            y,
            EventLog(counts, times, pending, band, _latch(triggered, carried, y)),
            (first & ending).any(),
        )


def _latch(
    states: tuple[Species | None, ...], now: Array, y: Species
) -> tuple[Species | None, ...]:
    return tuple(None if x is None else jnp.where(now[i], y, x) for i, x in enumerate(states))
