"""`solve`: from the user's arguments to a `Solution`."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.api import options
from mprk_jax.api.failures import Concerns, announce, warn_of_invariants
from mprk_jax.api.opinion import second_opinion
from mprk_jax.api.options import Controller, Doses, Times
from mprk_jax.api.solution import Fired, Interpolant, Solution, Stats
from mprk_jax.core.arrays import first_of, is_concrete, select, snap
from mprk_jax.core.inputs import is_state, require
from mprk_jax.core.types import PyTree
from mprk_jax.derivatives.calls import as_one_call
from mprk_jax.derivatives.solve import integrate
from mprk_jax.integrate.events import Events
from mprk_jax.integrate.ivp import IVP
from mprk_jax.integrate.march import Answer, Report
from mprk_jax.integrate.status import Outcome, Status, never_throw
from mprk_jax.integrate.stepper import Integration
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.systems.base import AbstractSystem, Labels, check_system
from mprk_jax.systems.flow import Equations


def solve(
    system: AbstractSystem,
    scheme: AbstractScheme,
    y0: Any,
    ts: Any,
    args: Any = None,
    *,
    rtol: ArrayLike | None = None,
    atol: Any = None,
    dt: ArrayLike | None = None,
    step_ts: Any = None,
    max_dt: ArrayLike | None = None,
    max_steps: int | None = None,
    breaks: Any = None,
    doses: tuple[Any, Any] | None = None,
    events: Any = None,
    dense: bool = False,
    fluxes: bool = False,
    throw: bool = True,
) -> Solution:
    """Integrate from `ts[0]` to `ts[-1]`, and return the dense output at each of `ts`.

    `jit`, `vmap`, `jvp`, `grad` and `hessian` work on it in any nesting.

    Args:
        system: a `PDS`, `SparsePDS`, `ReactionNetwork` or `ODE`.
        scheme: such as `MPRosenbrock()` or `MPRK43I()`.
        y0: the non-negative start, or a mapping from names to amounts. Its precision is
            that of the solve.
        ts: output times, which never decrease. They do not change the steps.
        args: any pytree, passed to the system's functions.
        rtol: the relative error allowed in a step: 1e-6 by default, or 1e-4 in float32.
        atol: the absolute error allowed: one number, or one a species, by place or name.
            By default each species gets one of its own, from a rough first pass.
        dt: a fixed step size, in place of adaptive steps.
        step_ts: fixed step times, in place of adaptive steps.
        max_dt: the longest adaptive step.
        max_steps: the most steps, rejected ones included. By default 131,072, or as many
            as fixed steps need.
        breaks: times where a rate jumps in a way that cannot be read from its code.
        doses: `(times, amounts)`, added to the state. `amounts` has one row a time, or
            maps names to amounts. An output at the time of a dose shows it.
        events: a list of `Event`.
        dense: whether to keep every step, for `Solution.evaluate`.
        fluxes: whether to total what each flux moves, in `Solution.moved`.
        throw: whether a failure raises. Otherwise it sets `Solution.status`, and leaves
            NaN at the times not reached.
    """
    check_system(system)
    if not isinstance(scheme, AbstractScheme):
        raise TypeError(f"`scheme` must be a scheme such as MPRK43I(), but is {scheme!r}.")
    y0 = system.as_state("y0", y0)
    throw = throw and not never_throw.value
    if throw:
        require("y0", y0, functools.partial(is_state, free=system.free), "finite and non-negative")
    ts = options.as_times("ts", ts, y0, 2)
    controller = options.as_controller(
        scheme, y0, rtol, options.as_atol(atol, system), dt, step_ts, max_dt
    )
    max_steps = options.as_max_steps(max_steps, controller, ts, y0.size if dense else 0)
    breaks, doses = options.as_breaks(breaks, y0), options.as_doses(doses, system, y0, ts)
    events = options.as_events(events)
    warn_of_invariants(system, scheme, stacklevel=3)
    late = None
    if doses is not None:
        xp = np if is_concrete((doses[0], ts)) else jnp
        late = xp.max(xp.asarray(doses[0])) > xp.asarray(ts)[-1]

    model = system.bind(y0, args), Events(events, system, y0, args) if events else None
    flags = max_steps, bool(dense), bool(fluxes), bool(throw)
    solution, concerns = _solve(
        *model, system.labels, scheme, y0, ts, controller, breaks, doses, *flags
    )
    if solution._interpolant is not None:  # Equal programs share a compilation, but not a source.
        interpolant = eqx.tree_at(
            lambda x: x.job.ivp,
            solution._interpolant,
            _rebound(solution._interpolant.job.ivp, *model),
        )
        solution = dataclasses.replace(solution, _interpolant=interpolant)
    concerns = concerns._replace(late_dose=late)
    return announce(solution._outcome if throw else None, solution, concerns)


def _rebound(ivp: IVP, equations: Equations, events: Events | None) -> IVP:
    return dataclasses.replace(ivp, equations=equations, events=events)


@eqx.filter_jit
def _solve(
    equations: Equations,
    events: Events | None,
    labels: Labels,
    scheme: AbstractScheme,
    y0: Float[Array, "*shape"],
    ts: Times,
    controller: Controller,
    breaks: Times | None,
    doses: Doses | None,
    max_steps: int,
    dense: bool,
    fluxes: bool,
    throw: bool,
) -> tuple[Solution, Concerns]:
    shape, size = y0.shape, y0.size

    def prepare(inputs: PyTree) -> Integration:
        equations, events, y0, ts, controller, breaks, doses = inputs
        origin, (stops, jumps) = jax.lax.stop_gradient(ts[0]), _stops(ts, breaks, doses)
        given = options.check_values(labels.free, y0, ts, controller, breaks, doses)
        ivp = IVP(scheme, equations, y0, origin, stops - origin, jumps, events, None, fluxes)
        return Integration(ivp, controller, ts - origin, given, max_steps, dense)

    def run(inputs: PyTree) -> tuple[Answer, Report, Concerns]:
        job, end = prepare(inputs), inputs[3][-1]
        answer, report, concerns = _concluded(job, labels, throw, *integrate(job))
        t = snap(answer.t == job.ts[-1], end, job.ivp.origin + answer.t)
        return answer._replace(t=t), report._replace(floors=None), concerns

    inputs = equations, events, y0.ravel(), ts, controller, breaks, doses
    answer, report, concerns = as_one_call(run, inputs)
    counts, times, history = report.event_counts, answer.event_times, report.history
    sort = jax.vmap(lambda row: labels.moved(row, shape))
    solution = Solution(
        ts=ts,
        ys=answer.ys.reshape(len(ts), *shape),
        stats=Stats(report.accepted, report.rejected),
        moved=sort(answer.states[:, size:]) if fluxes else None,
        species=labels.species,
        t_reached=answer.t,
        y_reached=answer.y.reshape(shape),
        events=None if counts is None or times is None else Fired(counts, times),
        overdrawn=report.overdrawn.reshape(shape),
        pilot_steps=report.earlier_steps,
        _outcome=report.outcome,
        _interpolant=None if history is None else Interpolant(prepare(inputs), history, throw),
    )
    return solution, concerns


def _concluded(
    job: Integration, labels: Labels, throw: bool, answer: Answer, report: Report
) -> tuple[Answer, Report, Concerns]:
    """A solve with its final outcome, and what it is to warn of."""
    outcome, bad = report.outcome, first_of(~is_state(job.ivp.y0, labels.free))
    outcome = outcome._replace(entry=jnp.where(job.status == Status.BAD_Y0, bad, outcome.entry))
    off = second_opinion(job, answer, report)
    if off is not None and not throw:
        outcome = select(off >= 0, Outcome(jnp.int32(Status.INACCURATE), outcome.t, off), outcome)
    overdrawn = jnp.where(report.overdrawn.any(), first_of(report.overdrawn), -1)
    concerns = Concerns(overdrawn, off if throw else None)
    return answer, report._replace(outcome=outcome), concerns


def _stops(
    ts: Times, breaks: Times | None, doses: Doses | None
) -> tuple[Times, Float[Array, "stops n"] | None]:
    """The stops of an `IVP`, and its jumps. Times outside the span move to its ends."""
    start, end = ts[:1], ts[-1:]
    inner = [x for x in (None if doses is None else doses[0], breaks) if x is not None]
    if not inner:
        return jnp.concatenate([start, end]), None
    times = jnp.concatenate(inner)
    order = jnp.argsort(times, stable=True)
    jumps = None
    if doses is not None:
        given = jnp.where((doses[0] <= end)[:, None], doses[1], 0)
        jumps = jnp.pad(given, ((0, len(times) - len(given)), (0, 0)))[order]
    times = jnp.where(times < start, start, jnp.where(times > end, end, times))
    return jnp.concatenate([start, times[order], end]), jumps
