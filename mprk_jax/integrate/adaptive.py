"""Step sizes chosen by a PI controller (Gustafsson 1991) on the scheme's error estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.core.arrays import if_needed, resolution, select
from mprk_jax.core.types import Flag, Scalar, Species
from mprk_jax.integrate.control import AbstractController, Attempt, Cutoff, ErrorScale, Verdict
from mprk_jax.integrate.features import next_feature
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.integrate.status import Status
from mprk_jax.integrate.tolerances import Seen, Tolerances, is_shortest, least_error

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


class Memory(NamedTuple):
    dt: Scalar
    """The size wanted for the next step."""
    log_ratio: Scalar
    """Of the last accepted step."""
    feature: Scalar | None
    seen: Seen
    after_event: "AfterEvent | None"


class AfterEvent(NamedTuple):
    """What follows an event is often like what followed the last."""

    dt: Scalar
    """The size that was wanted once the first step after it had been taken."""
    is_next: Flag


class Adaptive(AbstractController[Memory]):
    """Keeps the error within the `tolerances`. A step also ends at each of the `features`."""

    tolerances: Tolerances
    max_dt: Scalar | None
    features: Float[Array, " cells"] | None = None

    def start(self, ivp: IVP, point: Point) -> Memory:
        feature = None if self.features is None else self.features[0]
        dt = self._first_step(ivp, point, abs(point.y).max())
        after = AfterEvent(jnp.full_like(dt, jnp.inf), jnp.zeros((), bool)) if ivp.events else None
        return Memory(dt, jnp.zeros_like(dt), feature, self.tolerances.start(ivp, point), after)

    def longest(self, ivp: IVP, point: Point, memory: Memory) -> Scalar:
        return memory.dt if self.max_dt is None else jnp.minimum(memory.dt, self.max_dt)

    def aim(self, ivp: IVP, point: Point, memory: Memory) -> Scalar:
        t = point.t + jnp.maximum(self.longest(ivp, point, memory), resolution(point.t))
        return t if memory.feature is None else jnp.minimum(t, memory.feature)

    def end_time(self, ivp: IVP, point: Point, aim: Scalar) -> Scalar:
        stop = ivp.window(point)[1]
        return jnp.where(aim < stop, jax.lax.stop_gradient(aim), stop)

    def error_scale(self, ivp: IVP, attempt: Attempt, memory: Memory) -> ErrorScale:
        return self.tolerances.scale(ivp, attempt, memory.seen)

    def judge(
        self, ivp: IVP, attempt: Attempt, memory: Memory, scale: ErrorScale | None, carried: Scalar
    ) -> Verdict[Memory]:
        """The error against its tolerance; accept or not; the next size."""
        assert scale is not None
        ratio, seen = self.tolerances.ratio(ivp, attempt, memory.seen, scale, carried)
        accept = ratio <= 1
        log_ratio = jnp.log(jnp.maximum(ratio, LEAST_RATIO))
        dt = self._next_size(ivp, attempt, memory, log_ratio, accept)

        accepted = memory._replace(dt=dt, log_ratio=jnp.maximum(log_ratio, LEAST_PAST), seen=seen)
        finite = jnp.all(abs(ivp.species(attempt.y)) < jnp.inf)
        failure = Status.STEP_TOO_SMALL.where(finite, Status.NOT_FINITE)
        status = Status.SUCCESS.where(accept | ~is_shortest(attempt), failure)
        return Verdict(accept, select(accept, accepted, memory._replace(dt=dt)), status)

    def _next_size(
        self, ivp: IVP, attempt: Attempt, memory: Memory, log_ratio: Scalar, accept: Flag
    ) -> Scalar:
        past = jnp.where(accept, memory.log_ratio, 0)
        factor = SAFETY * jnp.exp((PAST * past - PRESENT * log_ratio) / ivp.scheme.order)
        factor = jnp.where(factor > MIN_FACTOR, jnp.minimum(factor, MAX_FACTOR), MIN_FACTOR)
        dt = attempt.dt * factor
        if memory.feature is None and ivp.events is None:
            return dt
        # A step that a feature or an event cut short says nothing against the size before it.
        cut_short = (factor == MAX_FACTOR) & (attempt.dt < memory.dt)
        return jnp.where(cut_short, jnp.maximum(dt, memory.dt), dt)

    def cutoff(self, ivp: IVP, point: Point, t: Scalar, memory: Memory) -> Cutoff | None:
        return self.tolerances.cutoff(ivp, point, t, memory.seen)

    def arrive(self, ivp: IVP, point: Point, end: Point, memory: Memory, longest: Scalar) -> Memory:
        dt = jnp.minimum(memory.dt, longest)
        if memory.after_event is not None and point.log is not None and end.log is not None:
            known, is_next = memory.after_event
            has_fired = jnp.any(end.log.counts != point.log.counts)
            known = jnp.where(is_next & ~has_fired, memory.dt, known)
            dt = jnp.where(has_fired, jnp.minimum(dt, known), dt)
            memory = memory._replace(after_event=AfterEvent(known, has_fired))
        if point.leg is not None and end.leg is not None:  # What follows a stop may be quicker.
            dt = if_needed(end.leg != point.leg, lambda: self._restart(ivp, end, memory, dt), dt)
        if self.features is not None and memory.feature is not None:
            memory = memory._replace(feature=next_feature(self.features, end.t, memory.feature))
        return memory._replace(dt=dt)

    def _speed(self, ivp: IVP, point: Point, sizes: Species, top: Scalar) -> Scalar:
        """The fastest change in any species, as a part of its size."""
        floors = self.tolerances.rough_floors(ivp, top) + least_error(ivp.species(point.y))
        return jnp.max(abs(ivp.species(ivp.slope(point))) / (sizes + floors))

    def _restart(self, ivp: IVP, point: Point, memory: Memory, before: Scalar) -> Scalar:
        """The step after a stop. A species that a dose fills again is judged by its peak."""
        peak = ivp.species(jnp.maximum(memory.seen.peak, abs(point.y)))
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
