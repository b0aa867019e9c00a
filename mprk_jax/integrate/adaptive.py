"""Step sizes chosen by a PI controller on the scheme's error estimate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.tracing import if_needed, once, resolution, select
from mprk_jax.core.vector import Flag, Scalar, Vec
from mprk_jax.integrate import scales
from mprk_jax.integrate.control import AbstractController, Sharpen, Tolerance, Trial, entries
from mprk_jax.integrate.features import next_feature
from mprk_jax.integrate.ivp import IVP, Point, Span
from mprk_jax.integrate.status import Integer, Status
from mprk_jax.linalg.table import take
from mprk_jax.systems.patankar import floor_for, trace_of

SAFETY, MAX_GROWTH, MAX_CUT = 0.8, 10.0, 0.1
PRESENT, PAST = 0.9, 0.15
"""The exponents of this step's error and of the last one's, times the order."""

FINEST = 1e-4
"""In the pilot, no trace species can force a step below this part of the time since a stop."""


class Memory(NamedTuple):
    dt: Scalar
    log_error: Float[Array, ""]
    steps: Integer
    peak: Vec
    feature: Scalar | None
    survey: scales.Survey | None
    beside: Any


class Adaptive(AbstractController):
    """Keeps each species' error estimate below `atol + rtol * y`.

    Without `atol`, it needs `floors`. A step also ends at each of the `features`.
    """

    rtol: Scalar
    atol: Float[Array, "*n"] | None
    max_dt: Scalar | None
    floors: scales.Floors | None = None
    features: Float[Array, " cells"] | None = None

    def start(self, ivp: IVP, point: Point, beside: Any) -> Memory:
        y, survey = entries(point.y), None
        peak = y.map(abs)
        if self.floors is not None:  # What is made from the start has lived, however little.
            flow = ivp.flow(point)
            made = entries(flow.net(flow.rates_at(point.t, point.y)).with_tally(point.y.tally))
            least = jnp.finfo(point.t.dtype).tiny
            peak = peak.map(lambda y, f: jnp.where((y == 0) & (f > 0), least, y), made)
            survey = scales.start_survey(y)
        feature = None if self.features is None else self.features.min()
        dt = self._first_step(ivp, point, y.map(abs).max())
        return Memory(dt, jnp.zeros((), jnp.float32), jnp.int32(0), peak, feature, survey, beside)

    def longest(self, ivp: IVP, point: Point, memory: Memory) -> Scalar:
        return memory.dt if self.max_dt is None else jnp.minimum(memory.dt, self.max_dt)

    def target(self, ivp: IVP, point: Point, memory: Memory) -> Scalar:
        t = point.t + jnp.maximum(self.longest(ivp, point, memory), resolution(point.t))
        t = t if memory.feature is None else jnp.minimum(t, memory.feature)
        t, stop = jax.lax.stop_gradient(t), ivp.window(point)[1]
        return jnp.where(t < stop, t, stop)

    def judge(
        self,
        ivp: IVP,
        point: Point,
        memory: Memory,
        span: Span,
        trial: Trial,
        spared: Vec | None,
        sharpen: Sharpen,
    ) -> tuple[Flag, Memory, Integer]:
        assert trial.error is not None
        old, new, dt = trial.before.map(abs), trial.after.map(abs), span.end - span.start
        error = trial.error.map(lambda e: jnp.where(abs(e) < jnp.inf, abs(e), jnp.inf))
        if spared is not None:
            error = error.map(lambda e, spared: jnp.where(spared & (e < jnp.inf), 0, e), spared)
        level, peak = old.map(jnp.maximum, new), memory.peak.map(jnp.maximum, old)
        # Below this, rounding could undo a cut and repeat the step for ever.
        shortest = dt <= 4 * resolution(point.t)
        top, size = _species(ivp, peak).max(), _species(ivp, new).max()
        # A state of zeros has no scale. The first attempt to leave it gives one.
        top = jnp.where((top <= jnp.finfo(dt.dtype).tiny) & (size < jnp.inf), size, top)
        rtol, floors = self._floors(ivp, point, top)
        if self.floors is not None:  # A trace may vanish faster than time can resolve.
            floors = scales.fine_floors(self.floors, floors, peak, top, memory.steps)
            floors = floors.map(lambda floor: jnp.where(shortest, top, floor))
        least = trace_of(floor_for(point.y)) / rtol
        floors = floors.map(lambda floor: jnp.maximum(floor, least))
        tolerance = Tolerance(rtol, level + floors, peak.map(jnp.maximum, new) + floors)
        ratio = error.map(_ratio, tolerance.level).max() / rtol
        other, beside = sharpen(tolerance, memory.beside)

        survey = memory.survey
        if self.floors is not None and survey is not None:
            followed, age = scales.depths(top)[1], span.end - ivp.window(point)[0]
            slope = entries(ivp.slope(point))

            def relative(error: Array, a: Array, b: Array, slope: Array) -> Array:
                """A leap from almost nothing is let pass, unless it may be growth gone wrong."""
                grows = (dt * abs(slope) > 0.5 * a) & (dt * abs(slope) < 8 * a)
                ratio = _ratio(error, jnp.maximum(a, b) + followed) / rtol
                return jnp.where((a > 1e-6 * b) | grows, ratio, 0)

            own = error.map(relative, old, new, slope)
            deep = own.map(lambda r, strikes: jnp.where(strikes > 30, 0, r), survey.strikes).max()
            finest = jnp.maximum(FINEST * age, 8 * resolution(point.t))
            other = jnp.where(
                self.floors.pilot, jnp.minimum(deep, (0.5 * dt / finest) ** ivp.scheme.order), other
            )
            strikes = survey.strikes.map(
                lambda s, r: jnp.where(r > 1, s + 1, jnp.maximum(s - 1, 0)), own
            )
            times = ivp.window(point)[0], span.start, span.end, ivp.stops[-1]
            survey = survey._replace(strikes=strikes)
            survey = scales.observe(survey, old, new, slope, times, top)
        ratio = once(jnp.maximum(ratio, other))
        accept = ratio <= 1

        # float32 is ample for a step size, and XLA vectorises its logarithm.
        log_error = jnp.log(jnp.maximum(ratio.astype(jnp.float32), 1e-12))
        past = jnp.where(accept, memory.log_error, 0)
        factor = SAFETY * jnp.exp((PAST * past - PRESENT * log_error) / ivp.scheme.order)
        factor = jnp.where(factor > MAX_CUT, jnp.minimum(factor, MAX_GROWTH), MAX_CUT)
        wanted = dt * factor.astype(dt.dtype)
        if memory.feature is not None or point.log is not None:  # These cut a step short.
            wanted = jnp.where(
                (factor == MAX_GROWTH) & (dt < memory.dt), jnp.maximum(wanted, memory.dt), wanted
            )
        seen = jnp.maximum(log_error, -9.0), memory.steps + 1, peak.map(jnp.maximum, new)
        after = Memory(wanted, *seen, memory.feature, survey, beside)

        cause = jnp.where(
            size < jnp.inf, jnp.int32(Status.STEP_TOO_SMALL), jnp.int32(Status.NOT_FINITE)
        )
        status = jnp.where(~accept & shortest, cause, jnp.int32(Status.SUCCESS))
        return accept, select(accept, after, memory._replace(dt=wanted)), status

    def arrive(
        self, ivp: IVP, point: Point, end: Point, memory: Memory, longest: Scalar | None
    ) -> Memory:
        dt = memory.dt if longest is None else jnp.minimum(memory.dt, longest)
        if point.leg is not None and end.leg is not None:  # What follows a stop may be quicker.
            top = jnp.maximum(_species(ivp, memory.peak).max(), end.y.max())
            dt = if_needed(end.leg != point.leg, lambda: self._first_step(ivp, end, top), dt)
        if self.features is not None and memory.feature is not None:
            memory = memory._replace(feature=next_feature(self.features, end.t, memory.feature))
        return memory._replace(dt=dt)

    def adjust(self, memory: Memory, point: Point, ivp: IVP) -> Point:
        if self.floors is None:
            return point
        peak = _species(ivp, memory.peak)
        level = jnp.where(self.floors.holds, scales.depths(peak.max())[0], -jnp.inf)
        held = point.y.map(lambda y, peak: jnp.where((peak > 0) & (y < level), level, y), peak)
        return point._replace(
            y=ivp.equations.graph.except_free(held, point.y).with_tally(point.y.tally)
        )

    def _floors(self, ivp: IVP, point: Point, top: Scalar) -> tuple[Scalar, Vec]:
        """The `rtol` of this pass, and what `atol / rtol` is for each entry without a pilot."""
        y = point.y.with_tally(None)
        if self.floors is not None:
            rtol = jnp.where(
                self.floors.pilot, jnp.maximum(scales.PILOT_RTOL, self.rtol), self.rtol
            )
            floors = scales.coarse_floors(Vec.of(ivp.y0, y.unrolled), top)
        else:
            assert self.atol is not None
            rtol, atol = self.rtol, jnp.broadcast_to(self.atol, ivp.y0.shape)
            floors = Vec.of(atol / rtol, y.unrolled)
        tally = point.y.tally
        return rtol, entries(
            floors.with_tally(tally and tally.map(lambda x: jnp.full_like(x, floors.max())))
        )

    def _first_step(self, ivp: IVP, point: Point, top: Scalar) -> Scalar:
        """A hundredth of the time in which the state changes by its own size."""
        least = trace_of(floor_for(point.y))
        floors = _species(ivp, self._floors(ivp, point, top)[1])
        speed = (
            ivp.slope(point)
            .map(lambda f, y, floor: abs(f) / (abs(y) + floor + least), point.y, floors)
            .max()
        )
        span = ivp.window(point)[1] - point.t
        dt = jnp.minimum(0.01 / speed, 1e-3 * span)
        if ivp.rest is not None:  # The span says nothing.
            return jnp.where(top > 0, dt, 1e-6)
        return jnp.where(point.y.map(abs).max() > 0, jnp.maximum(dt, 1e-24 * span), 1e-6 * span)


def _species(ivp: IVP, values: Vec) -> Vec:
    """The entries that are not of the tally."""
    return take(values, np.arange(len(ivp.y0)))


def _ratio(error: Array, level: Array) -> Array:
    ratio = error / level
    return jnp.where(ratio < jnp.inf, ratio, jnp.inf)
