"""A model run to given times or to its rest, and followed below zero if its equations go there."""

import dataclasses
import warnings
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.api.failures import announce
from mprk_jax.api.options import as_events, never_throw
from mprk_jax.api.solution import Solution
from mprk_jax.api.solve import solve
from mprk_jax.api.steady import SteadyState, settled
from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats, require
from mprk_jax.core.status import OverdrawnWarning, SolveError, Status
from mprk_jax.core.types import Numbers, PyTree
from mprk_jax.formulae.expression import ONE
from mprk_jax.sbml.equations import amount_of
from mprk_jax.sbml.results import Rest, Run
from mprk_jax.schemes.auto import Auto
from mprk_jax.schemes.base import AbstractScheme

if TYPE_CHECKING:
    from mprk_jax.sbml.model import Model

Result = TypeVar("Result", Solution, SteadyState)

MAX_RETRIES = 3
"""Each compiles anew. After so many, every species is let go below zero."""


NOISE = 64
"""Where rounding in the rates is what overdraws a species, no step is short enough. Unless `atol`
is given, it is then so many units in the last place of the largest amount."""


class Start(NamedTuple):
    """The variables at the start, before any event, and the values that never change."""

    y: Float[Array, " n"]
    constants: Float[Array, " constants"]


def simulate(
    model: "Model",
    ts: Numbers,
    t0: ArrayLike,
    start: Start,
    scheme: AbstractScheme | None,
    options: dict[str, PyTree],
) -> Run:
    y0, constants, args, throw = _prepared(model, t0, start, options)
    times, t0 = as_floats("ts", ts, y0.dtype, ndim=1), as_floats("t0", t0, y0.dtype, ndim=0)
    if not len(times):
        raise ValueError("`ts` is empty, but must hold a time.")
    first = float(t0) if is_concrete(t0) else -np.inf
    order = f"finite and never decreasing from {first:g}, as the model starts at time {first:g}"
    require("ts", times, lambda t: (np.diff(t, prepend=first) >= 0) & np.isfinite(t), order)
    xp = np if is_concrete((times, t0)) else jnp
    times = xp.concatenate([xp.asarray(t0)[None], xp.asarray(times)])
    events = [*model.dynamics.events(opened=False), *as_events(options.pop("events", None))]

    def run(free: Collection[str], throw: bool, atol: float | None = None) -> Solution:
        inputs = model.dynamics.system(free), scheme or Auto(), y0, times, args
        return solve(*inputs, events=events, throw=throw, **_or_atol(options, atol))

    solution = _following(run, model.variables, (y0, times, args)) if throw else run((), False)
    fields = {x.name: getattr(solution, x.name) for x in dataclasses.fields(solution)}
    fields |= {name: jax.tree.map(_later, fields[name]) for name in ("ts", "ys", "moved")}
    return Run(**fields, constants=constants, model=model)


def come_to_rest(model: "Model", t0: ArrayLike, start: Start, options: dict[str, PyTree]) -> Rest:
    y0, constants, args, throw = _prepared(model, t0, start, options)
    events = model.dynamics.events(opened=False)

    def run(free: Collection[str], throw: bool, atol: float | None = None) -> SteadyState:
        system = model.dynamics.system(free)
        return settled(
            system, y0, args, t=t0, events=events, throw=throw, **_or_atol(options, atol)
        )

    rest = _following(run, model.variables, (y0, t0, args)) if throw else run((), False)
    return Rest(rest.y, rest.species, rest._outcome, constants, model)


def _or_atol(options: dict[str, PyTree], atol: float | None) -> dict[str, PyTree]:
    return {"atol": atol} | options


def _prepared(
    model: "Model", t0: ArrayLike, start: Start, options: dict[str, PyTree]
) -> tuple[Array, Array, Array, bool]:
    """The state, the constants, the `args`, and whether to throw. The `options` are adapted."""
    y0, constants = as_floats("start.y", start.y), as_floats("start.constants", start.constants)
    throw = options.pop("throw", True) and not never_throw.value
    if throw and is_concrete(y0):
        _check_start(model, np.asarray(y0))
    if (atol := options.pop("atol", None)) is not None:
        options["atol"] = _in_amounts(model, atol, t0, start)
    return y0, constants, model.arguments(start.constants), throw


def _following(run: Callable[..., Result], variables: tuple[str, ...], inputs: PyTree) -> Result:
    """Solve again, with a warning, if the file's equations take some species below zero.

    That needs the result now. Under `jit` or `vmap`, `solve` warns at run time instead.
    """

    def quietly(free: list[str], throw: bool, atol: float | None = None) -> Result:
        with warnings.catch_warnings(action="ignore", category=OverdrawnWarning):
            return run(free, throw, atol)

    free, named, is_plain = list[str](), list[str](), is_concrete(inputs)
    for attempt in range(MAX_RETRIES + 2):
        try:
            result = quietly(free, not is_plain)
        except SolveError:  # Under `grad` alone, the result is known too.
            result = quietly(free, False)
        if not is_concrete(result.status):
            return run(free, True) if is_plain else result
        found = [variables[i] for i in _below_zero(result) if variables[i] not in free]
        if not found:
            break
        named += found
        free = list(named) if attempt < MAX_RETRIES else list(variables)
    remark = ""
    if named and int(result.status) == Status.MAX_STEPS and isinstance(result, Solution):
        atol = NOISE * float(np.finfo(result.ys.dtype).eps * np.abs(result.y_reached).max())
        result, remark = quietly(list(variables), False, atol), f" Below {atol:.1g} it is noise."
    result = announce(result._outcome, result)
    if not named:
        return result
    warnings.warn(
        f"The model's own equations take {', '.join(map(repr, named))} below zero, and the result "
        f"follows them there.{remark} If that is meant, name them in `free` when you load the "
        "model.",
        OverdrawnWarning,
        stacklevel=4,
    )
    if isinstance(result, SteadyState):
        return result
    return dataclasses.replace(result, overdrawn=jax.device_put(np.isin(variables, named)))


def _below_zero(result: Solution | SteadyState) -> list[int]:
    found = np.flatnonzero(result.overdrawn).tolist() if isinstance(result, Solution) else []
    if not found and int(result.status) in (Status.BAD_UPDATE, Status.OVERDRAWN):
        return [int(result._outcome.entry)]
    return found


def _later(x: Array) -> Array:
    return as_floats("ys", np.asarray(x)[1:]) if is_concrete(x) else x[1:]


def _check_start(model: "Model", y0: np.ndarray) -> None:
    for name, value in zip(model.variables, y0, strict=True):
        if not np.isfinite(value):
            raise ValueError(f"{name!r} starts at {value}. Check the values that set it.")
        if value < 0 and name not in model.free:
            raise ValueError(
                f"The species {name!r} starts below zero. If it may be negative, load the model "
                f"with `free=[{name!r}]`."
            )


def _in_amounts(model: "Model", atol: PyTree, t0: ArrayLike, start: Start) -> Array:
    """A tolerance on the ids as formulae see them, as one on the variables."""
    if hasattr(atol, "items"):
        atol = model.system.as_state("atol", dict(atol.items()))
    stored, sizes = model.equations.stored, model.equations.sizes
    scales = [
        sizes[x] if stored.get(x) is amount_of(x) and x in sizes else ONE for x in model.variables
    ]
    size = model.reader(*scales)(t=as_floats("t0", t0), y=start.y, constants=start.constants)
    atol = as_floats("atol", atol)
    return (np.asarray(atol) if is_concrete(atol) else atol) * abs(size)
