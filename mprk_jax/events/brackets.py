"""The first interval of a step in which a condition is hit.

Windows of the step are sampled in turn. The quartic through the samples has no more roots than its
Bernstein coefficients have changes of sign. So a window is halved until, for each condition, those
keep one sign or run one way. That is exact for a condition that is linear in the dense output.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.arrays import first_of, pick, resolution, select
from mprk_jax.core.types import Flag, Integer, Scalar
from mprk_jax.events.watch import Flags, Values

NODES = np.array([0, 0.2231, 0.4812, 0.7549, 1])
"""Unevenly spaced, so that no period of a condition fits them all."""

MAX_HALVINGS = 160
"""In one step. That is enough to close in on a condition that only touches zero."""

NARROWEST = 64
"""In resolutions of time: a narrower window has no five distinct times to speak of."""

DOUBT = 0.03
"""The quartic is taken to err by this part of its leading coefficient: eight times as much as it
differs from the cubic through the same samples."""

_BASIS = [math.comb(4, i) * NODES**i * (1 - NODES) ** (4 - i) for i in range(5)]
_WEIGHTS = np.r_[np.linalg.inv(np.transpose(_BASIS))[1:-1], np.linalg.inv(np.vander(NODES))[:1]]
"""From the samples to the inner Bernstein coefficients, and to the leading one."""


class Window(NamedTuple):
    low: Scalar
    high: Scalar
    at_low: Values
    at_high: Values
    armed: Flags
    """At `low`."""
    active: Flags
    """Those that are hit between `low` and `high`. If none is, the window is still to be read."""
    size: Values
    """The largest that each has been."""
    halvings: Integer


def has_fallen(start: Values, value: Values) -> Flags:
    """One that rests at zero has not."""
    return (value < 0) | ((value == 0) & (start != 0))


def first_bracket(
    values: Callable[[Scalar], Values], bands: Values, first: Window, end: Scalar
) -> Window:
    """Read windows from the `first` on, until one shows a hit."""

    def read(window: Window) -> Window:
        low, high, width = window.low, window.high, window.high - window.low
        times = jnp.concatenate([low + NODES[:-1].astype(low.dtype) * width, high[None]])
        rows = jnp.concatenate([window.at_low[None], jax.lax.map(values, times[1:])])
        armed = [window.armed]
        for row in jnp.unstack(rows[1:]):
            armed.append((row >= bands) | (armed[-1] & (row >= 0)))
        before = jnp.stack(armed[:-1])
        hits = before & has_fallen(rows[:-1], rows[1:])
        half = window._replace(high=low + width / 2, halvings=window.halvings + 1)
        window = window._replace(size=jnp.maximum(window.size, abs(rows).max(axis=0)))

        i = first_of(hits.any(axis=1))
        ends = pick(times, i), pick(times, i + 1), pick(rows, i), pick(rows, i + 1)
        found = Window(*ends, pick(before, i), pick(hits, i), window.size, window.halvings)
        further = jnp.minimum(high + 2 * width, end)
        onwards = window._replace(low=high, high=further, at_low=rows[-1], armed=armed[-1])
        can_halve = (window.halvings < MAX_HALVINGS) & (width > NARROWEST * resolution(high))
        return select(can_halve & _may_hide(rows, bands), half, select(hits.any(), found, onwards))

    return jax.lax.while_loop(lambda w: ~w.active.any() & (w.low < w.high), read, first)


def _may_hide(rows: Float[Array, "nodes conditions"], bands: Values) -> Flag:
    """Whether a condition may pass zero more often than its samples show."""
    *points, leading = jnp.unstack(_WEIGHTS.astype(rows.dtype) @ (rows - rows[:1]))
    inner, doubt = rows[:1] + jnp.stack(points), DOUBT * abs(leading)
    ends = rows[0], rows[-1]
    lowest = jnp.minimum(jnp.minimum(*ends), inner.min(axis=0) - doubt)
    highest = jnp.maximum(jnp.maximum(*ends), inner.max(axis=0) + doubt)
    rises = jnp.diff(jnp.concatenate([rows[:1], inner, rows[-1:]]), axis=0)
    turns = (rises.min(axis=0) < 0) & (rises.max(axis=0) > 0)
    return jnp.any(turns & (lowest < 0) & (highest > jnp.maximum(bands, 0)))
