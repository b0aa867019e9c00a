"""Step sizes chosen by a PI controller (Gustafsson 1991) on the scheme's error estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import if_needed, resolution, select
from mprk_jax.core.status import Status
from mprk_jax.core.types import Flag, Scalar, Species
from mprk_jax.integrate.control import SHORTEST, AbstractController, Attempt, ErrorScale, Verdict
from mprk_jax.integrate.horizon import clear_ahead, has_horizon
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.integrate.tolerances import Record, Tolerances, error_ratios

SAFETY = 0.8
"""A step aims this far below the size that its error allows, so that few are rejected."""

MIN_FACTOR, MAX_FACTOR = 0.1, 10.0
"""How far one step may change the size. The error's order holds only near the last one."""

PRESENT, PAST = 0.9, 0.15
"""The exponents of this step's error ratio and of the last one's, times the order."""

LEAST_RATIO = 1e-12
"""It keeps the logarithm finite, and is small enough to ask for `MAX_FACTOR` at any order."""

LEAST_PAST = -9.0
"""The least logarithm of a ratio that is remembered: 1e-4, as in Hairer's DOPRI5. An error of
nothing would otherwise hold back the step after it."""

FIRST_CHANGE = 0.01
"""A first step changes the state by this part of itself (Hairer, Nørsett and Wanner, II.4)."""

RESUMED_CHANGE = 0.1
"""One after a dose changes it by up to this part of its peak."""

FIRST_PARTS = 1e-24, 1e-3
"""The least and the most of the time to the next stop that a first step takes."""

FIRST_FROM_NOTHING = 1e-6
"""That part if every species is empty, or the step itself if there is no span either."""


INSTANT = 1e-11
"""This part of the time since the start is too short to matter, as is what time cannot resolve."""

BROKEN = 0.4
"""A step that would not keep the invariants is tried again at this part of its size."""


class Memory(NamedTuple):
    dt: Scalar
    """The size wanted for the next step."""
    log_ratio: Scalar
    """Of the last accepted step."""
    record: Record
    horizon: tuple[Scalar, Scalar] | None
    """No step passes this time, which was so far ahead when it was found."""
    after_event: tuple[Scalar, Flag] | None
    """The size that was wanted a step after the last event, and whether that is to be noted next.
    What follows an event is often like what followed the last."""


class Adaptive(AbstractController[Memory]):
    """Keeps the error within the `tolerances`."""

    tolerances: Tolerances
    max_dt: Scalar | None
    is_adaptive = True

    @property
    def rtol(self) -> Scalar:
        return jax.lax.stop_gradient(self.tolerances.rtol)

    def start(self, ivp: IVP, point: Point) -> Memory:
        dt = self._first_step(ivp, point, abs(point.y).max())
        horizon = (point.t, ivp.stops[-1]) if has_horizon(ivp) else None
        after = (
            (jnp.full_like(dt, jnp.inf), jnp.zeros((), bool))
            if _counts(point) is not None
            else None
        )
        return Memory(dt, jnp.zeros_like(dt), self.tolerances.start(ivp, point), horizon, after)

    def look_ahead(self, ivp: IVP, point: Point, memory: Memory) -> Memory:
        """The horizon is found anew if it is in the way, or was found for other modes."""
        if (horizon := memory.horizon) is None:
            return memory

        def anew() -> tuple[Scalar, Scalar]:
            clear = clear_ahead(*jax.lax.stop_gradient((ivp, point, horizon[1])))
            stop = ivp.window(point)[1]
            return jnp.where(clear < stop - point.t, point.t + clear, stop), clear

        is_near = jnp.minimum(point.t + memory.dt, ivp.window(point)[1]) > horizon[0]
        return memory._replace(horizon=if_needed(is_near, anew, horizon))

    def aim(self, ivp: IVP, point: Point, memory: Memory) -> Scalar:
        dt = memory.dt if self.max_dt is None else jnp.minimum(memory.dt, self.max_dt)
        t = point.t + jnp.maximum(dt, resolution(point.t))
        return t if memory.horizon is None else jnp.minimum(t, memory.horizon[0])

    def end_time(self, ivp: IVP, point: Point, aim: Scalar) -> Scalar:
        stop = ivp.window(point)[1]
        return jnp.where(aim < stop, jax.lax.stop_gradient(aim), stop)

    def instant(self, ivp: IVP, t: Scalar, dt: Scalar) -> Scalar:
        return jnp.maximum(INSTANT * t, 2 * SHORTEST * resolution(t))

    def error_scale(self, ivp: IVP, attempt: Attempt, memory: Memory) -> ErrorScale:
        return self.tolerances.scale(ivp, attempt, memory.record)

    def judge(
        self, ivp: IVP, attempt: Attempt, memory: Memory, scale: ErrorScale | None, other: Scalar
    ) -> Verdict[Memory]:
        """The error against its tolerance; accept or not; the next size."""
        assert scale is not None
        ratio = jnp.maximum(error_ratios(attempt, scale.level).max() / scale.rtol, other)
        accept = ratio <= 1
        log_ratio = jnp.log(jnp.maximum(ratio, LEAST_RATIO))
        dt = self._next_size(ivp, attempt, memory, log_ratio, accept)
        if attempt.is_whole is not None:
            is_broken = accept & ~attempt.is_whole & ~attempt.is_shortest
            accept, dt = accept & ~is_broken, jnp.where(is_broken, BROKEN * attempt.dt, dt)

        record, log_ratio = (
            self.tolerances.after(attempt, memory.record),
            jnp.maximum(log_ratio, LEAST_PAST),
        )
        accepted = memory._replace(dt=dt, log_ratio=log_ratio, record=record)
        finite = jnp.all(abs(ivp.species(attempt.y)) < jnp.inf)
        failure = Status.STEP_TOO_SMALL.where(finite, Status.NOT_FINITE)
        status = Status.SUCCESS.where(accept | ~attempt.is_shortest, failure)
        return Verdict(accept, select(accept, accepted, memory._replace(dt=dt)), status)

    def _next_size(
        self, ivp: IVP, attempt: Attempt, memory: Memory, log_ratio: Scalar, accept: Flag
    ) -> Scalar:
        past = jnp.where(accept, memory.log_ratio, 0)
        factor = SAFETY * jnp.exp((PAST * past - PRESENT * log_ratio) / ivp.scheme.order)
        factor = jnp.where(factor > MIN_FACTOR, jnp.minimum(factor, MAX_FACTOR), MIN_FACTOR)
        dt = attempt.dt * factor
        if memory.horizon is None and attempt.point.watched is None:
            return dt
        # A step that was cut short says nothing against the size before it.
        cut_short = (factor == MAX_FACTOR) & (attempt.dt < memory.dt)
        return jnp.where(cut_short, jnp.maximum(dt, memory.dt), dt)

    def arrive(self, ivp: IVP, point: Point, end: Point, memory: Memory) -> Memory:
        dt, has_changed = memory.dt, jnp.zeros((), bool)
        if memory.after_event is not None:
            (known, is_next), has_changed = (
                memory.after_event,
                jnp.any(_counts(end) != _counts(point)),
            )
            known = jnp.where(is_next & ~has_changed, memory.dt, known)
            dt = jnp.where(has_changed, jnp.minimum(dt, known), dt)
            memory = memory._replace(after_event=(known, has_changed))
        if point.leg is not None and end.leg is not None:  # What follows a stop may be quicker.
            dt = if_needed(end.leg != point.leg, lambda: self._restart(ivp, end, memory, dt), dt)
            has_changed |= end.leg != point.leg
        if memory.horizon is not None:
            if point.watched is not None and end.watched is not None:
                has_changed |= (end.watched.hits != point.watched.hits) | ivp.is_busy(point)
            time, ahead = memory.horizon
            memory = memory._replace(horizon=(jnp.where(has_changed, end.t, time), ahead))
        return memory._replace(dt=dt)

    def _speed(self, ivp: IVP, point: Point, sizes: Species, top: Scalar) -> Scalar:
        """The fastest change in any species, as a part of its size."""
        floors = self.tolerances.rough_floors(ivp, top) + ivp.least(point.y)
        slope = ivp.species(ivp.slope(point._replace(empty=None)))
        return jnp.max(abs(slope) / (sizes + floors))

    def _restart(self, ivp: IVP, point: Point, memory: Memory, before: Scalar) -> Scalar:
        """The step after a stop. A species that a dose fills again is judged by its peak."""
        peak = ivp.species(jnp.maximum(memory.record.peak, abs(point.y)))
        afresh = self._first_step(ivp, point, peak.max())
        if ivp.jumps is None:
            return afresh
        resumed = RESUMED_CHANGE / self._speed(ivp, point, peak, peak.max())
        return jnp.fmax(afresh, jnp.minimum(resumed, before))

    def _first_step(self, ivp: IVP, point: Point, top: Scalar) -> Scalar:
        y = abs(ivp.species(point.y))
        speed = self._speed(ivp, point, y, top)
        span = ivp.window(point)[1] - point.t
        dt = jnp.minimum(FIRST_CHANGE / speed, FIRST_PARTS[1] * span)
        if ivp.rest is not None:
            return jnp.where(top > 0, dt, FIRST_FROM_NOTHING)
        dt = jnp.maximum(dt, FIRST_PARTS[0] * span)
        return jnp.where(y.max() > 0, dt, FIRST_FROM_NOTHING * span)


def _counts(point: Point) -> Array | None:
    """How often each event has fired, if there are any."""
    return None if point.watched is None or point.watched.log is None else point.watched.log.counts
