"""All that a solve watches, as one vector of conditions, and what happens where a step ends."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mprk_jax.core.arrays import by_precision, first_of, if_needed
from mprk_jax.core.status import Failure, Status
from mprk_jax.core.types import Flag, Integer, PyTree, Scalar, Species
from mprk_jax.events.watch import (
    MAX_REPEATS,
    ON_ROOT,
    AbstractWatch,
    Crossing,
    Fired,
    Flags,
    Moment,
    Streak,
    Values,
)
from mprk_jax.tracing.switches import Margins

LOGGED = 64
"""How many of each event's times are kept."""


class Log(NamedTuple):
    counts: Int[Array, " events"]
    times: Float[Array, "events logged"]
    streak: Streak


class Watched(NamedTuple):
    """What is carried from step to step."""

    memories: tuple[PyTree, ...]
    waiting: Flags | None
    """Conditions that were hit together with another, if they take turns."""
    near: Values | None
    """Within this, one that waits is still on its root."""
    log: Log | None
    hits: Integer
    last: Scalar
    """How many steps have ended at a root, and when the last did."""


class Conditions:
    """The `watches`, in the order in which they fire.

    Conditions that are hit at once may move apart as the inputs change. So for a derivative they
    `take_turns`, each in a step of its own with its own time.
    """

    def __init__(self, watches: Sequence[AbstractWatch[PyTree]], take_turns: bool) -> None:
        self.watches, self.take_turns = watches, take_turns
        self.timed = np.concatenate([x.timed for x in watches])
        self.events = sum(x.events for x in watches)
        ends = np.cumsum([0, *(len(x.timed) for x in watches)])
        self._places = list(map(slice, ends[:-1].tolist(), ends[1:].tolist()))
        self._firing = sum(len(x.timed) for x in watches if x.events)

    def start(self, at: Moment) -> Watched:
        count, zero = len(self.timed), jnp.zeros_like(at.t)
        waiting = near = log = None
        if self.take_turns:
            waiting, near = jnp.zeros(count, bool), jnp.full(count, zero)
        if self.events:
            times = jnp.full((self.events, LOGGED), jnp.nan, zero.dtype)
            streak = Streak.start(zero, self._firing + self.events)
            log = Log(jnp.zeros(self.events, jnp.int32), times, streak)
        memories = tuple(x.start(at) for x in self.watches)
        return Watched(memories, waiting, near, log, jnp.int32(0), zero)

    def _each(self, watched: Watched) -> list[tuple[AbstractWatch[PyTree], PyTree]]:
        return list(zip(self.watches, watched.memories, strict=True))

    def values(self, watched: Watched, at: Moment, exactly: bool = False) -> Margins:
        return Margins.joined([x.values(m, at, exactly) for x, m in self._each(watched)], at.t)

    def bands(self, watched: Watched, like: Scalar) -> Values:
        return jnp.concatenate([x.bands(m, like) for x, m in self._each(watched)])

    def paces(self, watched: Watched, at: Moment) -> list[Array]:
        return [pace for x, m in self._each(watched) for pace in x.paces(m, at)]

    def is_due(self, watched: Watched) -> Flag:
        return jnp.stack([x.is_due(m) for x, m in self._each(watched)]).any()

    def is_busy(self, watched: Watched) -> Flag:
        """Whether the next step has size zero."""
        due = self.is_due(watched)
        return due if watched.waiting is None else due | watched.waiting.any()

    def in_turn(self, watched: Watched, crossing: Crossing) -> tuple[Flags, Flags]:
        """The hits whose turn it is, and those that are on their roots and so set the time."""
        if watched.waiting is None or watched.near is None:
            return crossing.hit, crossing.hit
        hit = crossing.hit | (watched.waiting & ~self.is_due(watched))
        first = hit & (np.arange(len(hit), dtype=np.int32) == first_of(hit))
        return first, first & (crossing.hit | (abs(crossing.values) <= watched.near))

    def crossed(
        self, watched: Watched, at: Moment, crossing: Crossing, dt: Scalar
    ) -> tuple[Watched, Flags, Failure]:
        """Tell each watch of a step of size `dt`. Also return the hits whose turn it was."""
        hit, dt = self.in_turn(watched, crossing)[0], jax.lax.stop_gradient(dt)
        told = [
            x.crossed(m, at, Crossing(*(y[place] for y in crossing._replace(hit=hit))), dt)
            for (x, m), place in zip(self._each(watched), self._places, strict=True)
        ]
        memories, failures = zip(*told, strict=True)
        found, now = crossing.hit.any(), jax.lax.stop_gradient(at.t - at.origin)
        hits, last = watched.hits + found.astype(jnp.int32), jnp.where(found, now, watched.last)
        watched = watched._replace(memories=memories, hits=hits, last=last)
        if watched.waiting is not None and watched.near is not None:
            near = 2 * abs(crossing.values) + by_precision(dt, *ON_ROOT) * crossing.size
            waiting = (watched.waiting | crossing.hit) & ~hit
            watched = watched._replace(waiting=waiting, near=jnp.where(found, near, watched.near))
        return watched, hit, functools.reduce(Failure.otherwise, failures)

    def fire(
        self, watched: Watched, at: Moment, hit: Flags, dt: Scalar
    ) -> tuple[Species, Watched, Flag, Failure]:
        """Fire the first watch that is due. Also return whether that ends the solve."""
        assert watched.log is not None
        # A switch that has flipped may make an earlier event due, which only a look will show.
        flips = [
            hit[place][x.sides :]
            for x, place in zip(self.watches, self._places, strict=True)
            if x.events
        ]
        may_fire = ~jnp.concatenate(flips).any()
        y, ends, failure, memories, flags = at.y, jnp.zeros((), bool), Failure.none(), [], []
        for watch, memory in self._each(watched):
            if watch.events:
                now, none = may_fire & watch.is_due(memory), jnp.zeros(watch.events, bool)
                still = Fired(y, memory, none, ends, failure)
                fire = functools.partial(watch.fire, memory, at)
                y, memory, events, ends, failure = if_needed(now, fire, still)
                may_fire &= ~now
                flags.append(events)
            memories.append(memory)

        counts, times, streak = watched.log
        fired = jnp.concatenate(flags)
        places = np.arange(self.events, dtype=np.int32), jnp.where(fired, counts, LOGGED)
        times = times.at[places].set(at.t, mode="drop", unique_indices=True)
        since, dt = jax.lax.stop_gradient((at.t - at.origin, dt))
        streak = streak.after(since, dt, jnp.concatenate([hit[: self._firing], fired]))
        piled = streak.repeats > MAX_REPEATS + sum(x.rounds for x in self.watches)
        status = Status.TOO_MANY_EVENTS.where(piled, Status.SUCCESS)
        failure = failure.otherwise(Failure(status, first_of(streak.involved[self._firing :])))
        log = Log(counts + fired.astype(jnp.int32), times, streak)
        return y, watched._replace(memories=tuple(memories), log=log), ends, failure

    def look(self, watched: Watched, at: Moment, slope: Callable[[Watched], Species]) -> Watched:
        """From the last watch on, so that a `slope` has the new modes of the rates."""
        for i in reversed(range(len(self.watches))):
            waiting = None if watched.waiting is None else watched.waiting[self._places[i]]
            memories, slope_now = list(watched.memories), functools.partial(slope, watched)
            memories[i] = self.watches[i].look(memories[i], at, waiting, slope_now)
            watched = watched._replace(memories=tuple(memories))
        return watched
