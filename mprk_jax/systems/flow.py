"""What a scheme sees of a system during one step."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.tracing import resolution, snap
from mprk_jax.core.vector import Scalar, Vec
from mprk_jax.systems.graph import AbstractFluxGraph
from mprk_jax.systems.laws import AbstractRateLaw
from mprk_jax.systems.patankar import Patankar, floor_for


class Clock(eqx.Module):
    """Steps count time from `origin`. Their stages stay strictly between `start` and `end`."""

    origin: Scalar
    start: Scalar
    end: Scalar

    def resolution(self, t: Scalar) -> Scalar:
        return resolution(jnp.maximum(abs(self.origin), abs(self.origin + t)))

    def __call__(self, t: Scalar) -> Scalar:
        """The user's time."""
        start, time = self.origin + self.start, self.origin + t
        end = jnp.maximum(self.origin + self.end - self.resolution(self.end), start)
        start = jnp.minimum(start + self.resolution(self.start), end)
        return snap((time < start) | (time > end), jnp.clip(time, start, end), time)


class Equations(eqx.Module):
    """A system bound to its `args`."""

    law: AbstractRateLaw
    graph: AbstractFluxGraph = eqx.field(static=True)
    signed: bool = eqx.field(static=True)

    def flow(self, y: Vec, clock: Clock | None = None) -> "Flow":
        """Prepare a step from `y`."""
        return Flow(self.law, Patankar(floor_for(y), self.graph, self.signed), clock)


class Flow(eqx.Module):
    """The `rates` of a system and its `patankar` solve. A scheme needs nothing else."""

    law: AbstractRateLaw
    patankar: Patankar
    clock: Clock | None

    def rates(self, t: Scalar, y: Vec) -> Vec:
        """Every rate. The user's functions see no species that is not positive."""
        return self.rates_at(t, self.lift(y).stored())

    def lift(self, y: Vec) -> Vec:
        return self.patankar.graph.except_free(self.patankar.lift(y), y)

    def time(self, t: Scalar) -> Scalar:
        return t if self.clock is None or self.law.autonomous else self.clock(t)

    def rates_at(self, t: Scalar, lifted: Vec) -> Vec:
        """As `rates`, for a state that is already at or above the floor."""
        return self.law.checked(self.time(t), lifted, self.patankar.signed)

    def net(self, rates: Vec) -> Vec:
        """The time derivative of the state that `rates` give."""
        return self.patankar.graph.net(rates)

    def slope(self, t: Scalar, y: Vec) -> Vec:
        """The time derivative of the state, and of its tally."""
        rates = self.rates(t, y)
        return self.net(rates).with_tally(None if y.tally is None else rates)

    def drift(self, t: Scalar, y: Vec, dt: Scalar, rates: Vec) -> Vec:
        """`dt * dr/dt` where the rates are `rates`, or zero for one that is not smooth there.

        It is a difference, because a slope may be infinite or NaN where the rate is neither.
        """
        grain = resolution(t) if self.clock is None else self.clock.resolution(t)
        gap = jnp.maximum((1e-3 if dt.dtype == jnp.float64 else 3e-2) * dt, 64 * grain)
        gap = jax.lax.stop_gradient(gap)
        near, far = self.rates(t + gap, y), self.rates(t + 2 * gap, y)

        def entry(here: Array, near: Array, far: Array) -> Array:
            first, second = near - here, (far - near) - (near - here)
            smooth = abs(second) <= 0.25 * abs(first) + 64 * jnp.finfo(dt.dtype).eps * abs(here)
            return jnp.where(smooth, first - 0.5 * second, 0) * (dt / gap)

        return rates.map(entry, near, far)
