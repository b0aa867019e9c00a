"""The switches in the rates. They fire nothing: a step ends where one flips."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import by_precision, if_needed, resolution, snap
from mprk_jax.core.status import Failure, Status
from mprk_jax.core.types import Flag, Integer, Scalar, Species
from mprk_jax.events.watch import (
    MAX_REPEATS,
    AbstractWatch,
    Crossing,
    Flags,
    Moment,
    Streak,
    Values,
)
from mprk_jax.systems.graph import AbstractFluxGraph
from mprk_jax.tracing.held import Held, On
from mprk_jax.tracing.switches import Margins

JUMP = 1e-9, 1e-4
"""Rates jump at a switch if that changes a step by this part of the largest species."""

MANY, CALM = 32, 8
"""An array of more switches on the state than the first, such as a grid's, is left to the error
control once the rates have not jumped at so many hits in a row. A derivative needs them all."""


class Grip(NamedTuple):
    """Which switches are let flip as they will."""

    all: Flag
    """For one step, past a switch that flips back and forth with no effect."""
    calm: Integer


class Memory(NamedTuple):
    modes: list[Array]
    grip: Grip
    streak: Streak


def switching_time(at: Moment) -> Scalar:
    """A switch that lies on the start counts as passed."""
    first = at.origin + resolution(at.origin)
    return snap(at.t < first, first, at.t)


class Switches(AbstractWatch[Memory]):
    """Unless it `may_slide`, a state that slides along a jump is a failure."""

    def __init__(self, held: Held, graph: AbstractFluxGraph, may_slide: bool, every: bool) -> None:
        self.held, self._graph, self._may_slide = held, graph, may_slide
        found = held.reading.switches
        self.timed = held.each_margin([On.TIME in x.on for x in found])
        self._of_state = held.each_margin([On.STATE in x.on for x in found])
        self._many = [not every and On.STATE in x.on and x.margins > MANY for x in found]

    def _kept(self, grip: Grip) -> list[Array]:
        return [~grip.all & (grip.calm < CALM) if many else ~grip.all for many in self._many]

    def law(self, modes: list[Array], grip: Grip) -> Held:
        return self.held.holding(modes, self._kept(grip))

    def read(self, at: Moment) -> list[Array]:
        return self.held.read(switching_time(at), at.lifted)

    def start(self, at: Moment) -> Memory:
        grip, streak = Grip(jnp.zeros((), bool), jnp.int32(0)), Streak.start(at.t, len(self.timed))
        return Memory(self.read(at), grip, streak)

    def values(self, memory: Memory, at: Moment, exactly: bool) -> Margins:
        return self.held.holding(memory.modes).margins(switching_time(at), at.lifted)

    def bands(self, memory: Memory, like: Scalar) -> Values:
        grip, many = memory.grip, self.held.each_margin(self._many)
        is_loose = grip.all | (many & (grip.calm >= CALM))
        return jnp.where(is_loose, jnp.inf, -jnp.inf).astype(like.dtype)

    def paces(self, memory: Memory, at: Moment) -> list[Array]:
        return self.held.holding(memory.modes).paces(at.t, at.lifted)

    def crossed(
        self, memory: Memory, at: Moment, crossing: Crossing, dt: Scalar
    ) -> tuple[Memory, Failure]:
        memory, at, dt = jax.lax.stop_gradient((memory, at, dt))
        if not self._of_state.any():
            return memory, Failure.none()
        hit, since = crossing.hit, at.t - at.origin
        streak = memory.streak.after(since, dt, hit & self._of_state)
        streak = streak._replace(last=jnp.where(memory.grip.all, since, streak.last))
        piled = jnp.any(hit & self._of_state) & (streak.repeats > MAX_REPEATS)

        def slope(modes: list[Array]) -> Species:
            return self._graph.net(self.held.holding(modes)(at.t, at.lifted)[0])

        def jump() -> Species:
            both = jax.tree.map(lambda *xs: jnp.stack(xs), self.read(at), memory.modes)
            return abs(jnp.subtract(*jax.lax.map(slope, both)))

        is_asked = piled | (hit.any() & any(self._many))
        sizes = if_needed(is_asked, jump, jnp.zeros_like(at.y))
        jumps = jnp.any(dt * sizes > by_precision(dt, *JUMP) * abs(at.y).max())
        calm = memory.grip.calm + jnp.any(hit & self.held.each_margin(self._many)).astype(jnp.int32)
        grip = Grip(piled, jnp.where(jumps, 0, calm))
        slides = Failure.where(Status.SLIDING, piled & jumps & (not self._may_slide))
        return Memory(memory.modes, grip, streak), slides

    def look(
        self, memory: Memory, at: Moment, waiting: Flags | None, slope: Callable[[], Species]
    ) -> Memory:
        held = self.held.keeping(memory.modes, waiting)
        return memory._replace(modes=held.read(switching_time(at), at.lifted))
