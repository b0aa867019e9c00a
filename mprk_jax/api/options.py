"""The arguments of `solve`, converted and checked.

A bad value that is known now raises at once. One that is traced, and any bad `y0` when
`throw=False`, becomes a status.
"""

import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mprk_jax.api.doses import Doses
from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import ENABLE_X64, as_floats, is_amount, is_state, require
from mprk_jax.core.status import Status
from mprk_jax.core.types import Integer, Known, Numbers, PyTree, Species, Times
from mprk_jax.events.agenda import Agenda
from mprk_jax.events.user import Event
from mprk_jax.integrate.adaptive import Adaptive
from mprk_jax.integrate.fixed import AbstractGrid, Listed, Uniform
from mprk_jax.integrate.ivp import StepLimits
from mprk_jax.integrate.loop import MILESTONES
from mprk_jax.integrate.tolerances import Tolerances
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.systems.base import AbstractSystem, RateFunction
from mprk_jax.systems.names import by_label
from mprk_jax.systems.signatures import as_written
from mprk_jax.systems.trees import Layout, OnVector

GivenEvents = Event | Sequence[Event] | None
Controller = Adaptive | AbstractGrid

MAX_STEPS, PER_STOP, MOST_STEPS = 2**17, 2**11, 2**30
"""By default a solve may take the first between two stops, and in all the second for each stop."""

PER_KNOT = 64
"""And so many for each row of a table."""

MAX_DENSE_VALUES = 2**26
"""By default `dense=True` reserves room for no more values than this."""

never_throw = jax.make_user_context(False)
"""While it is true, `solve` acts as with `throw=False`. JAX keys its caches on it."""


def _is_ordered(times: Known) -> Known:
    xp = np if isinstance(times, np.ndarray) else jnp
    return xp.isfinite(times) & (times >= xp.concatenate([times[:1], times[:-1]]))


def _finest_rtol(dtype: np.dtype) -> float:
    return 5 * float(jnp.finfo(dtype).eps)


def as_times(name: str, given: Numbers, y0: Species, fewest: int) -> Times:
    times = as_floats(name, given, y0.dtype, 1)
    if len(times) < fewest:
        raise ValueError(f"`{name}` must hold at least {fewest} times, but holds {len(times)}.")
    require(name, times, _is_ordered, "finite and never decreasing")
    if y0.dtype == jnp.float32 and is_concrete(given):
        exact = np.asarray(given, float)
        if np.max(abs(exact.astype(np.float32) - exact)) > 1e-4 * np.ptp(exact) > 0:
            raise ValueError(
                f"float32 cannot tell the times in `{name}` apart, as they lie so far from 0. "
                f"Subtract the first from them all, or use float64. {ENABLE_X64}"
            )
    return times


def as_events(events: GivenEvents, layout: Layout | None = None) -> list[Event | Agenda]:
    given = [] if events is None else [events] if isinstance(events, Event) else events
    if not isinstance(given, list | tuple) or not all(isinstance(x, Event | Agenda) for x in given):
        raise TypeError(f"`events` must be a list of `Event`, but is {events!r}.")

    def adapted(function: RateFunction, name: str | None) -> RateFunction:
        function = eqx.Partial(as_written, function)
        return function if layout is None else OnVector(function, layout, name)

    def adapt(event: Event) -> Event:
        update = None if event.update is None else adapted(event.update, "update(t, y, args)")
        return Event(adapted(event.condition, None), update, direction=event.direction)

    return [adapt(x) if isinstance(x, Event) else x for x in given]


def as_atol(atol: PyTree, system: AbstractSystem, layout: Layout | None, y0: Species) -> PyTree:
    if layout is not None and atol is not None:
        return layout.flatten("atol", atol, y0.dtype, whole=False)
    return atol if by_label("atol", atol, system.species) is None else system.as_state("atol", atol)


def as_controller(
    scheme: AbstractScheme,
    y0: Species,
    rtol: ArrayLike | None,
    atol: PyTree,
    dt: ArrayLike | None = None,
    step_ts: Numbers | None = None,
    max_dt: ArrayLike | None = None,
) -> Controller:
    given = {"dt": dt, "step_ts": step_ts, "max_dt": max_dt}
    if len(names := [name for name, value in given.items() if value is not None]) > 1:
        raise ValueError(f"Give `{names[0]}` or `{names[1]}`, but not both.")

    def positive(name: str, given: ArrayLike) -> Array:
        value = as_floats(name, given, y0.dtype, 0)
        require(name, value, lambda x: x > 0, "positive")
        return value

    if dt is not None:
        return Uniform(positive("dt", dt))
    if step_ts is not None:
        return Listed(as_times("step_ts", step_ts, y0, 1))
    if not scheme.has_error_estimate:
        raise ValueError(
            f"{type(scheme).__name__} has no error estimate, so it cannot choose its own "
            "steps. Give `dt` or `step_ts`."
        )

    single = y0.dtype == jnp.float32
    rtol = positive("rtol", (1e-4 if single else 1e-6) if rtol is None else rtol)
    if is_concrete(rtol) and not _finest_rtol(y0.dtype) <= float(rtol) < math.inf:
        raise ValueError(
            f"`rtol` is {float(rtol):.3g}, but {y0.dtype} needs a finite one of at least "
            f"{_finest_rtol(y0.dtype):.2g}. {ENABLE_X64 * single}".strip()
        )
    if atol is not None:
        atol = as_floats("atol", atol, y0.dtype)
        if atol.shape not in ((), y0.shape):
            raise ValueError(
                f"`atol` must be one number or one a species, shape {y0.shape}, but has "
                f"shape {atol.shape}."
            )
        require("atol", atol, is_amount, "finite and non-negative")
        atol = atol.ravel() if atol.ndim > 1 else atol
    longest = None if max_dt is None else positive("max_dt", max_dt)
    controller = Adaptive(Tolerances(rtol, atol), longest)
    # The choice of steps has no derivative, so these must cost no sensitivities.
    return controller if is_concrete(controller) else jax.lax.stop_gradient(controller)


class UnlessOverdrawn(NamedTuple):
    """A `max_steps` for a solve that is of no use once a species is overdrawn. It need not then
    press on where it is slow."""

    max_steps: int | None
    patience: int = 2048


def as_limits(
    max_steps: int | UnlessOverdrawn | None,
    controller: Controller,
    ts: Times,
    stops: int = 0,
    kept: int = 0,
    recurs: bool = False,
    knots: int = 0,
) -> StepLimits:
    """The limits on steps, with so many breaks and doses, if `kept` values are stored for each.

    Events and switches may be a regimen too, which `recurs` an unknown number of times.
    Tables in the rates have so many `knots`.
    """
    if isinstance(max_steps, UnlessOverdrawn):
        limits = as_limits(max_steps.max_steps, controller, ts, stops, kept, recurs, knots)
        return limits._replace(once_overdrawn=max_steps.patience)
    if max_steps is not None:
        if not isinstance(max_steps, numbers.Integral) or not 1 <= int(max_steps) < 2**31:
            raise ValueError(
                f"`max_steps` must be a whole number from 1 to 2**31, but is {max_steps!r}."
            )
        return StepLimits(int(max_steps), int(max_steps), False)
    needed = 0.0
    if isinstance(controller, Listed):
        needed = len(controller.times)
    elif isinstance(controller, Uniform) and is_concrete((controller, ts)):
        needed = np.ptp(np.asarray(ts)) / float(controller.dt)
    # A power of two, so that a new `dt` rarely compiles again.
    planned = 2 ** math.ceil(math.log2(min(1.1 * needed + 2, MOST_STEPS)))
    room = MAX_DENSE_VALUES // kept if kept else MOST_STEPS
    wanted = max(MAX_STEPS, (PER_STOP if not kept else PER_STOP // 4) * stops)
    if recurs and not kept:
        wanted = max(wanted, MILESTONES * MAX_STEPS)
    wanted = max(wanted, PER_KNOT * knots)
    return StepLimits(max(planned + stops, min(wanted, room)), max(planned, MAX_STEPS), not kept)


def check_values(
    free: tuple[int, ...],
    y0: Species,
    ts: Times,
    controller: Controller,
    breaks: Times | None,
    doses: Doses | None,
) -> Integer:
    """The same checks at run time, as a status."""
    checks: list[tuple[Status, Known]] = [
        (Status.BAD_Y0, is_state(y0, free)),
        (Status.BAD_TS, _is_ordered(ts)),
    ]
    if breaks is not None:
        checks.append((Status.BAD_TS, breaks == breaks))
    if doses is not None:
        checks.append((Status.BAD_DOSES, doses.are_sound(ts[0], free)))
    if isinstance(controller, Uniform):
        checks.append((Status.BAD_STEP, controller.dt > 0))
    elif isinstance(controller, Listed):
        checks.append((Status.BAD_STEP, _is_ordered(controller.times)))
    elif isinstance(controller, Adaptive):
        rtol, atol = controller.tolerances.rtol, controller.tolerances.atol
        checks.append((Status.BAD_TOLERANCE, is_amount(rtol - _finest_rtol(y0.dtype))))
        if atol is not None:
            checks.append((Status.BAD_TOLERANCE, is_amount(atol)))
        if controller.max_dt is not None:
            checks.append((Status.BAD_STEP, controller.max_dt > 0))
    status = jnp.int32(Status.SUCCESS)
    for failure, holds in reversed(checks):
        status = jnp.where(jnp.all(holds), status, jnp.int32(failure))
    return status
