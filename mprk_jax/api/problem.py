"""From the checked arguments of a call to its `IVP`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.api import options
from mprk_jax.api.doses import Doses
from mprk_jax.core.arrays import by_precision, is_concrete
from mprk_jax.core.inputs import ENABLE_X64, is_state, require
from mprk_jax.core.status import Status
from mprk_jax.core.types import Flag, PyTree, Scalar, Times
from mprk_jax.events.agenda import Agenda, BoundAgenda
from mprk_jax.events.user import BoundEvents, Event
from mprk_jax.integrate.ivp import IVP, since
from mprk_jax.systems.base import AbstractSystem, check_system
from mprk_jax.systems.patankar import FLOOR
from mprk_jax.systems.trees import Layout

LARGE = 1e6
"""Beside amounts above this, a constant that float32 takes for zero may matter."""

Fields = dict[str, PyTree]
"""Those of an `IVP` that come from the caller, with `y0` and `ts` as they were given."""


def checked_start(
    system: AbstractSystem, y0: PyTree, throw: bool
) -> tuple[AbstractSystem, Array, Layout | None]:
    check_system(system)
    system, y0, layout = system.on_arrays("y0", y0)
    if throw:
        require("y0", y0, functools.partial(is_state, free=system.free), "finite and non-negative")
    return system, y0, layout


def traced(
    system: AbstractSystem,
    y0: Array,
    args: PyTree,
    events: list[Event | Agenda],
    time: Scalar | None = None,
) -> Fields:
    """The user's functions as they are now. A `time` stops the clock of the rates."""
    _check_range(y0, args)
    plain, agendas = ([x for x in events if isinstance(x, kind)] for kind in (Event, Agenda))
    if len(agendas) > 1:
        raise ValueError("`events` must hold the events of one model, and only once.")
    return {
        "equations": system.bind(y0, args, time),
        "events": BoundEvents.of(plain, system, y0, args) if plain else None,
        "agenda": BoundAgenda.of(agendas[0], y0, args) if agendas else None,
    }


def _has_subnormal(tree: PyTree) -> Flag:
    floats = [x.ravel() for x in jax.tree.leaves(tree) if x.dtype == jnp.float32]
    bits = jax.lax.bitcast_convert_type(jnp.concatenate([jnp.ones(1, "f4"), *floats]), jnp.int32)
    return jnp.any((bits & 0x7F800000 == 0) & (bits & 0x007FFFFF != 0))


def _check_range(y0: Array, args: PyTree) -> None:
    if y0.dtype != jnp.float32 or not is_concrete(y0) or np.abs(y0).max() <= LARGE:
        return
    for x in (
        np.abs(np.ravel(x)) for x in jax.tree.leaves(args) if isinstance(x, float | np.ndarray)
    ):
        if x.dtype.kind == "f" and np.any(lost := (x > 0) & (x < np.finfo("f4").tiny)):
            raise ValueError(f"`args` holds {x[lost][0]:g}, which is 0 in float32. {ENABLE_X64}")


def posed(
    fields: Fields,
    free: tuple[int, ...],
    stops: tuple[Times, Float[Array, "stops n"] | None],
    breaks: Times | None = None,
    doses: Doses | None = None,
) -> IVP:
    """With its times counted from the first, and the status of the values that were traced."""
    y0, ts = fields["y0"].ravel(), fields["ts"]
    origin = jax.lax.stop_gradient(ts[0])
    status = options.check_values(free, y0, ts, fields["controller"], breaks, doses)
    if y0.dtype == jnp.float32:
        amounts = jnp.concatenate([abs(x).ravel() for x in (y0, stops[1]) if x is not None])
        is_lost = _has_subnormal(fields["equations"]) & (amounts.max() > LARGE)
        status = Status.LOW_PRECISION.where(is_lost & (status == Status.SUCCESS), status)
    times = {"origin": origin, "ts": since(origin, ts), "stops": since(origin, stops[0])}
    depth = jnp.full_like(origin, by_precision(y0, *FLOOR))
    # The steps to a rest grow without bound, and no error estimate would show their drift.
    adaptive = fields["controller"].is_adaptive and fields.get("rest") is None
    equations = dataclasses.replace(fields["equations"], adaptive=adaptive)
    fields = fields | times | {"y0": y0, "equations": equations}
    return IVP(**fields, jumps=stops[1], depth=depth, status=status)
