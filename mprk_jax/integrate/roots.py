"""Where, on the dense output of a step, a condition first crosses zero."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mprk_jax.core.arrays import by_precision, if_needed, resolution
from mprk_jax.core.types import Flag, Scalar, State
from mprk_jax.integrate.brackets import Values, Window, first_bracket, has_crossed
from mprk_jax.integrate.events import Crossing
from mprk_jax.integrate.ivp import IVP, Point, Span, fraction
from mprk_jax.integrate.secants import narrow

LEAST_BAND, MAX_BAND = (1e-9, 1e-4), 1e-3
"""As parts of its size, how near zero a condition that has fired is still on its root."""

PROBES = 10.0 ** np.array([-14, -12, -10, -8, -6, -5, -4, -3])
"""The parts of a step at which a condition is asked which way it leaves its root."""

GROWTH = 5
"""A change that is this much larger at the next probe grows with time, and so is not rounding."""


def find_crossing(ivp: IVP, point: Point, span: Span, y_end: State, wanted: Flag) -> Crossing:
    """The first crossing in the step from `point`, if it is `wanted`."""
    flow, events = ivp.flow(point), ivp.event_count

    @jax.jit
    def state(t: Scalar) -> State:
        return jnp.where(t < span.end, span.curve(fraction(span, t, t < span.end)), y_end)

    @jax.jit
    def conditions(t: Scalar) -> Values:
        return ivp.conditions(flow, t, state(t))

    # A switch is on its positive side. An event on its root is on the side that it leaves for.
    first = ivp.conditions(flow, point.t, point.y)
    is_event, zeros = np.arange(len(first)) < events, jnp.zeros_like(first)
    sides, offset, left = jnp.where(is_event, jnp.sign(first), 1), zeros, zeros
    if point.log is not None:
        on_root = is_event & (abs(first) <= jnp.pad(point.log.band, (0, len(first) - events)))
        leaves = if_needed(
            wanted & on_root.any(), lambda: _departure(conditions, first, span), sides
        )
        sides = jnp.where(on_root, leaves, sides)
        offset = jnp.where(on_root & (sides * first <= 0), first, 0)
        left = jnp.where(on_root & wanted & (span.end > span.start), sides, 0)

    def values(t: Scalar) -> Values:
        return conditions(t) - offset

    def allow(sides: Array) -> Array:
        directions = np.full(sides.shape, -1, sides.dtype)
        directions[..., :events] = () if ivp.events is None else ivp.events.directions
        return (sides != 0) & (directions * sides <= 0)

    high = jnp.where(wanted, span.end, span.start)
    whole = Window(
        span.start, high, first - offset, first, sides, zeros > 0, abs(first), jnp.int32(0)
    )
    window = first_bracket(values, allow, whole, span.end)
    # An event at a set time must land on it, so that an output there shows the update.
    timed = is_event & (ivp.events is not None and not ivp.events.condition.program.autonomous)
    t, at_root = narrow(values, window, ~jnp.any(window.active & timed))

    counts = window.active.any() & (window.active | allow(window.sides))
    hit = counts & has_crossed(window.sides, window.at_low, at_root)
    which = jnp.argmin(jnp.where(hit, abs(at_root) / window.size, jnp.inf)).astype(jnp.int32)
    least, most = by_precision(t, *LEAST_BAND) * window.size, MAX_BAND * window.size
    band = jnp.clip(2 * abs(at_root), least, most) + 2 * abs(offset)
    y = if_needed(hit.any(), lambda: state(t), y_end)
    return Crossing(hit.any(), t, y, which, hit, window.sides, band, left)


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
