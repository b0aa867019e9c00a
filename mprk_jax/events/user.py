"""Events as users write them: a condition, a direction and an update."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mprk_jax.core.arrays import by_precision, first_of, if_needed, resolution, take
from mprk_jax.core.status import Failure, Status
from mprk_jax.core.types import Flag, PyTree, Scalar, Species
from mprk_jax.events.brackets import NARROWEST
from mprk_jax.events.switches import switching_time
from mprk_jax.events.watch import ON_ROOT, AbstractWatch, Crossing, Fired, Flags, Moment, Values
from mprk_jax.systems.base import AbstractSystem, RateFunction, call, trace_flat
from mprk_jax.tracing.held import Held, On
from mprk_jax.tracing.program import Traced
from mprk_jax.tracing.switches import Margins

TOUCH = 4 * NARROWEST
"""A condition on time alone is zero if it would double within so many resolutions of time."""

MAX_BAND = 1e-3
"""The widest that a band can be, as a part of its condition's size."""

FALLEN = 1e-6
"""A condition has fallen through its root once it is this part of its peak beyond it."""

HASTY = 1e-4
"""A hit within this part of the time since the last may be a bounce that is dying out."""


class Event(eqx.Module):
    """It fires where `condition(t, y, args)` reaches or crosses zero, but not at the start.

    Events that fire at one time do so in the order of their list. A dose, or the update of
    another event, fires one if it carries its condition across zero.

    Args:
        condition: returns one number. It may jump, as `t % 24` does.
        update: returns the state after the event, from `(t, y, args)`. Without it the
            solve ends at the event, with success.
        direction: 1 to fire only upwards, -1 only downwards, or 0 either way.
    """

    condition: RateFunction
    update: RateFunction | None
    direction: int = eqx.field(static=True)

    def __init__(
        self,
        condition: RateFunction,
        update: RateFunction | None = None,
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


class BoundEvents(eqx.Module):
    """A list of events, traced with their `args`."""

    conditions: Traced
    updates: tuple[Traced | None, ...]
    directions: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(events: list[Event], system: AbstractSystem, y: Array, args: PyTree) -> "BoundEvents":
        conditions = trace_flat(_conditions, y, events, args)
        updates = (
            None if x.update is None else trace_flat(_update, y, x.update, system, args)
            for x in events
        )
        return BoundEvents(conditions, tuple(updates), tuple(x.direction for x in events))


class Memory(NamedTuple):
    """All but the first three have an entry for each side from which an event fires."""

    modes: list[Array]
    due: Bool[Array, " events"]
    has_jumped: Flag
    seen: Values
    band: Values
    """It is not zero while the condition is still on the root at which it fired, or started."""
    near: Values
    """What the band becomes if it fires now."""
    peak: Values
    fell: Flags
    """The sides from which an event that is still on its root came there."""
    returning: Flags
    """Those to which it was then sent back, so that it cannot go on without firing again."""
    last: Values
    """The time of its last hit."""


class EventWatch(AbstractWatch[Memory]):
    """Its conditions are the sides of the events, and then the margins of the switches in them."""

    def __init__(self, events: BoundEvents) -> None:
        self._updates, self.events = events.updates, len(events.updates)
        self.held = Held(events.conditions, exact=True)
        sides = [(i, x) for i, way in enumerate(events.directions) for x in (1, -1) if x * way <= 0]
        self._owners, self._signs = np.array(sides).T
        reading, self.sides = self.held.reading, len(sides)
        timed = np.array([On.TIME in x for x in reading.results])[self._owners]
        self._of_time_alone = np.array([On.STATE not in x for x in reading.results])[self._owners]
        self._of_time_alone &= timed
        self.timed = np.r_[
            timed, self.held.each_margin([On.TIME in x.on for x in reading.switches])
        ]

    def _signed(self, modes: list[Array], t: Scalar, y: Species) -> Values:
        values = jnp.stack(self.held(t, y))
        if modes:  # Past its switch, a branch may make no sense.
            held = jnp.stack(self.held.holding(modes)(t, y))
            values = jnp.where(jnp.isfinite(held), held, values)
        return take(values, self._owners) * self._signs.astype(values.dtype)

    def _touching(self, modes: list[Array], at: Moment) -> Values:
        values = self._signed(modes, at.t, at.y)
        if not self._of_time_alone.any():
            return values
        later = self._signed(modes, at.t + TOUCH * _grain(at), at.y)
        return jnp.where(
            self._of_time_alone & (jnp.sign(values) * later > 2 * abs(values)), 0, values
        )

    def _drift(self, at: Moment) -> Values:
        """The change within the rounding of time: the lesser of two, as one may be a jump."""
        times = at.t + _grain(at) * np.array([4, 8, 12], at.t.dtype)
        first, second = jnp.diff(jax.lax.map(lambda t: self._signed([], t, at.y), times), axis=0)
        return jnp.where(abs(first) < abs(second), first, second)

    def start(self, at: Moment) -> Memory:
        at = jax.lax.stop_gradient(at)
        modes = self.held.read(switching_time(at), at.y)
        seen, no = self._touching(modes, at), jnp.zeros(self.sides, bool)
        near = jnp.finfo(seen.dtype).tiny + jnp.zeros_like(seen)
        near += abs(self._drift(at)) if self.timed[: self.sides].any() or modes else 0
        band, due = jnp.where(abs(seen) <= near, near, 0), jnp.zeros(self.events, bool)
        return Memory(modes, due, no[0], seen, band, near, abs(seen), no, no, jnp.zeros_like(seen))

    def values(self, memory: Memory, at: Moment, exactly: bool) -> Margins:
        sides = (
            self._signed(memory.modes, at.t, at.y) if exactly else self._touching(memory.modes, at)
        )
        margins = self.held.holding(memory.modes).margins(switching_time(at), at.y)
        return Margins.joined([Margins(sides, jnp.zeros_like(sides)), margins], at.t)

    def bands(self, memory: Memory, like: Scalar) -> Values:
        return jnp.concatenate([memory.band, super().bands(memory, like)[self.sides :]])

    def paces(self, memory: Memory, at: Moment) -> list[Array]:
        return self.held.holding(memory.modes).paces(at.t, at.y)

    def _of_events(self, flags: Flags) -> Bool[Array, " events"]:
        return jnp.any(flags[None] & (self._owners == np.arange(self.events)[:, None]), axis=1)

    def crossed(
        self, memory: Memory, at: Moment, crossing: Crossing, dt: Scalar
    ) -> tuple[Memory, Failure]:
        hit, armed, seen, size = (x[: self.sides] for x in crossing)
        least = by_precision(dt, *ON_ROOT) * size
        near = jnp.clip(2 * abs(seen), least, MAX_BAND * size) + jnp.finfo(dt.dtype).tiny
        peak = jnp.fmax(memory.peak, abs(seen))
        # Bounces that shrink fast sink into rounding, and the condition seems to fall through.
        now = jax.lax.stop_gradient(at.t - at.origin)
        returning = memory.returning & (~hit | (now - memory.last <= HASTY * now))
        lost = self._of_events(returning & ~hit & (seen < -(FALLEN * peak + memory.band)))
        band = jnp.where(armed | (abs(seen) > memory.band), 0, memory.band)
        band = jnp.where((memory.band > 0) & (abs(seen) < least) & ~hit, least, band)
        return Memory(
            memory.modes,
            memory.due | self._of_events(hit),
            crossing.hit[self.sides :].any(),
            seen,
            band,
            jnp.where(dt > 0, jnp.where(abs(seen) <= near, near, least), memory.near),
            peak,
            hit | (memory.fell & ((band > 0) | ~(dt > 0))),
            returning,
            jnp.where(hit, now, memory.last),
        ), Failure.where(Status.TOO_MANY_EVENTS, lost)

    def is_due(self, memory: Memory) -> Flag:
        return memory.due.any()

    def fire(self, memory: Memory, at: Moment) -> Fired[Memory]:
        first, y = np.arange(self.events, dtype=np.int32) == first_of(memory.due), at.y
        for i, update in enumerate(self._updates):
            y = y if update is None else jnp.where(first[i], update(at.t, at.y)[0], y)
        own, least = take(first, self._owners), jnp.finfo(y.dtype).tiny
        band = jnp.where(own, jnp.maximum(memory.near, least), memory.band)
        memory = memory._replace(
            due=memory.due & ~first, seen=jnp.where(own, 0, memory.seen), band=band
        )
        ends = jnp.any(first & np.array([x is None for x in self._updates]))
        return Fired(y, memory, first, ends, Failure.none())

    def look(
        self, memory: Memory, at: Moment, waiting: Flags | None, slope: Callable[[], Species]
    ) -> Memory:
        """A dose, an update or a jump fires an event if it carries its condition to zero."""
        at, old, near = jax.lax.stop_gradient(at), memory.seen, memory.near
        held = self.held.keeping(memory.modes, None if waiting is None else waiting[self.sides :])
        modes = held.read(switching_time(at), at.y)
        new, armed = self._touching(modes, at), old >= memory.band
        carried = armed & (new <= 0)
        if modes:
            drift = if_needed(memory.has_jumped, lambda: self._drift(at), jnp.zeros_like(new))
            slack = 2 * abs(drift) + by_precision(new, *ON_ROOT) * abs(new - old)
            near = jnp.where(memory.has_jumped, jnp.maximum(near, slack), near)
            leaves_zero = (abs(new) <= near) & (drift < 0) & (abs(old) > near + memory.band)
            carried |= memory.has_jumped & (leaves_zero | (armed & (jnp.minimum(old, new) <= near)))
        carried &= (new != old) if waiting is None else (new != old) & ~waiting[: self.sides]
        band = jnp.where(abs(new) <= memory.band, memory.band, 0)

        def rebounds() -> Flags:
            direction = jnp.ones_like(at.t), jax.lax.stop_gradient(slope())
            return jax.jvp(lambda t, y: self._signed(modes, t, y), (at.t, at.y), direction)[1] > 0

        stays = memory.returning & (abs(new - old) <= FALLEN * memory.peak + memory.band)
        on_root = memory.fell & (band > 0) & ~self._of_time_alone
        returning = stays | (on_root & if_needed(on_root.any(), rebounds, on_root))
        due, fell = memory.due | self._of_events(carried), memory.fell | carried
        memory = memory._replace(modes=modes, due=due, seen=new, band=band, near=near)
        return memory._replace(fell=fell, returning=returning)


def _grain(at: Moment) -> Scalar:
    return resolution(jnp.maximum(abs(at.t), at.t - at.origin))


def _conditions(events: list[Event], t: Scalar, y: Array, args: PyTree) -> list[Scalar]:
    def number(event: Event, *inputs: PyTree) -> Array:
        value = jnp.squeeze(jnp.asarray(event.condition(*inputs)))
        if value.dtype == bool:
            raise TypeError(
                "`condition` must return a number that crosses zero, such as `y[0] - level`, "
                "and not the result of a comparison."
            )
        return value

    return [call("condition", eqx.Partial(number, e), t, y, args, ()) for e in events]


def _update(
    function: RateFunction, t: Scalar, y: Array, system: AbstractSystem, args: PyTree
) -> Species:
    def update(*inputs: PyTree) -> Array:
        return system.as_state("update(t, y, args)", function(*inputs))

    return call("update", update, t, y, args, y.shape).ravel()
