"""`steady_state`: the rest that a start runs into."""

from collections.abc import Collection, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.api import options, periodic
from mprk_jax.api.doses import Doses, GivenDoses, as_doses
from mprk_jax.api.failures import announce
from mprk_jax.api.solution import AbstractResult
from mprk_jax.api.solve import Request, checked_start
from mprk_jax.core.arrays import by_precision, first_of, is_concrete
from mprk_jax.core.compiled import compiled
from mprk_jax.core.inputs import as_floats, is_state, require
from mprk_jax.core.types import PyTree, Scalar, Species, Times
from mprk_jax.derivatives.calls import as_one_call
from mprk_jax.derivatives.results import at_rest
from mprk_jax.derivatives.solve import integrate
from mprk_jax.integrate.events import Event
from mprk_jax.integrate.firing import Events
from mprk_jax.integrate.ivp import IVP
from mprk_jax.integrate.rest import Rest
from mprk_jax.integrate.status import Outcome, Status, never_throw
from mprk_jax.integrate.stepper import Integration, StepLimits
from mprk_jax.schemes.auto import Auto
from mprk_jax.schemes.rosenbrock import MPRosenbrock
from mprk_jax.systems.base import AbstractSystem, Labels
from mprk_jax.systems.flow import Equations
from mprk_jax.systems.names import species_index
from mprk_jax.systems.trees import Layout

MAX_STEPS = 10_000

HORIZON = 1e100, 1e30
"""The time by which a rest must be found, in float64 and float32. Steps grow tenfold at most."""

GONE = 1e-40, 1e-13
"""A species that falls below this part of the largest start counts as zero."""


class SteadyState(AbstractResult):
    """The state `y`, which is NaN if there is no rest. `result[name]` is one species."""

    y: Float[Array, "*batch n"]
    species: tuple[str, ...] | None = eqx.field(static=True)
    _outcome: Outcome = eqx.field(repr=False)

    def __getitem__(self, name: str) -> Float[Array, "*batch"]:
        if isinstance(self.y, Mapping):
            return self.y[name]
        return self.y[..., species_index(self.species, name, "steady_state[...]", KeyError)]


def steady_state(
    system: AbstractSystem,
    y0: PyTree,
    args: PyTree = None,
    *,
    t: ArrayLike = 0,
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    max_steps: int | None = None,
    throw: bool = True,
    period: ArrayLike | None = None,
    doses: GivenDoses | None = None,
    events: options.GivenEvents = None,
) -> SteadyState:
    """The state of rest that `y0` runs into, with the rates as they are at time `t`.

    It follows the solution until every slope is lost in rounding, so it keeps the conserved
    totals and finds no other root. `jit`, `vmap`, `jvp` and `grad` work on it.

    With a `period`, it is the state at the start of one that the next repeats, before any dose
    at that time. Newton's method finds it, however slowly the system would get there.

    Args:
        system: as for `solve`.
        y0: the start.
        args: any pytree, passed to the system's functions.
        t: the time that those functions are given, or at which a period starts.
        rtol: as for `solve`, for the way to the rest. With a `period` it is 1e-9 by default.
        atol: likewise. A species that falls below it counts as gone.
        max_steps: the most steps, by default 10,000.
        throw: whether a failure raises, or only sets `status`.
        period: that of the doses, the events, and the rates if they depend on time.
        doses: as for `solve`, at times in `[0, period)`.
        events: as for `solve`.
    """
    throw = bool(throw) and not never_throw.value
    system, y0, layout = checked_start(system, y0, throw)
    start, atol = as_floats("t", t, y0.dtype, 0), options.as_atol(atol, system, layout, y0)
    if period is None:
        if doses is not None or options.as_events(events):
            raise ValueError("`doses` and `events` need a `period`, with which they repeat.")
        equations = system.bind(y0, args, start)
        y, outcome = _rest(system, equations, None, y0, _zero(y0), rtol, atol, max_steps)
    else:
        rtol = by_precision(y0, *periodic.RTOL) if rtol is None else rtol
        controller = options.as_controller(Auto(), y0, rtol, atol)
        ts, given = _one_period(start, period, doses, system, layout, y0)
        listed = options.as_events(events, layout)
        model = system.bind(y0, args), Events(listed, system, y0, args) if listed else None
        limits = options.as_limits(max_steps, controller, ts, len(given.times) if given else 0)
        request = Request(*model, y0, ts, controller, None, given, Auto(), system.labels, limits)
        y, outcome = periodic.periodic_rest(request)
    result = SteadyState(y, system.species, outcome)
    result = announce(outcome, result) if throw else result
    return result if layout is None else SteadyState(layout.unflatten(result.y), None, outcome)


def _one_period(
    start: Scalar,
    period: ArrayLike,
    doses: GivenDoses | None,
    system: AbstractSystem,
    layout: Layout | None,
    y0: Species,
) -> tuple[Times, Doses | None]:
    """Times that span it, and the doses. One at a bad time that is traced goes before the start."""
    period = as_floats("period", period, y0.dtype, 0)
    require("period", period, lambda x: (x > 0) & (x < np.inf), "positive and finite")
    given = as_doses(doses, system, layout, y0, jax.device_put(np.array([-np.inf], y0.dtype)))
    if given is not None and is_concrete(period):
        length = float(period)
        require("doses[0]", given.times, lambda t: ~(t < 0) & ~(t >= length), "in [0, period)")
    return _from_start(start, period, given)


@compiled
def _from_start(start: Scalar, period: Scalar, doses: Doses | None) -> tuple[Times, Doses | None]:
    end = jnp.where(period > 0, period, jnp.nan)
    ts = start + end * np.linspace(0, 1, periodic.SAMPLES, dtype=start.dtype)
    if doses is None:
        return ts, None
    return ts, doses._replace(times=jnp.where(doses.times >= period, -jnp.inf, start + doses.times))


def settled(
    system: AbstractSystem,
    y0: Species,
    args: PyTree,
    *,
    t: ArrayLike,
    events: Sequence[Event],
    throw: bool,
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    max_steps: int | None = None,
    watched: Collection[int] | None = None,
    timeless: bool = False,
) -> SteadyState:
    """The rest from time `t` on, with the clock running unless the rates are `timeless`.

    Only the `watched` species have to come to rest.
    """
    system, y0, _ = checked_start(system, y0, throw)
    start = as_floats("t", t, y0.dtype, 0)
    model = system.bind(y0, args, start if timeless else None)
    bound = Events(list(events), system, y0, args) if events else None
    y, outcome = _rest(system, model, bound, y0, start, rtol, atol, max_steps, watched)
    result = SteadyState(y, system.species, outcome)
    return announce(outcome, result) if throw else result


def _zero(like: Array) -> Scalar:
    return as_floats("t", 0, like.dtype)


def _rest(
    system: AbstractSystem,
    equations: Equations,
    events: Events | None,
    y0: Float[Array, "*shape"],
    t: Scalar,
    rtol: ArrayLike | None,
    atol: PyTree,
    max_steps: int | None,
    watched: Collection[int] | None = None,
) -> tuple[Float[Array, "*shape"], Outcome]:
    controller = options.as_controller(MPRosenbrock(), y0, rtol, atol)
    limits = options.as_limits(MAX_STEPS if max_steps is None else max_steps, controller, y0)
    mask = np.isin(np.arange(y0.size), list(range(y0.size) if watched is None else watched))
    return _run_to_rest((equations, events, y0, t, controller, mask), system.labels, limits)


@compiled
def _run_to_rest(inputs: PyTree, labels: Labels, limits: StepLimits) -> tuple[Array, Outcome]:
    def run(inputs: PyTree) -> tuple[Array, Outcome]:
        equations, events, shaped, origin, controller, watched = inputs
        y0, origin, atol = shaped.ravel(), jax.lax.stop_gradient(origin), controller.tolerances.atol
        ts = jnp.array([0, by_precision(y0, *HORIZON)], y0.dtype)
        gone = by_precision(y0, *GONE) * abs(y0).max() if atol is None else atol
        rest = Rest(jax.lax.stop_gradient(jnp.broadcast_to(gone, y0.shape)), watched)
        ivp = IVP(MPRosenbrock(), equations, y0, origin, ts, None, events, rest, False)
        given = options.check_values(labels.free, y0, ts, controller, None, None)
        answer, report = integrate(Integration(ivp, controller, ts, given, limits, False))

        status, time, entry = report.outcome
        restless = (status == Status.MAX_STEPS) | (status == Status.STEP_TOO_SMALL)
        restless |= (answer.t >= ts[1]) | ((status == Status.NOT_FINITE) & (answer.t > 0))
        entry = jnp.where(status == Status.BAD_Y0, first_of(~is_state(y0, labels.free)), entry)
        outcome = Outcome(Status.NO_STEADY_STATE.where(restless, status), time, entry)
        outcome = outcome.unless_overdrawn(report.overdrawn)
        return at_rest(equations, answer.y, time, outcome.success).reshape(shaped.shape), outcome

    return as_one_call(run, inputs)
