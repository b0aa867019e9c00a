"""A model run to given times, or to its rest."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mprk_jax.api.failures import announce
from mprk_jax.api.options import UnlessOverdrawn, as_events, never_throw
from mprk_jax.api.solution import Solution
from mprk_jax.api.solve import solve
from mprk_jax.api.steady import SteadyState, settled, steady_state
from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats, require
from mprk_jax.core.status import SolveError, Status
from mprk_jax.core.types import Known, Numbers, PyTree, Species
from mprk_jax.formulae.expression import ONE, owner
from mprk_jax.models import repeating
from mprk_jax.models.description import amount_of
from mprk_jax.models.following import followed
from mprk_jax.models.results import Rest, Run
from mprk_jax.models.setting import Setting
from mprk_jax.schemes.auto import Auto
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.systems.base import AbstractSystem

if TYPE_CHECKING:
    from mprk_jax.models.model import Model


def as_times(ts: Numbers, t0: ArrayLike | None) -> Array:
    """The start, which is the first of `ts` if it is `None`, and then `ts`."""
    times = as_floats("ts", ts, jnp.result_type(float), ndim=1)
    if not len(times):
        raise ValueError("`ts` is empty, but must hold a time.")
    start = times if t0 is None else as_floats("t0", t0, times.dtype, ndim=0)
    first = float(np.ravel(start)[0]) if is_concrete(start) else -np.inf
    order = f"finite and never decreasing from {first:g}, as the model starts at time {first:g}"
    require("ts", times, lambda t: (np.diff(t, prepend=first) >= 0) & np.isfinite(t), order)
    if not is_concrete((times, start)):
        return jnp.concatenate([start.ravel()[:1], times])
    exact = np.asarray(ts, float)  # So that `solve` sees what float32 would lose of them.
    return np.concatenate([exact[:1] if t0 is None else [first], exact])  # type: ignore[return-value]


def simulate(
    model: "Model",
    setting: Setting,
    times: Array,
    scheme: AbstractScheme | None,
    options: dict[str, PyTree],
) -> Run:
    """From the first of `times` to the others."""
    y0, throw = _prepared(setting, times[0], options)
    dynamics, args = setting.dynamics, setting.args
    events = [*dynamics.events(opened=False), *as_events(options.pop("events", None))]

    if args.signed and dynamics.equations.description.is_signed and not dynamics.drawn.any():
        options["max_steps"] = UnlessOverdrawn(options.get("max_steps"))

    def run(system: AbstractSystem, y0: Species, throw: bool) -> Solution:
        return solve(
            system, scheme or Auto(), y0, times, args, events=events, throw=throw, **options
        )

    dense = bool(options.get("dense"))
    try:
        solution = followed(run, setting, y0, throw, at_once=dense)
    except SolveError:
        if not args.signed:
            stop = followed(run, setting, y0, False).t_reached
            for part in np.logspace(-14, -4, 6) if is_concrete((stop, times)) else ():
                _check_rates(setting, float(stop) + abs(np.asarray(times)).max() * part, y0)
        raise
    fields = {x.name: getattr(solution, x.name) for x in dataclasses.fields(solution)}
    fields |= {name: jax.tree.map(_later, fields[name]) for name in ("ts", "ys", "error", "moved")}
    result = Run(
        **fields,
        constants=as_floats("constants", setting.start.constants),
        model=model,
        _dynamics=dynamics,
        _inputs=args.timed.at(fields["ts"]),
        _timed=args.timed if dense else None,
    )
    return result.with_held(args.timed)


def come_to_rest(
    model: "Model", setting: Setting, t0: ArrayLike, options: dict[str, PyTree], **how: Any
) -> Rest:
    """`how` is for `settled`."""
    y0, throw = _prepared(setting, t0, options)
    dynamics, args = setting.dynamics, setting.args
    repeats = {name: options.pop(name, None) for name in ("period", "doses", "events")}
    is_periodic = any(x is not None for x in repeats.values())
    events = [*dynamics.events(opened=is_periodic), *as_events(repeats.pop("events"))]

    def run(system: AbstractSystem, y0: Species, throw: bool) -> SteadyState:
        given: dict[str, Any] = options | {"t": t0, "events": events, "throw": throw}
        if is_periodic:
            return steady_state(system, y0, args, **given, **repeats)
        return settled(system, y0, args, **given, **how)

    rest = followed(run, setting, y0, throw)
    t = as_floats("t0", t0, y0.dtype) if is_periodic else rest._outcome.t
    if is_periodic:
        rest = _if_repeated(rest, setting, t, repeats["period"], throw)
    inputs = args.timed.at(t[None]) if args.timed.names else None
    constants = as_floats("constants", setting.start.constants)
    parts = constants, model, dynamics, t, None if inputs is None else inputs[0]
    return Rest(rest.y, rest.species, rest._outcome, *parts).with_held()


def _if_repeated(
    rest: SteadyState, setting: Setting, t0: Array, period: ArrayLike, throw: bool
) -> SteadyState:
    holds = repeating.repeats(setting, t0, as_floats("period", period, t0.dtype), rest.y)
    if throw and is_concrete(holds) and not holds:
        raise ValueError(
            "The model's rates, inputs or events do not repeat with this `period`. Give the period "
            "that they have, a table of just one period, and repeated doses as `doses`."
        )
    outcome = rest._outcome
    outcome = outcome._replace(status=Status.NO_PERIODIC_STATE.where(~holds, outcome.status))
    result = SteadyState(
        rest.y * jnp.where(holds, 1, jnp.nan).astype(t0.dtype), rest.species, outcome
    )
    return announce(outcome, result) if throw else result


def as_doses(model: "Model", doses: Any) -> tuple[Any, list[str]]:
    """The doses by id, and those of their ids that are not amounts in the state as it stands."""
    if not isinstance(doses, tuple | list) or len(doses) != 2:
        return doses, []  # `solve` says what is wrong with them.
    (times, amounts), own = doses, model.description
    if not hasattr(amounts, "items"):
        table: Known = as_floats("doses[1]", amounts)
        if table.ndim != 2 or table.shape[1] != len(model.variables):
            return doses, []
        table = np.asarray(table) if is_concrete(table) else table
        amounts = {x: table[:, i] for i, x in enumerate(model.variables) if x in own.ids}
    named = {model.find(key, "`doses`"): _as_array(x) for key, x in amounts.items()}
    for name in named.keys() - own.stored.keys():
        raise ValueError(f"`doses` has {owner(name)!r}, which a formula defines.")
    in_state = set(model.variables)
    others = [x for x in named if x not in in_state or (x in own.sizes and x in own.rates)]
    return (times, named), [name for name in own.stored if name in others]


def _as_array(amounts: Any) -> Any:
    return amounts.to_numpy() if hasattr(amounts, "to_numpy") else amounts


def _prepared(setting: Setting, t0: ArrayLike, options: dict[str, PyTree]) -> tuple[Array, bool]:
    """The state, and whether to throw. The `options` are adapted."""
    y0, dynamics = as_floats("start", setting.start.y), setting.dynamics
    if dynamics.equations.description.is_air and y0.dtype != jnp.float64:
        warnings.warn(
            "The numbers of air chemistry may lie beyond the range of float32. Call "
            '`jax.config.update("jax_enable_x64", True)` at the start of the program.',
            stacklevel=4,
        )
    throw = bool(options.pop("throw", True)) and not never_throw.value
    if throw and is_concrete(y0):
        _check_start(setting, np.asarray(y0))
    if throw:
        _check_rates(setting, t0, y0)
    if isinstance(doses := options.get("doses"), tuple) and isinstance(doses[-1], Mapping):
        for name in dynamics.equations.replaced.intersection(doses[-1]):
            if not is_concrete(doses[-1][name]) or np.any(doses[-1][name]):
                raise ValueError(f"`doses` has {name!r}, which is held to a function of time.")
    if options.get("atol") is not None:
        options["atol"] = _in_amounts(setting, options["atol"], t0)
    return y0, throw


def _later(x: Array) -> Array:
    return as_floats("ys", np.asarray(x)[1:]) if is_concrete(x) else x[1:]


def _check_start(setting: Setting, y0: np.ndarray) -> None:
    dynamics = setting.dynamics
    for i in np.flatnonzero(~((y0 >= 0) & (y0 < np.inf))):
        if not np.isfinite(y0[i]):
            raise ValueError(f"{dynamics.variables[i]!r} starts at {y0[i]}. Check what sets it.")
        if (name := dynamics.variables[i]) not in dynamics.free:
            raise ValueError(
                f"The species {name!r} starts below zero. If it may be negative, load the model "
                f"with `free=[{name!r}]`."
            )


def _check_rates(setting: Setting, t: ArrayLike, y0: Species) -> None:
    """Name the line of a bad rate constant, if that is known now."""
    args, fluxes = setting.args, setting.dynamics.fluxes
    if all(x.reactants is None for x in fluxes) or not is_concrete((args, t, y0)):
        return
    if not is_concrete(found := args.factors_at(as_floats("t", t, y0.dtype), y0)):
        return
    may_turn = args.signed and setting.dynamics.equations.description.is_signed
    factors = np.asarray(found)
    for i in np.flatnonzero(~np.isfinite(factors) | ((factors < 0) & (not may_turn))):
        if fluxes[i].reactants is not None and (x := fluxes[i].reaction) and x.place:
            raise x.place.mistake(
                f"the rate constant of `{x.label[:80]}`, with its fixed species, is "
                f"{factors[i]:g} at t = {float(np.asarray(t)):g}, but must be finite and not "
                "negative."
            )


def _in_amounts(setting: Setting, atol: PyTree, t0: ArrayLike) -> Array:
    """A tolerance on the ids as formulae see them, as one on the variables."""
    dynamics, (y, constants) = setting.dynamics, setting.start
    stored, sizes = dynamics.equations.stored, dynamics.equations.sizes
    if not sizes:
        return atol
    if hasattr(atol, "items"):
        atol = dynamics.system(frozenset(), setting.args.signed).as_state(
            "atol", dict(atol.items())
        )
    scales = (
        sizes[x] if x in sizes and stored[x] is amount_of(x) else ONE for x in dynamics.variables
    )
    program, t = dynamics.reader(*scales), as_floats("t0", t0)
    more = {"timed": setting.args.timed(t)} if program.reads("timed") else {}
    atol, size = as_floats("atol", atol), program(t=t, y=y, constants=constants, **more)
    return (np.asarray(atol) if is_concrete(atol) else atol) * abs(size)
