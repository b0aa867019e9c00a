"""What a scheme sees of a system during one step."""

import equinox as eqx
import jax
import jax.numpy as jnp

from mprk_jax.core.arrays import by_precision, resolution, snap
from mprk_jax.core.compiled import compiled
from mprk_jax.core.types import Rates, Scalar, Species, State
from mprk_jax.systems.graph import AbstractFluxGraph
from mprk_jax.systems.laws import AbstractRateLaw
from mprk_jax.systems.patankar import Patankar, floor_for

GAP = 1e-3, 3e-2
"""The part of a step over which rates are differenced in time, in float64 and float32."""

ROUNDING = 64
"""A difference of fewer units in the last place than this says nothing."""

MAX_BEND = 0.25
"""A second difference above this part of the first is a kink or a jump, and not a curve."""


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
    has_fluxes: bool = eqx.field(static=True)
    """Whether its rates are fluxes or reactions, and not only the slopes."""
    adaptive: bool = eqx.field(static=True, default=False)

    def flow(self, y: State, clock: Clock | None = None, depth: Scalar | None = None) -> "Flow":
        """Prepare a step from `y`."""
        floor = floor_for(self.graph.species(y), depth)
        patankar = Patankar(floor, self.graph, self.signed, adaptive=self.adaptive)
        return Flow(self.law, patankar, clock)


class Flow(eqx.Module):
    """The `rates` of a system and its `patankar` solve. A scheme needs nothing else."""

    law: AbstractRateLaw
    patankar: Patankar
    clock: Clock | None
    rtol: Scalar | None = eqx.field(default=None, kw_only=True)
    """That of an adaptive solve."""

    def rates(self, t: Scalar, y: State) -> Rates:
        """Every rate. The user's functions see no species that is not positive."""
        return _rates(self, t, y)

    def lift(self, y: State) -> Species:
        graph, y = self.patankar.graph, self.patankar.graph.species(y)
        return graph.except_free(self.patankar.lift(y), y)

    def time(self, t: Scalar) -> Scalar:
        return t if self.clock is None or self.law.autonomous else self.clock(t)

    def rates_at(self, t: Scalar, lifted: Species) -> Rates:
        """As `rates`, for a state that is already at or above the floor."""
        return self.law.checked(self.time(t), lifted, self.patankar.signed)

    def net(self, rates: Rates) -> Species:
        """The time derivative of the species that `rates` give."""
        return self.patankar.graph.net(rates)

    def change(self, like: State, rates: Rates) -> State:
        """The time derivative of a state `like` this one, with its tally."""
        return self.patankar.graph.state(like, self.net(rates), rates)

    def slope(self, t: Scalar, y: State) -> State:
        return self.change(y, self.rates(t, y))

    def drift(self, t: Scalar, y: State, dt: Scalar, rates: Rates) -> Rates:
        """`dt * dr/dt` where the rates are `rates`, or zero for one that is not smooth there.

        It is a difference, because a slope may be infinite or NaN where the rate is neither.
        """
        grain = resolution(t) if self.clock is None else self.clock.resolution(t)
        gap = jax.lax.stop_gradient(jnp.maximum(by_precision(dt, *GAP) * dt, ROUNDING * grain))
        near, far = self.rates(t + gap, y), self.rates(t + 2 * gap, y)
        first, second = near - rates, (far - near) - (near - rates)
        noise = ROUNDING * jnp.finfo(dt.dtype).eps * abs(rates)
        smooth = abs(second) <= MAX_BEND * abs(first) + noise
        return jnp.where(smooth, first - 0.5 * second, 0) * (dt / gap)


@compiled
def _rates(flow: Flow, t: Scalar, y: State) -> Rates:
    return flow.rates_at(t, flow.lift(y))
