"""Step times that are known in advance."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.core.arrays import pick
from mprk_jax.core.status import Status
from mprk_jax.core.types import Integer, Scalar
from mprk_jax.integrate.control import AbstractController, Attempt, ErrorScale, Verdict
from mprk_jax.integrate.ivp import IVP, Point, since

INSTANT = 0.01
"""This part of a step is too short to matter."""


class Memory(NamedTuple):
    row: Integer
    """Of the next time on the grid."""
    part: Scalar
    """The longest step, while one that would not keep the invariants is taken in parts."""


class AbstractGrid(AbstractController[Memory]):
    """A stop is one more step time, unless it lies on the grid to within rounding."""

    @abc.abstractmethod
    def time(self, ivp: IVP, index: Integer) -> Scalar: ...

    def first_index(self, ivp: IVP, point: Point) -> Integer:
        return jnp.zeros_like(point.t, jnp.int32)

    def start(self, ivp: IVP, point: Point) -> Memory:
        return Memory(self.first_index(ivp, point), jnp.full_like(point.t, jnp.inf))

    def slack(self, ivp: IVP, t: Scalar) -> Scalar:
        """How near to the time `t` of a stop a time on the grid counts as the same."""
        return 2 * jnp.finfo(t.dtype).eps * (2 * abs(ivp.origin) + abs(t))

    def aim(self, ivp: IVP, point: Point, memory: Memory) -> tuple[Integer, Scalar]:
        return memory.row, jax.lax.stop_gradient(point.t + memory.part)

    def end_time(self, ivp: IVP, point: Point, aim: tuple[Integer, Scalar]) -> Scalar:
        time, stop = self.time(ivp, aim[0]), ivp.window(point)[1]
        time = jnp.where(aim[1] < time, aim[1], time)
        return jnp.where(time < stop - self.slack(ivp, stop), time, stop)

    def instant(self, ivp: IVP, t: Scalar, dt: Scalar) -> Scalar:
        return INSTANT * dt

    def judge(
        self, ivp: IVP, attempt: Attempt, memory: Memory, scale: ErrorScale | None, other: Scalar
    ) -> Verdict[Memory]:
        accept = finite = jnp.isfinite(attempt.y.sum())
        if attempt.is_whole is not None:
            accept &= attempt.is_whole | attempt.is_shortest
            memory = memory._replace(part=jnp.where(accept, 2 * memory.part, attempt.dt / 2))
        return Verdict(accept, memory, Status.SUCCESS.where(finite, Status.NOT_FINITE))

    def arrive(self, ivp: IVP, point: Point, end: Point, memory: Memory) -> Memory:
        is_there = self.time(ivp, memory.row) <= end.t + self.slack(ivp, end.t)
        part = jnp.where(is_there, jnp.inf, memory.part)
        return Memory(memory.row + is_there.astype(jnp.int32), part)


class Uniform(AbstractGrid):
    """Steps of `dt` from the start. Times are products, so no rounding accumulates."""

    dt: Scalar

    def time(self, ivp: IVP, index: Integer) -> Scalar:
        return ivp.stops[0] + (index + 1).astype(self.dt.dtype) * self.dt


class Listed(AbstractGrid):
    """Steps that end at the given times. Times outside the span are passed over."""

    times: Float[Array, " steps"]

    def first_index(self, ivp: IVP, point: Point) -> Integer:
        return jnp.sum(since(ivp.origin, self.times) <= point.t, dtype=jnp.int32)

    def time(self, ivp: IVP, index: Integer) -> Scalar:
        time = since(ivp.origin, pick(self.times, index))
        return jnp.where(index < len(self.times), time, jnp.inf)
