"""`solve`: from the user's arguments to a `Solution`."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.api import options
from mprk_jax.api.doses import Doses, GivenDoses, as_breaks, as_doses, has_late, stops_of
from mprk_jax.api.failures import Concerns, announce, warn_of_invariants
from mprk_jax.api.opinion import second_opinion
from mprk_jax.api.options import Controller, GivenEvents
from mprk_jax.api.solution import Fired, Interpolant, Solution, Stats
from mprk_jax.core.arrays import first_of, select, snap
from mprk_jax.core.compiled import compiled
from mprk_jax.core.inputs import is_state, require
from mprk_jax.core.types import Numbers, PyTree, Times
from mprk_jax.derivatives.calls import as_one_call
from mprk_jax.derivatives.solve import integrate
from mprk_jax.integrate.firing import Events
from mprk_jax.integrate.ivp import IVP, since
from mprk_jax.integrate.march import Answer, Report
from mprk_jax.integrate.status import Outcome, Status, never_throw
from mprk_jax.integrate.stepper import Integration, StepLimits
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.systems.base import AbstractSystem, Labels, check_system
from mprk_jax.systems.flow import Equations
from mprk_jax.systems.trees import Layout


def solve(
    system: AbstractSystem,
    scheme: AbstractScheme,
    y0: PyTree,
    ts: Numbers,
    args: PyTree = None,
    *,
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    dt: ArrayLike | None = None,
    step_ts: Numbers | None = None,
    max_dt: ArrayLike | None = None,
    max_steps: int | None = None,
    breaks: Numbers | None = None,
    doses: GivenDoses | None = None,
    events: GivenEvents = None,
    dense: bool = False,
    fluxes: bool = False,
    throw: bool = True,
) -> Solution:
    """Integrate from `ts[0]` to `ts[-1]`, and return the dense output at each of `ts`.

    `jit`, `vmap`, `jvp`, `grad` and `hessian` work on it in any nesting.

    Args:
        system: a `PDS`, `SparsePDS`, `ReactionNetwork` or `ODE`.
        scheme: such as `Auto()` or `MPRK43I()`.
        y0: the non-negative start, or a mapping from names to amounts. For an `ODE`
            without names, any pytree of arrays. Its precision is that of the solve.
        ts: output times, which never decrease. They do not change the steps.
        args: any pytree, passed to the system's functions.
        rtol: the relative error allowed in a step: 1e-6 by default, or 1e-4 in float32.
        atol: the absolute error allowed: one number, or one a species, by place or name.
            By default each species gets one of its own, from a rough first pass.
        dt: a fixed step size, in place of adaptive steps.
        step_ts: fixed step times, in place of adaptive steps.
        max_dt: the longest adaptive step.
        max_steps: the most steps, rejected ones included. By default 131,072, or as many
            as fixed steps, or many doses, events or switches need.
        breaks: times where a rate jumps in a way that cannot be read from its code.
        doses: `(times, amounts)`, added to the state. `amounts` has one row a time, or
            maps names to amounts. An output at the time of a dose shows it. A dose of nothing
            at the time NaN is no dose, which pads the shorter regimens of a batch.
        events: a list of `Event`.
        dense: whether to keep every step, for `Solution.evaluate`.
        fluxes: whether to total what each flux moves, in `Solution.moved`.
        throw: whether a failure raises. Otherwise it sets `Solution.status`, and leaves
            NaN at the times not reached.
    """
    if not isinstance(scheme, AbstractScheme):
        check_system(system)
        raise TypeError(f"`scheme` must be a scheme such as Auto(), but is {scheme!r}.")
    throw = bool(throw) and not never_throw.value
    system, y0, layout = checked_start(system, y0, throw)
    times, atol = options.as_times("ts", ts, y0, 2), options.as_atol(atol, system, layout, y0)
    controller = options.as_controller(scheme, y0, rtol, atol, dt, step_ts, max_dt)
    stops = as_breaks(breaks, y0), as_doses(doses, system, layout, y0, times)
    count = sum(len(jax.tree.leaves(x)[0]) for x in stops if x is not None)
    listed = options.as_events(events, layout)
    warn_of_invariants(system, scheme, stacklevel=3)

    model = system.bind(y0, args), Events(listed, system, y0, args) if listed else None
    kept, recurs = y0.size if dense else 0, bool(listed) or model[0].law.has_switches
    limits = options.as_limits(max_steps, controller, times, count, kept, recurs)
    flags = bool(dense), bool(fluxes), throw
    request = Request(*model, y0, times, controller, *stops, scheme, system.labels, limits, *flags)
    solution, concerns = solve_request(request)
    if solution._interpolant is not None:  # Equal programs share a compilation, but not a source.
        ivp = solution._interpolant.job.ivp
        ivp = dataclasses.replace(ivp, equations=request.equations, events=request.events)
        solution = eqx.tree_at(lambda x: x._interpolant.job.ivp, solution, ivp)
    concerns = concerns._replace(late_dose=has_late(request.doses, times))
    solution = announce(solution._outcome if throw else None, solution, concerns)
    return solution if layout is None else solution._in_layout(layout)


def checked_start(
    system: AbstractSystem, y0: PyTree, throw: bool
) -> tuple[AbstractSystem, Array, Layout | None]:
    check_system(system)
    system, y0, layout = system.on_arrays("y0", y0)
    if throw:
        require("y0", y0, functools.partial(is_state, free=system.free), "finite and non-negative")
    return system, y0, layout


class Request(eqx.Module):
    """The arguments of `solve`, checked as far as they are known."""

    equations: Equations
    events: Events | None
    y0: Float[Array, "*shape"]
    ts: Times
    controller: Controller
    breaks: Times | None
    doses: Doses | None
    scheme: AbstractScheme = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)
    limits: StepLimits = eqx.field(static=True)
    dense: bool = eqx.field(static=True, default=False)
    fluxes: bool = eqx.field(static=True, default=False)
    throw: bool = eqx.field(static=True, default=False)

    def job(self, stops: Times, jumps: Float[Array, "stops n"] | None) -> Integration:
        y0, origin = self.y0.ravel(), jax.lax.stop_gradient(self.ts[0])
        checked = self.ts, self.controller, self.breaks, self.doses
        status = options.check_values(self.labels.free, y0, *checked)
        stops, ts = since(origin, stops), since(origin, self.ts)
        parts = self.scheme, self.equations, y0, origin, stops, jumps, self.events
        ivp = IVP(*parts, rest=None, tally=self.fluxes)
        return Integration(ivp, self.controller, ts, status, self.limits, self.dense)


@compiled
def solve_request(request: Request) -> tuple[Solution, Concerns]:
    shape, labels, ts = request.y0.shape, request.labels, request.ts
    stops = stops_of(ts, request.breaks, request.doses)
    answer, report, concerns = as_one_call(_run, (request, stops))
    counts, times, history = report.event_counts, answer.event_times, report.history
    sort = jax.vmap(lambda row: labels.moved(row, shape))
    solution = Solution(
        ts=ts,
        ys=answer.ys.reshape(len(ts), *shape),
        stats=Stats(report.accepted, report.rejected),
        moved=sort(answer.states[:, request.y0.size :]) if request.fluxes else None,
        species=labels.species,
        t_reached=answer.t,
        y_reached=answer.y.reshape(shape),
        events=None if counts is None or times is None else Fired(counts, times),
        overdrawn=report.overdrawn.reshape(shape),
        pilot_steps=report.earlier_steps,
        steps_by_scheme=report.scheme_memory,
        _outcome=report.outcome,
        _interpolant=history and Interpolant(request.job(*stops), history, request.throw),
    )
    return solution, concerns


def _run(inputs: tuple[Request, PyTree]) -> tuple[Answer, Report, Concerns]:
    request, stops = inputs
    job = request.job(*stops)
    answer, report, concerns = _concluded(job, request.labels, request.throw, *integrate(job))
    t = snap(answer.t == job.ts[-1], request.ts[-1], job.ivp.origin + answer.t)
    steps = request.scheme.count_steps(report.scheme_memory, report.accepted)
    return answer._replace(t=t), report._replace(floors=None, scheme_memory=steps), concerns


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
