"""An initial value problem whose steps, outputs and crossings can be differentiated.

A time that is found, or that happens to be the end of a step, has no formula to differentiate.
It is moved by a `z` that is exactly zero and only carries tangents, and the state follows.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mprk_jax.core.arrays import if_needed
from mprk_jax.core.types import Flag, PyTree, Scalar, State
from mprk_jax.derivatives.calls import Mask, replaced
from mprk_jax.derivatives.step import smooth_advance
from mprk_jax.derivatives.tangents import hold, tangent_only, with_tangent
from mprk_jax.integrate.adaptive import Adaptive
from mprk_jax.integrate.conditions import Conditions
from mprk_jax.integrate.firing import Crossing
from mprk_jax.integrate.ivp import IVP, Point, Span, fraction
from mprk_jax.integrate.stepper import Integration
from mprk_jax.schemes.dense import Update


class SmoothIVP(IVP):
    depth: int = eqx.field(static=True)
    """The order of the derivative."""
    timed: bool = eqx.field(static=True)
    """Whether any time can move. If not, no slope in time is taken, which may be infinite."""
    controlled: bool = eqx.field(static=True)

    def step(self, point: Point, t_next: Scalar) -> tuple[Update, PyTree]:
        t, t_next = (point.t, t_next) if self.timed else jax.lax.stop_gradient((point.t, t_next))
        flow = self.flow(point._replace(t=t))
        return smooth_advance(
            self.scheme, point.memory, flow, t, point.y, t_next - t, self.controlled
        )

    def at(self, point: Point, t: Scalar) -> State:
        if not self.timed:
            return point.y
        return self._follow(point, point.t, point.y, tangent_only(t - point.t))

    def within(self, span: Span, t: Scalar, inside: Flag) -> State:
        if not self.timed:
            return span.curve(jax.lax.stop_gradient(fraction(span, t, inside)))
        leg = jnp.sum(self.stops[1:-1] <= t, dtype=jnp.int32) if len(self.stops) > 2 else None
        live = jnp.zeros((), bool) if self.equations.law.has_switches else None
        return self._read(span, t, inside, lambda y: Point(t, y, leg, live))

    def cross(self, point: Point, span: Span, crossing: Crossing) -> tuple[Scalar, State]:
        crossing = jax.lax.stop_gradient(crossing)
        chosen = np.arange(len(crossing.hit), dtype=np.int32) == crossing.which

        def condition(ivp: SmoothIVP, point: Point, span: Span, t: Scalar) -> Scalar:
            y = ivp._read(span, t, crossing.found, lambda _: point)
            return jnp.where(chosen, Conditions.of(ivp, point)(t, y, exactly=True).values, 0).sum()

        def moved() -> tuple[Scalar, State]:
            frozen, t = jax.lax.stop_gradient((self, point, span)), crossing.t
            _, slope = jax.jvp(lambda t: condition(*frozen, t), (t,), (jnp.ones_like(t),))
            usable = crossing.found & (abs(slope) > 0)
            inverse = jnp.where(usable, 1 / jnp.where(usable, slope, 1), 0)
            for _ in range(self.depth):  # Each of Newton's steps makes one more order right.
                t = t - inverse * tangent_only(condition(self, point, span, t))
            y = self._read(span, t, crossing.found, lambda _: point)
            return with_tangent((crossing.t, crossing.y), (t, y))

        return if_needed(crossing.found, moved, (crossing.t, crossing.y))

    def _read(self, span: Span, t: Scalar, inside: Flag, start: Callable[[State], Point]) -> State:
        """The dense output at `t`. A line, or a sliver of a step, has no slope worth taking."""
        dt = span.end - span.start
        poor = (dt <= jnp.finfo(dt.dtype).eps ** 0.5 * span.end) | (self.scheme.order < 3)
        theta = hold(poor, fraction(span, t, inside))
        y, there = span.curve(theta), span.start + theta * dt
        return self._follow(
            start(y), there, y, jnp.where(poor & inside, tangent_only(t - there), 0)
        )

    def _follow(self, start: Point, t: Scalar, y: State, z: Scalar) -> State:
        """`y` a time `z` later, by a Runge-Kutta step of the derivative's order."""
        flow = self.flow(start)

        def slope(offset: Scalar, y: State) -> State:
            rates = flow.rates_at(t + offset, with_tangent(flow.lift(y), self.species(y)))
            return flow.change(y, jnp.where(jnp.isfinite(rates), rates, 0))

        if self.depth == 1:
            return y + z * jax.lax.stop_gradient(slope(0 * z, y))
        k1 = slope(0 * z, y)
        k2 = slope(z / 2, y + (z / 2) * k1)
        if self.depth == 2:
            return y + z * k2
        k3 = slope(z / 2, y + (z / 2) * k2)
        return y + (z / 6) * (k1 + 2 * (k2 + k3) + slope(z, y + z * k3))


def smoothed(job: Integration, masks: list[Mask]) -> Integration:
    """`job`, ready for one derivative in the leaves of each of `masks`."""
    every = (True,) * len(masks[0])
    moving = replaced(job, every, [any(flags) for flags in zip(*masks, strict=True)])
    controlled = isinstance(job.controller, Adaptive)
    times = moving.ts, moving.ivp.stops, None if controlled else moving.controller
    timed = job.ivp.has_conditions or any(jax.tree.leaves(times))
    fields = {field.name: getattr(job.ivp, field.name) for field in dataclasses.fields(IVP)}
    ivp = SmoothIVP(**fields, depth=len(masks), timed=timed, controlled=controlled)
    return dataclasses.replace(job, ivp=ivp)
