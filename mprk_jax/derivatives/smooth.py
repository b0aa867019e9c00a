"""A stepper whose steps, outputs and roots can be differentiated.

A time that is found, or that happens to be the end of a step, has no formula to differentiate.
It is moved by a `z` that is exactly zero and only carries tangents, and the state follows.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import first_of, if_needed, pick, select, weighted_sum
from mprk_jax.core.types import Flag, PyTree, Scalar, State
from mprk_jax.derivatives.calls import Mask, replaced
from mprk_jax.derivatives.step import smooth_advance
from mprk_jax.derivatives.tangents import hold, tangent_only, with_tangent
from mprk_jax.integrate.ivp import IVP, Point, Regime
from mprk_jax.integrate.stepper import Step, Stepper
from mprk_jax.schemes.dense import Update

_MIDPOINT, _CLASSICAL = ((0, 0.5), (0, 1)), ((0, 0.5, 0.5, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6))
"""The times and the weights of their stages. These are loops, as each copy of the rates in a higher
derivative takes a second to compile."""


@dataclasses.dataclass(frozen=True)
class Smooth(Stepper):
    order: int
    """Of the derivative."""
    timed: bool
    """Whether any time can move. If not, no slope in time is taken, which may be infinite."""

    @classmethod
    def of(cls, ivp: IVP, masks: list[Mask], *more: PyTree) -> Self:
        """For one derivative in the leaves of each of `masks`."""
        flags = [any(column) for column in zip(*masks, strict=True)]
        moving, watches = replaced(ivp, (True,) * len(flags), flags), ivp.conditions is not None
        times = moving.ts, moving.stops, None if ivp.controller.is_adaptive else moving.controller
        timed = watches or any(jax.tree.leaves(times))
        return cls(dataclasses.replace(ivp, take_turns=watches), len(masks), timed, *more)

    def advance(self, point: Point, t: Scalar) -> tuple[Update, PyTree]:
        ivp = self.ivp
        start, t = (point.t, t) if self.timed else jax.lax.stop_gradient((point.t, t))
        inputs = point.memory, ivp.flow(point), start, point.y, t - start
        return smooth_advance(ivp.scheme, *inputs, ivp.controller.is_adaptive)

    def at(self, point: Point, t: Scalar) -> State:
        if not self.timed:
            return point.y
        return self._follow(self.ivp.regime(point), point.t, point.y, tangent_only(t - point.t))

    def within(self, step: Step, t: Scalar, inside: Flag) -> State:
        """A line, or a sliver of a step, has no slope worth taking."""
        if not self.timed:
            return step.curve(jax.lax.stop_gradient(step.fraction(t, inside)))
        dt = step.end - step.start
        poor = (dt <= jnp.finfo(dt.dtype).eps ** 0.5 * step.end) | (self.ivp.scheme.order < 3)
        theta = hold(poor, step.fraction(t, inside))
        there = step.start + theta * dt
        z = jnp.where(poor & inside, tangent_only(t - there), 0)
        return self._follow(step.regime, there, step.curve(theta), z)

    def cross(self, point: Point, step: Step, t: Scalar, hit: Array) -> tuple[Scalar, State]:
        root, yes = jax.lax.stop_gradient(t), jnp.ones((), bool)

        def condition(ivp: IVP, point: Point, step: Step, t: Scalar) -> Scalar:
            assert ivp.conditions is not None and point.watched is not None
            y = dataclasses.replace(self, ivp=ivp).within(step, t, yes)
            values = ivp.conditions.values(point.watched, ivp.moment(point, t, y), exactly=True)
            return jnp.where(hit, values.values, 0).sum()

        frozen, t = jax.lax.stop_gradient((self.ivp, point, step)), root
        slope = jax.jvp(lambda t: condition(*frozen, t), (t,), (jnp.ones_like(t),))[1]
        for _ in range(self.order):  # Each of Newton's steps makes one more order right.
            t = t - _inverse(slope) * tangent_only(condition(self.ivp, point, step, t))
        return with_tangent((root, step.at(root)), (t, self.within(step, t, yes)))

    def run_out(self, before: Point, after: Point) -> State:
        """Handing over what is left is right to first order. Beyond that, the state goes on to the
        moment with the rates from before, and comes back with those from after."""
        assert before.empty is not None and after.empty is not None
        entering, (old, new) = after.empty & ~before.empty, map(self.ivp.regime, (before, after))

        def there_and_back() -> State:
            i, t = first_of(entering), before.t
            slope = pick(self.ivp.slope(jax.lax.stop_gradient(before)), i)

            def move(carry: tuple[Scalar, State], back: Flag) -> tuple[tuple[Scalar, State], None]:
                z, y = carry
                z -= jnp.where(
                    back, 0, _inverse(jax.lax.stop_gradient(slope)) * tangent_only(pick(y, i))
                )
                return (
                    z,
                    self._follow(*select(back, (new, t + z, y, -z), (old, t, before.y, z))),
                ), None

            turns = jnp.arange(self.order + 1) == self.order
            return jax.lax.scan(move, (jnp.zeros_like(t), before.y), turns)[0][1]

        return after.y if self.order == 1 else if_needed(entering.any(), there_and_back, after.y)

    def _follow(self, regime: Regime, t: Scalar, y: State, z: Scalar) -> State:
        """`y` a time `z` later, by a Runge-Kutta step of the derivative's order."""
        flow = self.ivp.flow_in(regime, y)

        def slope(offset: Scalar, y: State) -> State:
            rates = flow.rates_at(t + offset, with_tangent(flow.lift(y), self.ivp.species(y)))
            return flow.change(y, jnp.where(jnp.isfinite(rates), rates, 0))

        if self.order == 1:
            return y + z * jax.lax.stop_gradient(slope(0 * z, y))

        def stage(k: State, part: Scalar) -> tuple[State, State]:
            return (k := slope(part * z, y + (part * z) * k)), k

        parts, weights = _MIDPOINT if self.order == 2 else _CLASSICAL
        ks = jax.lax.scan(stage, jnp.zeros_like(y), jnp.array(parts, y.dtype))[1]
        return y + z * weighted_sum(weights, jnp.unstack(ks))


def _inverse(slope: Scalar) -> Scalar:
    return jnp.where(abs(slope) > 0, 1 / jnp.where(abs(slope) > 0, slope, 1), 0)
