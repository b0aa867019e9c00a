"""Where, on the dense output of a step, a condition first crosses zero."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mprk_jax.core.arrays import by_precision, if_needed, resolution
from mprk_jax.core.types import Flag, Scalar, State
from mprk_jax.integrate.brackets import Flags, Values, Window, first_bracket, has_crossed
from mprk_jax.integrate.conditions import Conditions, Kinds
from mprk_jax.integrate.firing import LEAST_BAND, Crossing, EventLog
from mprk_jax.integrate.ivp import IVP, Point, Span, fraction
from mprk_jax.integrate.secants import narrow

MAX_BAND = 1e-3
"""The widest that a band can be, as a part of its condition's size."""

NEAR_EDGE = 1e3
"""A switch on the state that starts a step within so many roundings of its edge may be noise. It
then flips only once it is a rounding past that edge."""

PROBES = 10.0 ** np.array([-14, -12, -10, -8, -6, -5, -4, -3])
"""The parts of a step at which a condition is asked which way it leaves its root."""

GROWTH = 5
"""A change that is this much larger at the next probe grows with time, and so is not rounding."""


class _Start(NamedTuple):
    """How each condition begins a step."""

    sides: Values
    offset: Values
    """What is taken off one that lies just beyond the root that it is leaving."""
    dead: Values
    """One of time alone counts as zero within this, until it has left its root."""


def find_crossing(ivp: IVP, point: Point, span: Span, y_end: State, wanted: Flag) -> Crossing:
    """The first crossing in the step from `point`, if it is `wanted`."""
    watched = Conditions.of(ivp, point)
    kinds, (first, rounding) = watched.kinds, watched(point.t, point.y)
    is_loose = ~kinds.timed & (first <= NEAR_EDGE * rounding)

    @jax.jit
    def state(t: Scalar) -> State:
        return jnp.where(t < span.end, span.curve(fraction(span, t, t < span.end)), y_end)

    @jax.jit
    def conditions(t: Scalar) -> Values:
        values, rounding = watched(t, state(t))
        return values + jnp.where(is_loose, rounding, 0)

    first += jnp.where(is_loose, rounding, 0)
    start = _start(kinds, point.log, first, wanted, lambda: _departure(conditions, first, span))

    def shifted(values: Values) -> Values:
        return jnp.where(abs(values) < start.dead, 0, values - start.offset)

    def values(t: Scalar) -> Values:
        return shifted(conditions(t))

    def allow(sides: Array) -> Flags:
        directions = np.broadcast_to(kinds.directions.astype(sides.dtype), sides.shape)
        return (sides != 0) & (directions * sides <= 0)

    high, none = jnp.where(wanted, span.end, span.start), jnp.zeros_like(first, bool)
    whole = Window(
        span.start, high, shifted(first), first, start.sides, none, abs(first), jnp.int32(0)
    )
    window = first_bracket(values, allow, whole, span.end)
    # What happens at a set time must land on it, so that an output there shows it.
    t, at_root = narrow(values, window, ~jnp.any(window.active & kinds.timed))

    counts = window.active.any() & (window.active | allow(window.sides))
    hit = counts & has_crossed(window.sides, window.at_low, at_root)
    which = jnp.argmin(jnp.where(hit, abs(at_root) / window.size, jnp.inf)).astype(jnp.int32)
    least, most = by_precision(t, *LEAST_BAND) * window.size, MAX_BAND * window.size
    band = jnp.clip(2 * abs(at_root), least, most) + 2 * abs(start.offset)
    y = if_needed(hit.any(), lambda: state(t), y_end)
    last = jnp.where(hit.any(), at_root, window.at_low) + start.offset
    return Crossing(hit.any(), t, y, which, hit, window.sides, band, last, window.size)


def _start(
    kinds: Kinds, log: EventLog | None, first: Values, wanted: Flag, departure: Callable[[], Values]
) -> _Start:
    """A margin is on its positive side. An event on its root is on the side that it leaves for."""
    zeros = jnp.zeros_like(first)
    sides = jnp.where(kinds.of_event, jnp.sign(first), 1)
    if log is None or not kinds.banded.any():
        return _Start(sides, zeros, zeros)
    band, reached = (jnp.pad(x, (0, len(first) - len(x))) for x in (log.band, log.reached))
    on_root = kinds.banded & (abs(first) <= band) & (reached == 0)
    leaves, rests = on_root & ~kinds.of_time_alone, on_root & kinds.of_time_alone
    sides = jnp.where(leaves, if_needed(wanted & leaves.any(), departure, sides), sides)
    sides = jnp.where(rests, 0, jnp.where(reached == 0, sides, reached))
    offset = jnp.where(leaves & (sides * first <= 0), first, 0)
    return _Start(sides, offset, jnp.where(rests, band, 0))


def _departure(conditions: Callable[[Scalar], Values], first: Values, span: Span) -> Values:
    """The sign of the earliest change from `first` that grows with time."""
    offsets = PROBES.astype(span.end.dtype) * (span.end - span.start)
    times = jnp.minimum(span.start + jnp.maximum(offsets, 8 * resolution(span.start)), span.end)
    *earlier, later = jnp.unstack(jax.lax.map(lambda t: conditions(t) - first, times))
    sides = jnp.sign(later)
    for row in reversed(earlier):
        grows = jnp.sign(row) * later > GROWTH * abs(row)
        sides, later = jnp.where(grows, jnp.sign(row), sides), row
    return sides
