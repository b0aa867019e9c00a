"""Step times that are known in advance."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.core.arrays import pick
from mprk_jax.core.types import Integer, Scalar
from mprk_jax.integrate.control import AbstractController, Attempt, ErrorScale, Verdict
from mprk_jax.integrate.ivp import IVP, Point, since
from mprk_jax.integrate.status import Status


class AbstractGrid(AbstractController[Integer]):
    """A controller whose memory is the index of the next time on a grid.

    A stop is one more step time, unless it lies on the grid to within rounding.
    """

    @abc.abstractmethod
    def time(self, ivp: IVP, index: Integer) -> Scalar: ...

    def start(self, ivp: IVP, point: Point) -> Integer:
        return jnp.zeros_like(point.t, jnp.int32)

    def slack(self, ivp: IVP, t: Scalar) -> Scalar:
        """How near to the time `t` of a stop a time on the grid counts as the same."""
        return 2 * jnp.finfo(t.dtype).eps * (2 * abs(ivp.origin) + abs(t))

    def aim(self, ivp: IVP, point: Point, index: Integer) -> Integer:
        return index

    def end_time(self, ivp: IVP, point: Point, index: Integer) -> Scalar:
        time, stop = self.time(ivp, index), ivp.window(point)[1]
        return jnp.where(time < stop - self.slack(ivp, stop), time, stop)

    def judge(
        self, ivp: IVP, attempt: Attempt, index: Integer, scale: ErrorScale | None, carried: Scalar
    ) -> Verdict[Integer]:
        finite = jnp.isfinite(attempt.y.sum())
        return Verdict(finite, index, Status.SUCCESS.where(finite, Status.NOT_FINITE))

    def arrive(
        self, ivp: IVP, point: Point, end: Point, index: Integer, longest: Scalar
    ) -> Integer:
        return index + (self.time(ivp, index) <= end.t + self.slack(ivp, end.t)).astype(jnp.int32)


class Uniform(AbstractGrid):
    """Steps of `dt` from the start. Times are products, so no rounding accumulates."""

    dt: Scalar

    def time(self, ivp: IVP, index: Integer) -> Scalar:
        return ivp.stops[0] + (index + 1).astype(self.dt.dtype) * self.dt


class Listed(AbstractGrid):
    """Steps that end at the given times. Times outside the span are passed over."""

    times: Float[Array, " steps"]

    def start(self, ivp: IVP, point: Point) -> Integer:
        return jnp.sum(since(ivp.origin, self.times) <= point.t, dtype=jnp.int32)

    def time(self, ivp: IVP, index: Integer) -> Scalar:
        time = since(ivp.origin, pick(self.times, index))
        return jnp.where(index < len(self.times), time, jnp.inf)
