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
from mprk_jax.api.options import never_throw
from mprk_jax.api.problem import Fields, checked_start, posed, traced
from mprk_jax.api.solution import AbstractResult
from mprk_jax.core.arrays import by_precision, first_of, snap
from mprk_jax.core.compiled import compiled
from mprk_jax.core.inputs import as_floats, is_state, require
from mprk_jax.core.status import Outcome, Status
from mprk_jax.core.types import PyTree, Scalar, Species, Times
from mprk_jax.derivatives.calls import as_one_call
from mprk_jax.derivatives.rests import at_rest
from mprk_jax.derivatives.solve import integrate
from mprk_jax.events.agenda import Agenda
from mprk_jax.events.user import Event
from mprk_jax.integrate.ivp import StepLimits
from mprk_jax.integrate.rest import Rest
from mprk_jax.schemes.auto import Auto
from mprk_jax.schemes.rosenbrock import MPRosenbrock
from mprk_jax.systems.base import AbstractSystem, Labels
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
        doses: as for `solve`, at times that count modulo the period.
        events: as for `solve`.
    """
    throw = bool(throw) and not never_throw.value
    system, y0, layout = checked_start(system, y0, throw)
    start, atol = as_floats("t", t, y0.dtype, 0), options.as_atol(atol, system, layout, y0)
    if period is None:
        if doses is not None or options.as_events(events):
            raise ValueError("`doses` and `events` need a `period`, with which they repeat.")
        model = traced(system, y0, args, [], start)
        y, outcome = _rest(system, model, y0, as_floats("t", 0, y0.dtype), rtol, atol, max_steps)
    else:
        rtol = by_precision(y0, *periodic.RTOL) if rtol is None else rtol
        controller = options.as_controller(Auto(), y0, rtol, atol)
        ts, given = _one_period(start, period, doses, system, layout, y0)
        model = traced(system, y0, args, options.as_events(events, layout))
        limits = options.as_limits(max_steps, controller, ts, len(given.times) if given else 0)
        fields = {"scheme": Auto(), "y0": y0, "ts": ts, "controller": controller, "limits": limits}
        y, outcome = periodic.periodic_rest(model | fields, system.labels, given)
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
    """Times that span it, and the doses."""
    period = as_floats("period", period, y0.dtype, 0)
    require("period", period, lambda x: (x > 0) & (x < np.inf), "positive and finite")
    given = as_doses(doses, system, layout, y0, jax.device_put(np.array([-np.inf], y0.dtype)))
    if given is not None:
        require("doses[0]", given.times, lambda t: ~np.isinf(t), "finite")
    return _from_start(start, period, given)


@compiled
def _from_start(start: Scalar, period: Scalar, doses: Doses | None) -> tuple[Times, Doses | None]:
    end = jnp.where(period > 0, period, jnp.nan)
    ts = start + end * np.linspace(0, 1, periodic.SAMPLES, dtype=start.dtype)
    if doses is None:
        return ts, None
    # A dose a rounding before the end of a period is one at the start of the next.
    phase = doses.times % period
    is_late = period - phase <= 4 * jnp.finfo(period.dtype).eps * jnp.maximum(
        abs(doses.times), period
    )
    return ts, doses._replace(times=start + snap(is_late, jnp.zeros_like(phase), phase))


def settled(
    system: AbstractSystem,
    y0: Species,
    args: PyTree,
    *,
    t: ArrayLike,
    events: Sequence[Event | Agenda],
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
    model = traced(system, y0, args, list(events), start if timeless else None)
    y, outcome = _rest(system, model, y0, start, rtol, atol, max_steps, watched)
    result = SteadyState(y, system.species, outcome)
    return announce(outcome, result) if throw else result


def _rest(
    system: AbstractSystem,
    model: Fields,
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
    fields = model | {"y0": y0, "controller": controller}
    return _run_to_rest((fields, t, mask), system.labels, limits)


@compiled
def _run_to_rest(inputs: PyTree, labels: Labels, limits: StepLimits) -> tuple[Array, Outcome]:
    def run(inputs: PyTree) -> tuple[Array, Outcome]:
        fields, origin, watched = inputs
        y0, atol = fields["y0"].ravel(), fields["controller"].tolerances.atol
        ts = jax.lax.stop_gradient(origin) + np.array([0, by_precision(y0, *HORIZON)], y0.dtype)
        gone = by_precision(y0, *GONE) * abs(y0).max() if atol is None else atol
        rest = Rest(jax.lax.stop_gradient(jnp.broadcast_to(gone, y0.shape)), watched)
        more = {"scheme": MPRosenbrock(), "ts": ts, "limits": limits, "rest": rest}
        ivp = posed(fields | more, labels.free, (ts, None))
        answer, (report, *_) = integrate(ivp)

        status, time, entry = report.outcome
        restless = (status == Status.MAX_STEPS) | (status == Status.STEP_TOO_SMALL)
        restless |= (answer.t >= ivp.ts[1]) | ((status == Status.NOT_FINITE) & (answer.t > 0))
        entry = jnp.where(status == Status.BAD_Y0, first_of(~is_state(y0, labels.free)), entry)
        outcome = Outcome(Status.NO_STEADY_STATE.where(restless, status), time, entry)
        outcome = outcome.unless_overdrawn(report.overdrawn)
        y = at_rest(ivp, report.regime, answer.y, answer.t, outcome.has_numbers)
        return y.reshape(fields["y0"].shape), outcome

    return as_one_call(run, inputs)
