"""The first interval of a step in which a condition crosses zero.

Windows of the step are sampled in turn. One is halved while the quartic through its samples
leaves room for a crossing that they do not show.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mprk_jax.core.arrays import first_of, pick, resolution, select
from mprk_jax.core.types import Flag, Integer, Scalar

Values = Float[Array, " conditions"]
Flags = Bool[Array, " conditions"]
Samples = Float[Array, "nodes conditions"]

NODES = np.array([0, 0.2231, 0.4812, 0.7549, 1])
"""Unevenly spaced, so that no period of a condition fits them all."""

MAX_HALVINGS = 160
"""In one step. That is enough to close in on a condition that only touches zero."""

NARROWEST = 64
"""In resolutions of time: a narrower window has no five distinct times to speak of."""

DOUBT = 8
"""The quartic is taken to err by this many times its own leading term."""

_FINE = np.arange(-1, 14) / 12
"""Where the quartic is looked at: all over the window, and one point beyond each end."""
_LAGRANGE = np.vander(_FINE, 5) @ np.linalg.inv(np.vander(NODES))
_LEADING = np.linalg.inv(np.vander(NODES))[:1]
_ERROR_SHAPE = abs(np.prod(_FINE[1:-1, None] - NODES, axis=1, keepdims=True))
_INTERVAL = np.clip(np.searchsorted(NODES, _FINE[1:-1]) - 1, 0, 3).astype(np.int32)


class Window(NamedTuple):
    low: Scalar
    high: Scalar
    at_low: Values
    at_high: Values
    sides: Values
    """The sign of each condition at `low`, or just before."""
    active: Flags
    """Those that cross between `low` and `high`. If none does, the window is still to be read."""
    size: Values
    """The largest that each has been."""
    halvings: Integer


def has_crossed(side: Array, start: Array, value: Array) -> Array:
    return (side * value < 0) | ((value == 0) & (start != 0))


def first_bracket(
    values: Callable[[Scalar], Values], allow: Callable[[Array], Array], first: Window, end: Scalar
) -> Window:
    """Read windows from the `first` on, until one shows a crossing from a side that is allowed."""

    def read(window: Window) -> Window:
        low, high, width = window.low, window.high, window.high - window.low
        times = jnp.concatenate([low + NODES[:-1].astype(low.dtype) * width, high[None]])
        rows = jnp.concatenate([window.at_low[None], jax.lax.map(values, times[1:])])
        sides = _sides(window.sides, rows)
        crosses = allow(sides[:-1]) & has_crossed(sides[:-1], rows[:-1], rows[1:])
        window = window._replace(size=jnp.maximum(window.size, abs(rows).max(axis=0)))

        i = first_of(crosses.any(axis=1))
        ends = pick(times, i), pick(times, i + 1), pick(rows, i), pick(rows, i + 1)
        found = Window(*ends, pick(sides, i), pick(crosses, i), window.size, window.halvings)
        further = jnp.minimum(high + 2 * width, end)
        onwards = window._replace(low=high, high=further, at_low=rows[-1], sides=sides[-1])
        half = window._replace(high=low + width / 2, halvings=window.halvings + 1)
        can_halve = (window.halvings < MAX_HALVINGS) & (width > NARROWEST * resolution(high))
        unsure = can_halve & _may_hide(rows, sides, crosses)
        return select(unsure, half, select(crosses.any(), found, onwards))

    return jax.lax.while_loop(lambda w: ~w.active.any() & (w.low < w.high), read, first)


def _sides(first: Values, rows: Samples) -> Samples:
    """The sign at each sample. A condition that stays at zero stays on its side."""
    sides = [first]
    for before, row in itertools.pairwise(jnp.unstack(rows)):
        sides.append(jnp.where((row == 0) & (before == 0), sides[-1], jnp.sign(row)))
    return jnp.stack(sides)


def _may_hide(rows: Samples, sides: Samples, crosses: Bool[Array, "gaps conditions"]) -> Flag:
    """Whether a condition may dip to zero and back between two samples, before any that shows."""
    curve, leading = (weights.astype(rows.dtype) @ rows for weights in (_LAGRANGE, _LEADING))
    doubt = (DOUBT * _ERROR_SHAPE).astype(rows.dtype) * abs(leading)
    gaps, shown = np.arange(len(crosses), dtype=np.int32), crosses.any(axis=1)
    in_time = ~shown.any() | (gaps <= first_of(shown))
    side = jnp.where((sides[:-1] == sides[1:]) & in_time[:, None], sides[:-1], 0)[_INTERVAL]

    left, here, right = side * curve[:-2], side * curve[1:-1], side * curve[2:]
    dips = (here < left) & (here < right) & (here < (left - 2 * here + right) / 4)
    place = np.arange(len(here))[:, None]
    inner = (place > 0) & (place < len(here) - 1)
    inwards = inner | jnp.where(place == 0, left > right, right > left)
    return jnp.any((dips & inwards) | (inner & (side != 0) & (here < doubt)))
