"""The time of a crossing within its bracket, by Anderson and Björck's secants (1973)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mprk_jax.core.arrays import resolution, select
from mprk_jax.core.types import Flag, Integer, Scalar
from mprk_jax.events.brackets import Window, has_fallen
from mprk_jax.events.watch import Values

PLAIN_SECANTS = 8
"""A smooth root is found in fewer. After these, every other iteration bisects."""

MAX_ITERATIONS = 120
"""Enough to bisect every bit of a time."""

NEARLY = 0.8
"""A rough root is within the precision to this power, as a part of the condition's size."""


RETREAT = 8.0
"""A condition may be zero for several times in a row. The search for the first steps back from a
zero, so many times further at each try."""


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar
    weight_low: Scalar
    weight_high: Scalar
    at_high: Values
    moved_high: Flag
    open: Flag
    iterations: Integer
    retreat: Scalar


def narrow(
    values: Callable[[Scalar], Values], window: Window, roughly: Flag
) -> tuple[Scalar, Values]:
    """The first time at which an active condition has crossed, and the conditions there."""
    dtype = window.low.dtype
    # The secants aim a little past the root, so that they end on its far side.
    past = jnp.where(roughly, jnp.finfo(dtype).eps ** NEARLY, 0).astype(dtype)

    def distance(at: Values) -> Scalar:
        return jnp.min(jnp.where(window.active, at / window.size, jnp.inf))

    def iterate(old: _Bracket) -> _Bracket:
        (low, high, a, b), count = old[:4], old.iterations
        middle, grain = low + (high - low) / 2, resolution(high) / 2
        secant = jnp.clip(
            low + (high - low) * ((a + past / 2) / (a - b)), low + grain, high - grain
        )
        its_turn = (count < PLAIN_SECANTS) | (count % 2 == 1)
        t = jnp.where((a > 0) & (secant > low) & (secant < high) & its_turn, secant, middle)
        t = jnp.where(b == 0, jnp.maximum(high - old.retreat * grain, middle), t)

        at = values(t)
        crossed, d = (
            jnp.any(window.active & has_fallen(window.at_low, at)),
            distance(at),
        )
        damping = 1 - d / jnp.where(crossed, b, a)
        damping = jnp.where(crossed == old.moved_high, jnp.where(damping > 0, damping, 0.5), 1)
        close = crossed & roughly & (abs(d) <= past)
        going = (low < middle) & (middle < high) & ~close & (count < MAX_ITERATIONS)
        retreat = jnp.where(b == 0, RETREAT * old.retreat, old.retreat)
        down = _Bracket(low, t, a * damping, d, at, crossed, going, count + 1, retreat)
        return select(crossed, down, _Bracket(t, high, d, b * damping, old.at_high, *down[5:]))

    a, b = distance(window.at_low), distance(window.at_high)
    going, yes = window.active.any() & ~(roughly & (b == 0)), jnp.ones((), bool)
    counts = jnp.int32(0), jnp.ones_like(a)
    first = _Bracket(window.low, window.high, a, b, window.at_high, yes, going, *counts)
    last = jax.lax.while_loop(lambda bracket: bracket.open, iterate, first)
    return last.high, last.at_high
