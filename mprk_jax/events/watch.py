"""The one kind of thing that a step watches.

A *condition* is a number that is smooth during a step. It is *hit* when it falls to zero from its
*band* or above. The margins of a switch are conditions, and so is each side of an `Event`.
"""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mprk_jax.core.arrays import by_precision
from mprk_jax.core.status import Failure
from mprk_jax.core.types import Flag, Integer, Scalar, Species
from mprk_jax.tracing.held import Held
from mprk_jax.tracing.switches import Margins

Values = Float[Array, " conditions"]
Flags = Bool[Array, " conditions"]
Memory = TypeVar("Memory")

ON_ROOT = 1e-9, 1e-4
"""A condition is on its root within this part of its size, in float64 and float32."""

CLOSE = 1e-7, 1.2e-4
"""A hit this soon after the last, as a part of the time, belongs to the same streak."""

MAX_REPEATS = 30
"""Conditions that are hit again so often in one streak pile up without end."""


class Moment(NamedTuple):
    t: Scalar
    """The user's time."""
    y: Species
    lifted: Species
    """The state as the rates see it."""
    origin: Scalar


class Crossing(NamedTuple):
    """The conditions where a step ends: at the first hit in it, if there is one."""

    hit: Flags
    armed: Flags
    """Those that have been at their band or above, and would be hit by a fall to zero."""
    values: Values
    size: Values
    """The largest that each has been in the step."""


class Fired(NamedTuple, Generic[Memory]):
    y: Species
    memory: Memory
    events: Bool[Array, " events"]
    ends: Flag
    failure: Failure


class AbstractWatch(abc.ABC, Generic[Memory]):
    """Some conditions, and what is done when they are hit. Its memory is any pytree.

    At the end of each step it is told what was `crossed`. Then the first watch that `is_due` may
    `fire`, and all `look` at the state that results. What is then due fires in a step of size zero.
    """

    held: Held
    """Its function."""
    timed: Bool[np.ndarray, " conditions"]
    """The conditions that depend on time, whose roots are found to the last bit."""
    events: int = 0
    """How many it may fire."""
    sides: int = 0
    """So many of its conditions come first, and make an event due. The others are margins."""
    rounds: int = 0
    """How often it may fire at one time, beyond what is usual."""

    @abc.abstractmethod
    def start(self, at: Moment) -> Memory: ...

    @abc.abstractmethod
    def values(self, memory: Memory, at: Moment, exactly: bool) -> Margins:
        """Unless `exactly`, one that touches zero to within rounding is zero."""

    def bands(self, memory: Memory, like: Scalar) -> Values:
        return jnp.full(len(self.timed), -jnp.inf, like.dtype)

    @abc.abstractmethod
    def paces(self, memory: Memory, at: Moment) -> list[Array]: ...

    def crossed(
        self, memory: Memory, at: Moment, crossing: Crossing, dt: Scalar
    ) -> tuple[Memory, Failure]:
        return memory, Failure.none()

    def is_due(self, memory: Memory) -> Flag:
        return jnp.zeros((), bool)

    def fire(self, memory: Memory, at: Moment) -> Fired[Memory]:
        """Only a watch with `events` is asked to."""
        raise TypeError(f"{type(self).__name__} has no events.")

    @abc.abstractmethod
    def look(
        self, memory: Memory, at: Moment, waiting: Flags | None, slope: Callable[[], Species]
    ) -> Memory:
        """Conditions that are `waiting` were hit too, and stay as they are until their turn."""


class Streak(NamedTuple):
    """Hits with next to no time between them."""

    last: Scalar
    involved: Flags
    repeats: Integer

    @staticmethod
    def start(like: Scalar, count: int) -> "Streak":
        return Streak(jnp.full_like(like, -jnp.inf), jnp.zeros(count, bool), jnp.int32(0))

    def after(self, t: Scalar, dt: Scalar, hit: Flags) -> "Streak":
        """`t` counts from the start of the solve."""
        goes_on = ~hit.any() | (t - self.last <= by_precision(t, *CLOSE) * jnp.maximum(t, dt))
        repeats = self.repeats + jnp.any(hit & self.involved).astype(jnp.int32)
        last = jnp.where(hit.any(), t, self.last)
        return Streak(last, hit | (self.involved & goes_on), jnp.where(goes_on, repeats, 0))
