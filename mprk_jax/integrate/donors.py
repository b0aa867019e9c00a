"""Donors that run out while a rate goes on draining them.

The error control closes in on that moment. What is left then would last no time worth a step, so it
is handed to the receivers at once. That also hands over its tangent, which is how the moment moves
with the inputs. From there on the rates are `Rationed`, until the inflow covers them again.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from mprk_jax.core.arrays import if_needed, snap
from mprk_jax.core.types import Species, State
from mprk_jax.integrate.control import Attempt
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.schemes.dense import AbstractCurve
from mprk_jax.systems.flow import ROUNDING, Flow
from mprk_jax.systems.rationing import Empty, Ration, Rationed

SLOWER = 100
"""A donor is looked at if it would be gone in so many instants at the pace of the last step."""

OF_ITS_START = 1e-9
"""An overdraft counts from this part of the species' start, if that is less than the rounding of
the largest species."""


def after(ivp: IVP, point: Point, end: Point, run_out: Callable[[Point, Point], State]) -> Point:
    """`end`, with the donors that are empty after the step from `point`."""
    assert point.empty is not None and end.overdrawn is not None
    graph, y, old = ivp.equations.graph, ivp.species(end.y), ivp.species(point.y)
    t, dt = jax.lax.stop_gradient((end.t, end.t - point.t))
    instant, eps = ivp.controller.instant(ivp, t, dt), jnp.finfo(t.dtype).eps
    is_low = (y <= ivp.least(y)) | point.empty | (y * dt < SLOWER * instant * (old - y))
    is_low, age = graph.except_free(is_low, none := jnp.zeros_like(is_low)), jnp.where(t > 0, t, 1)

    def probe() -> tuple[State, Empty, Empty]:
        trial = end._replace(empty=is_low)
        flow, lifted = ivp.flow(trial), ivp.moment(trial, t, y).lifted
        law, time, trace = flow.law, flow.time(t), flow.patankar.trace
        assert isinstance(law, Rationed)
        ration = law.ration(time, lifted, law.law(time, lifted))
        demand = jax.lax.stop_gradient(ration.demand)
        is_drained = is_low & (y <= instant * demand + trace) & (demand * age > trace)
        return if_needed(is_drained.any(), lambda: drain(flow, ration, is_drained), unchanged)

    def drain(flow: Flow, ration: Ration, is_drained: Empty) -> tuple[State, Empty, Empty]:
        rates, demand = jax.lax.stop_gradient((ration.rates(None), ration.demand))
        empty = is_drained & (flow.net(rates) <= ROUNDING * eps * demand)

        state = run_out(end, end._replace(empty=empty))
        left = ivp.species(state)
        time_left = jnp.where(empty, left, 0) / jnp.where(empty, demand, 1)
        moved = jax.jvp(ration.rates, (jnp.zeros_like(y),), (time_left,))[1]
        spent = state + flow.change(state, jnp.where(jnp.isfinite(moved), moved, 0))
        new = ivp.species(spent)
        new = snap(empty & (abs(new) <= ROUNDING * eps * left), jnp.zeros_like(y), new)
        is_sound = jnp.all(graph.except_free(new, abs(new)) >= 0)
        state = snap(~is_sound, state, graph.with_species(spent, new))

        if (owed := ration.owed) is None:
            zeroed = jax.lax.stop_gradient(jnp.where(empty, 0, y))
            owed = -flow.net(ivp.equations.law(flow.time(t), zeroed))
        noise = 4 * eps * y.max()
        least = jnp.where(ivp.y0 > 0, jnp.minimum(noise, OF_ITS_START * ivp.y0), noise)
        return state, empty, empty & (owed * age > least) & (ivp.stops[-1] - t > 2 * instant)

    unchanged = end.y, none, none
    state, empty, overdrawn = if_needed(is_low.any(), probe, unchanged)
    return end._replace(y=state, empty=empty, overdrawn=end.overdrawn | overdrawn)


def with_refills(ivp: IVP, attempt: Attempt, curve: AbstractCurve) -> Attempt:
    """The scheme's estimate does not see a donor fill again within a step, whether it was empty at
    the start or runs out on the `curve`. And what passes through one leaves it some rounding."""
    empty, error = attempt.point.empty, attempt.error
    if empty is None or error is None:
        return attempt
    graph = ivp.equations.graph

    def at_end() -> tuple[Species, Species]:
        flow = ivp.flow(attempt.point)
        moved = attempt.dt * flow.rates(attempt.t, attempt.y)
        noise = ROUNDING * jnp.finfo(moved.dtype).eps * graph.gross(abs(moved))
        larger = jnp.maximum(abs(graph.species(error)), flow.net(moved))
        larger = jnp.where(flow.net(moved) < -noise, 0, larger)  # It limits none of its `draws`.
        return jnp.where(empty, larger, graph.species(error)), jnp.where(empty, noise, 0)

    own = graph.species(error)
    if (shortfall := curve.shortfall()) is not None:
        # A species that is faster than any step dips on the curve of every one.
        is_instant = attempt.dt <= ivp.controller.instant(ivp, attempt.t, attempt.dt)
        own = jnp.maximum(abs(own), jnp.where(empty | is_instant, 0, shortfall))
    own, noise = if_needed(empty.any(), at_end, (own, jnp.zeros_like(own)))
    return attempt._replace(error=graph.with_species(error, own), noise=noise)
