"""Where, on the dense output of a step, a condition first crosses zero.

Windows of the step are sampled in turn. One is halved while the quartic through its samples
leaves room for a crossing that they do not show.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mprk_jax.core.tracing import any_member, if_needed, resolution, select
from mprk_jax.core.vector import Flag, Scalar, Vec
from mprk_jax.integrate.events import Crossing
from mprk_jax.integrate.ivp import IVP, Point, Span, fraction
from mprk_jax.integrate.status import Integer

Values = Float[Array, " conditions"]

NODES = np.array([0, 0.2231, 0.4812, 0.7549, 1])
"""Unevenly spaced, so that no period of a condition fits them all."""

MAX_HALVINGS, MAX_ITERATIONS = 40, 120

_FINE = np.arange(-1, 14) / 12
_LAGRANGE = np.vander(_FINE, 5) @ np.linalg.inv(np.vander(NODES))
_LEADING = np.linalg.inv(np.vander(NODES))[0]
_DOUBT = 8 * abs(np.prod(_FINE[:, None] - NODES, axis=1))
_INTERVAL = np.clip(np.searchsorted(NODES, _FINE) - 1, 0, 3)


class _Window(NamedTuple):
    low: Scalar
    high: Scalar
    at_low: Values
    at_high: Values
    sides: Values
    active: Bool[Array, " conditions"]
    """Those that cross between `low` and `high`. If none does, the window is still to be read."""
    size: Values
    halvings: Integer


def _combine(weights: np.ndarray, rows: list[Values]) -> Float[Array, "points conditions"]:
    columns = np.atleast_2d(weights).T.astype(rows[0].dtype)
    return functools.reduce(
        jnp.add, (w[:, None] * row[None] for w, row in zip(columns, rows, strict=True))
    )


def _may_hide(values: list[Values], sides: list[Values], crosses: list[Array]) -> Flag:
    """Whether a condition may dip to zero and back between two samples, before any that shows."""
    curve = _combine(_LAGRANGE, values)
    doubt = _DOUBT.astype(curve.dtype)[1:-1, None] * abs(_combine(_LEADING, values))
    seen = [jnp.zeros((), bool)]
    for crossed in crosses[:-1]:
        seen.append(seen[-1] | crossed.any())
    steady = [
        jnp.where((a == b) & ~late, a, 0)
        for a, b, late in zip(sides, sides[1:], seen, strict=False)
    ]
    side = jnp.stack([steady[i] for i in _INTERVAL[1:-1]])
    left, here, right = side * curve[:-2], side * curve[1:-1], side * curve[2:]
    lowest = (here < left) & (here < right) & (here < (left - 2 * here + right) / 4)
    inner = np.r_[False, np.ones(len(_FINE) - 4, bool), False][:, None]
    inwards = jnp.concatenate([(left > right)[:1], inner[1:-1] | lowest[1:-1], (right > left)[-1:]])
    return jnp.any((lowest & inwards) | (inner & (side != 0) & (here < doubt)))


def _has_crossed(side: Values, start: Values, value: Values) -> Bool[Array, " conditions"]:
    return (side * value < 0) | ((value == 0) & (start != 0))


def find_crossing(ivp: IVP, point: Point, span: Span, y_end: Vec, wanted: Flag) -> Crossing:
    """The first crossing in the step from `point`, if it is `wanted`."""
    flow, events = ivp.flow(point), 0 if ivp.events is None else len(ivp.events.directions)

    def state(t: Scalar) -> Vec:
        return select(t < span.end, span.curve(fraction(span, t, t < span.end)), y_end)

    first = ivp.conditions(flow, point.t, point.y)
    is_event, offset = np.arange(len(first)) < events, jnp.zeros_like(first)
    sides, left = jnp.where(is_event, jnp.sign(first), 1), offset
    if point.log is not None:  # On its root, a condition is on the side that it leaves for.
        on_root = is_event & (abs(first) <= jnp.pad(point.log.band, (0, len(first) - events)))
        departure = functools.partial(
            _departure, lambda t: ivp.conditions(flow, t, state(t)) - first, span
        )
        sides = jnp.where(on_root, if_needed(wanted & on_root.any(), departure, sides), sides)
        offset = jnp.where(on_root & (sides * first <= 0), first, 0)
        left = jnp.where(on_root & wanted & (span.end > span.start), sides, 0)

    def values(t: Scalar) -> Values:
        return ivp.conditions(flow, t, state(t)) - offset

    def allow(sides: Values) -> Array:
        if ivp.events is None:
            return sides > 0
        return jnp.concatenate([ivp.events.allow(sides[:events]), sides[events:] > 0])

    high = jnp.where(wanted, span.end, span.start)
    start = _Window(
        span.start,
        high,
        first - offset,
        first,
        sides,
        jnp.zeros(len(first), bool),
        abs(first),
        jnp.int32(0),
    )
    window = _scan(values, allow, start, span.end)
    # An event at a set time must land on it, so that an output there shows the update.
    timed = is_event & (ivp.events is not None and not ivp.events.condition.program.autonomous)
    t, at_root = _narrow(values, window, ~jnp.any(window.active & timed))
    counts = window.active.any() & (window.active | allow(window.sides))
    hit = counts & _has_crossed(window.sides, window.at_low, at_root)
    nearness = jnp.where(hit, abs(at_root) / window.size, jnp.inf)
    least = (1e-9 if t.dtype == jnp.float64 else 1e-4) * window.size
    band = jnp.clip(2 * abs(at_root), least, 1e-3 * window.size) + 2 * abs(offset)
    found = hit.any()
    y = jax.lax.cond(any_member(found), lambda: state(t), lambda: y_end)
    which = jnp.argmin(nearness).astype(jnp.int32)
    return Crossing(found, t, y, which, hit, window.sides, band, left)


def _departure(change: Callable[[Scalar], Values], span: Span) -> Values:
    """The sign of the earliest `change` that grows with time, and so is not rounding."""
    parts = (10.0 ** np.array([-14, -12, -10, -8, -6, -5, -4, -3])).astype(span.end.dtype)
    times = jnp.minimum(
        span.start + jnp.maximum(parts * (span.end - span.start), 8 * resolution(span.start)),
        span.end,
    )
    *earlier, later = jax.vmap(change)(times)
    sides = jnp.sign(later)
    for row in reversed(earlier):
        sides, later = jnp.where(jnp.sign(row) * later > 5 * abs(row), jnp.sign(row), sides), row
    return sides


def _scan(
    values: Callable[[Scalar], Values],
    allow: Callable[[Values], Array],
    first: _Window,
    end: Scalar,
) -> _Window:
    """The first interval between two samples in which a condition crosses."""

    def is_open(window: _Window) -> Flag:
        return ~window.active.any() & (window.low < window.high)

    def read(window: _Window) -> _Window:
        low, high, width = window.low, window.high, window.high - window.low
        times = [low, *(low + node * width for node in NODES[1:-1].tolist()), high]
        rows = [window.at_low, *jax.vmap(values)(jnp.stack(times[1:]))]
        sides = [window.sides]
        for before, row in itertools.pairwise(rows):
            sides.append(jnp.where((row == 0) & (before == 0), sides[-1], jnp.sign(row)))
        crosses = [
            allow(s) & _has_crossed(s, a, b) for s, a, b in zip(sides, rows, rows[1:], strict=False)
        ]
        size = functools.reduce(jnp.maximum, map(abs, rows), window.size)

        result = window._replace(
            low=high, high=jnp.minimum(high + 2 * width, end), at_low=rows[-1], sides=sides[-1]
        )
        for i in reversed(range(4)):
            there = _Window(
                times[i],
                times[i + 1],
                rows[i],
                rows[i + 1],
                sides[i],
                crosses[i],
                size,
                window.halvings,
            )
            result = select(crosses[i].any(), there, result._replace(size=size))
        unsure = (
            _may_hide(rows, sides, crosses)
            & (window.halvings < MAX_HALVINGS)
            & (width > 64 * resolution(high))
        )
        half = window._replace(high=low + width / 2, size=size, halvings=window.halvings + 1)
        return select(is_open(window), select(unsure, half, result), window)

    return jax.lax.while_loop(lambda window: any_member(is_open(window)), read, first)


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar
    weight_low: Scalar
    weight_high: Scalar
    at_high: Values
    moved_high: Flag
    open: Flag


def _narrow(
    values: Callable[[Scalar], Values], window: _Window, roughly: Flag
) -> tuple[Scalar, Values]:
    """The first time at which an active condition has crossed, by Anderson and Björck's secants."""
    # The secants aim a little past the root, so that they end on its far side.
    past = jnp.where(roughly, jnp.finfo(window.low.dtype).eps ** 0.8, 0).astype(window.low.dtype)

    def distance(at: Values) -> Scalar:
        return jnp.min(jnp.where(window.active, window.sides * at / window.size, jnp.inf))

    def iterate(carry: tuple[_Bracket, Integer]) -> tuple[_Bracket, Integer]:
        old, count = carry
        low, high, a, b = old[:4]
        middle, grain = low + (high - low) / 2, resolution(high) / 2
        t = jnp.clip(low + (high - low) * ((a + past / 2) / (a - b)), low + grain, high - grain)
        t = jnp.where(
            (a > 0) & (t > low) & (t < high) & ((count < 8) | (count % 2 == 1)), t, middle
        )
        at = values(t)
        crossed, d = (
            jnp.any(window.active & _has_crossed(window.sides, window.at_low, at)),
            distance(at),
        )
        damping = 1 - d / jnp.where(crossed, b, a)
        damping = jnp.where(crossed == old.moved_high, jnp.where(damping > 0, damping, 0.5), 1)
        close = crossed & (abs(d) <= past)
        going = (low < middle) & (middle < high) & ~close & (count < MAX_ITERATIONS)
        down = _Bracket(low, t, a * damping, d, at, crossed, going)
        up = _Bracket(t, high, d, b * damping, old.at_high, crossed, going)
        return select(old.open, select(crossed, down, up), old), count + 1

    ends = window.low, window.high, distance(window.at_low), distance(window.at_high)
    start = _Bracket(
        *ends, window.at_high, jnp.ones((), bool), window.active.any() & (ends[3] != 0)
    )
    last, _ = jax.lax.while_loop(lambda c: any_member(c[0].open), iterate, (start, jnp.int32(0)))
    return last.high, last.at_high
