"""Where, on the dense output of a step, a condition is first hit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from mprk_jax.core.types import Scalar
from mprk_jax.events.brackets import Window, first_bracket, has_fallen
from mprk_jax.events.secants import narrow
from mprk_jax.events.watch import Crossing, Values
from mprk_jax.tracing.switches import Margins

NEAR_EDGE = 1e3
"""A switch on the state that starts a step within so many roundings of its edge may be noise. It
then flips only once it is a rounding past that edge."""


def find_root(
    conditions: Callable[[Scalar], Margins],
    at_start: Margins,
    bands: Values,
    timed: Bool[np.ndarray, " conditions"],
    start: Scalar,
    end: Scalar,
) -> tuple[Scalar, Crossing]:
    """The time of the first hit from `start` to `end`, or else `end`, and the conditions there."""
    conditions, (first, rounding) = jax.jit(conditions), at_start
    is_loose = ~timed & (first <= NEAR_EDGE * rounding)

    def values(t: Scalar) -> Values:
        found = conditions(t)
        return found.values + jnp.where(is_loose, found.rounding, 0)

    first, none = first + jnp.where(is_loose, rounding, 0), jnp.zeros_like(first, bool)
    high = jnp.where(jnp.any(bands < jnp.inf), end, start)
    whole = Window(start, high, first, first, first >= bands, none, abs(first), jnp.int32(0))
    window = first_bracket(values, bands, whole, end)
    # What happens at a set time must land on it, so that an output there shows it.
    t, at_root = narrow(values, window, ~jnp.any(window.active & timed))

    found = window.active.any()
    hit = found & window.armed & has_fallen(window.at_low, at_root)
    last = jnp.where(found, at_root, window.at_low)
    armed = (last >= bands) | (window.armed & (last >= 0))
    return jnp.where(found, t, end), Crossing(hit, armed, last, window.size)
