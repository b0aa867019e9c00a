"""Doses and breaks: from the arguments of `solve` to the stops of a solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats, is_state, require
from mprk_jax.core.types import Flag, Known, Numbers, PyTree, Species, Times
from mprk_jax.systems.base import AbstractSystem
from mprk_jax.systems.names import by_label
from mprk_jax.systems.trees import Layout

GivenDoses = tuple[Numbers, PyTree]


class Doses(NamedTuple):
    times: Times
    amounts: Float[Array, "times n"]

    @property
    def is_padding(self) -> Known:
        """A dose of nothing at the time NaN is no dose."""
        times, amounts = map(np.asarray, self) if is_concrete(self) else self
        return (times != times) & ((amounts == 0) | (amounts != amounts)).all(axis=1)

    def are_sound(self, start: Array, free: tuple[int, ...]) -> Flag:
        sound = (self.times >= start) & is_state(self.amounts, free, 1).all(axis=1)
        return jnp.all(sound | self.is_padding)


def as_breaks(breaks: Numbers | None, y0: Species) -> Times | None:
    if breaks is None:
        return None
    times = as_floats("breaks", [breaks] if np.isscalar(breaks) else breaks, y0.dtype, 1)
    require("breaks", times, lambda t: t == t, "times")
    return times if len(times) else None


def as_doses(
    given: GivenDoses | None, system: AbstractSystem, layout: Layout | None, y0: Species, ts: Times
) -> Doses | None:
    if given is None:
        return None
    try:
        when, amounts = given
        times = as_floats("doses[0]", when, y0.dtype, 1)
    except (TypeError, ValueError) as error:
        raise TypeError(
            '`doses` must be a pair (times, amounts), such as ([0, 12], {"gut": [100, 50]}), '
            f"but is {given!r}."
        ) from error
    if len(times) == 0:
        return None
    if layout is not None:
        amounts = layout.flatten("doses[1]", amounts, y0.dtype, times.shape, whole=False)
    elif (named := by_label("doses", amounts, system.species)) is not None:
        columns = [as_floats("doses[1]", named.get(x, 0), y0.dtype) for x in system.species or ()]
        xp = np if is_concrete(columns) else jnp
        amounts = xp.stack([xp.broadcast_to(x, times.shape) for x in columns], axis=1)
    amounts = as_floats("doses[1]", amounts, y0.dtype)
    if amounts.shape != (len(times), *y0.shape):
        raise ValueError(
            f"The amounts in `doses` must have shape {(len(times), *y0.shape)}, one row a time "
            f"and one column a species, but have shape {amounts.shape}."
        )
    with jax.ensure_compile_time_eval():
        doses = Doses(times, amounts.reshape(len(times), -1))
    _require_sound(doses, amounts, system.free, ts)
    return doses


def _require_sound(doses: Doses, amounts: Array, free: tuple[int, ...], ts: Times) -> None:
    """Raise for what is known now to be wrong, whatever the rest turns out to be."""
    unset = np.isnan(np.asarray(doses.times)) if is_concrete(doses.times) else np.ones(1, bool)
    rows = unset.reshape(-1, *[1] * (amounts.ndim - 1))
    what = "finite and non-negative"
    require("doses[1]", amounts, lambda x: is_state(x, free, 1) | (rows & np.isnan(x)), what)
    if is_concrete(doses):
        what = "times, or NaN where the amounts are all zero or NaN"
        require("doses[0]", doses.times, lambda t: (t == t) | doses.is_padding, what)
    if is_concrete(ts):
        require("doses[0]", doses.times, lambda t: ~(t < np.asarray(ts)[0]), "at or after ts[0]")


def has_late(doses: Doses | None, ts: Times) -> Known | None:
    if doses is None:
        return None
    xp = np if is_concrete((doses.times, ts)) else jnp
    return xp.any(xp.asarray(doses.times) > xp.asarray(ts)[-1])


def stops_of(
    ts: Times, breaks: Times | None, doses: Doses | None
) -> tuple[Times, Float[Array, "stops n"] | None]:
    """The stops of an `IVP`, and its jumps. Times outside the span move to its ends."""
    start, end = ts[:1], ts[-1:]
    inner = [x for x in (None if doses is None else doses.times, breaks) if x is not None]
    if not inner:
        return jnp.concatenate([start, end]), None
    times = jnp.concatenate(inner)
    order, jumps = jnp.argsort(times, stable=True), None
    if doses is not None:
        given = jnp.where((doses.times <= end)[:, None], doses.amounts, 0)
        jumps = jnp.pad(given, ((0, len(times) - len(given)), (0, 0)))[order]
    times = jnp.where(times < start, start, jnp.where(times <= end, times, end))
    return jnp.concatenate([start, times[order], end]), jumps
