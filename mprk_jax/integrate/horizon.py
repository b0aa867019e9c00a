"""How far a step may go and be sure to see all that depends on time.

A state at rest says nothing of an input that has not begun. So a step ends before any of the
paces of `tracing/paces.py` has changed by more than one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mprk_jax.core.arrays import resolution
from mprk_jax.core.types import Flag, Scalar
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.systems.laws import TracedLaw
from mprk_jax.tracing.held import Reading

NARROWEST = 2
"""In resolutions of time, at a millionth of the span or later. A pole is passed in such a step."""

BLIND_STEPS = 512
"""What cannot be read, such as a callback, is sampled by at least so many steps."""


class _Search(NamedTuple):
    trial: Scalar
    clear: Scalar
    """The longest step so far that hides nothing, and the shortest that may."""
    unclear: Scalar
    is_open: Flag


def _readings(ivp: IVP) -> list[Reading]:
    law, conditions = ivp.equations.law, ivp.conditions
    watched = [] if conditions is None else [x.held for x in conditions.watches]
    return [x.reading for x in [*watched, *([law.function] if isinstance(law, TracedLaw) else [])]]


def has_horizon(ivp: IVP) -> bool:
    """The span of a rest has no scale."""
    return ivp.rest is None and any(x.is_paced or x.is_opaque for x in _readings(ivp))


def clear_ahead(ivp: IVP, point: Point, guess: Scalar) -> Scalar:
    """Nearly the longest step from `point` that hides nothing, if the state were to stay."""
    law, conditions, start = ivp.equations.law, ivp.conditions, ivp.moment(point, point.t, point.y)
    span, longest = ivp.stops[-1], ivp.window(point)[1] - point.t
    if any(x.is_opaque for x in _readings(ivp)):
        longest = jnp.minimum(longest, span / BLIND_STEPS)
    least = NARROWEST * resolution(jnp.maximum(abs(start.t), point.t) + 1e-6 * span)

    def paces(t: Scalar) -> jax.Array:
        at, found = start._replace(t=t), [t[None][:0]]
        if conditions is not None and point.watched is not None:
            found += conditions.paces(point.watched, at)
        if isinstance(law, TracedLaw) and ivp.switches is None:
            found += law.function.paces(t, at.lifted)
        return jnp.concatenate([x.ravel().astype(t.dtype) for x in found])

    def search(old: _Search) -> _Search:
        rows = jax.lax.map(paces, start.t + old.trial * np.array([0, 0.5, 1], old.trial.dtype))
        changes = jnp.nan_to_num(rows.max(axis=0) - rows.min(axis=0), nan=jnp.inf)
        change = jnp.where(jnp.isfinite(rows).any(axis=0), changes, 0).max(initial=0)
        clear = jnp.where(change <= 1, old.trial, old.clear)
        unclear = jnp.where(change <= 1, old.unclear, old.trial)
        trial = jnp.minimum(old.trial * jnp.clip(0.9 / change, 1 / 8, 64), longest)
        is_inside = (trial > 1.1 * clear) & (trial < 0.9 * unclear)
        trial = jnp.where(is_inside | (unclear == jnp.inf), trial, (clear + unclear) / 2)
        is_found = ((change <= 1) & (change > 0.5)) | (clear >= jnp.minimum(longest, 0.8 * unclear))
        return _Search(trial, clear, unclear, ~is_found & (unclear > least))

    trial = jnp.minimum(jnp.fmax(guess, least), longest)
    first = _Search(trial, jnp.zeros_like(trial), jnp.full_like(trial, jnp.inf), longest > least)
    clear = jax.lax.while_loop(lambda x: x.is_open, search, first).clear
    return jnp.maximum(clear, least)
