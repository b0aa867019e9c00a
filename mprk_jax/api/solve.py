"""`solve`: from the user's arguments to a `Solution`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from mprk_jax.api import options
from mprk_jax.api.doses import Doses, GivenDoses, as_breaks, as_doses, has_late, stops_of
from mprk_jax.api.failures import Concerns, announce, warn_of_invariants
from mprk_jax.api.options import GivenEvents, never_throw
from mprk_jax.api.problem import Fields, checked_start, posed, traced
from mprk_jax.api.solution import Fired, Interpolant, Solution, Stats
from mprk_jax.core.arrays import first_of, snap
from mprk_jax.core.compiled import compiled
from mprk_jax.core.inputs import is_state
from mprk_jax.core.status import Status
from mprk_jax.core.types import Numbers, PyTree, Times
from mprk_jax.derivatives.calls import as_one_call
from mprk_jax.derivatives.solve import integrate
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.systems.base import AbstractSystem, Labels, check_system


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
            By default each species gets one of its own, and the solve checks its whole error.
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

    model, kept = traced(system, y0, args, listed), y0.size if dense else 0
    switches = model["equations"].law.switches
    recurs, knots = bool(listed or switches), sum(x.knots for x in switches)
    limits = options.as_limits(max_steps, controller, times, count, kept, recurs, knots)
    fields = {"scheme": scheme, "y0": y0, "ts": times, "controller": controller, "limits": limits}
    flags = {"dense": bool(dense), "tally": bool(fluxes)}
    with never_throw(False):  # Or else a derivative, which is taken outside it, would trace again.
        solution, overdrawn = solve_fields(model | fields | flags, system.labels, *stops, throw)
    if solution._interpolant is not None:  # Equal programs share a compilation, but not a source.
        ivp = dataclasses.replace(solution._interpolant.ivp, **model)
        solution = eqx.tree_at(lambda x: x._interpolant.ivp, solution, ivp)
    concerns = Concerns(overdrawn, has_late(stops[1], times))
    solution = announce(solution._outcome if throw else None, solution, concerns)
    return solution if layout is None else solution._in_layout(layout)


@compiled
def solve_fields(
    fields: Fields, labels: Labels, breaks: Times | None, doses: Doses | None, throw: bool = False
) -> tuple[Solution, jax.Array]:
    """The solution, and the first species that is overdrawn or else -1."""
    shape, count = fields["y0"].shape, len(fields["ts"])
    inputs = fields, stops_of(fields["ts"], breaks, doses), breaks, doses
    arrays, rest = eqx.partition(inputs, eqx.is_array)

    def run(arrays: PyTree) -> tuple[Solution, jax.Array]:
        fields, *stops = eqx.combine(arrays, rest)
        ivp = posed(fields, labels.free, *stops)
        answer, (report, settings, error, other_steps, _) = integrate(ivp)
        outcome, counts, times = report.outcome, report.event_counts, answer.event_times
        bad = first_of(~is_state(ivp.y0, labels.free))
        status = jnp.where(jnp.isnan(answer.y).all(), outcome.status, ivp.status)
        used = dataclasses.replace(ivp, depth=settings.depth, status=status)
        sort = jax.vmap(lambda row: labels.moved(row, shape))
        return Solution(
            ts=None,
            ys=answer.ys.reshape(count, *shape),
            error=None if error is None else error.reshape(count, *shape),
            stats=Stats(report.accepted, report.rejected),
            moved=sort(answer.states[:, len(ivp.y0) :]) if ivp.tally else None,
            species=labels.species,
            t_reached=snap(answer.t == ivp.ts[-1], fields["ts"][-1], ivp.origin + answer.t),
            y_reached=answer.y.reshape(shape),
            events=None if counts is None or times is None else Fired(counts, times),
            overdrawn=report.overdrawn.reshape(shape),
            pilot_steps=other_steps,
            steps_by_scheme=ivp.scheme.count_steps(report.scheme_memory, report.accepted),
            _outcome=outcome._replace(
                entry=jnp.where(ivp.status == Status.BAD_Y0, bad, outcome.entry)
            ),
            _interpolant=report.history and Interpolant(used, report.history, throw),
        ), jnp.where(report.overdrawn.any(), first_of(report.overdrawn), -1)

    solution, overdrawn = as_one_call(run, arrays)
    return dataclasses.replace(solution, ts=fields["ts"]), overdrawn
