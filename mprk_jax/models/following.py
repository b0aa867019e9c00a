"""A model whose own equations take a species below zero is followed there.

The first solve keeps every species non-negative. If one is overdrawn, a second frees all that the
signs of the formulae do not prove to be safe. Under `jit` or `vmap` the second is compiled only if
there are any, and ends at once for a member that does not need it.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mprk_jax.api.failures import Concerns, announce
from mprk_jax.api.solution import Solution
from mprk_jax.api.steady import SteadyState
from mprk_jax.core.arrays import first_of, is_concrete
from mprk_jax.core.status import Outcome, OverdrawnWarning, Status
from mprk_jax.core.types import Flag, Species
from mprk_jax.derivatives.tangents import unless
from mprk_jax.files.mistakes import listed
from mprk_jax.models.setting import Setting
from mprk_jax.systems.base import AbstractSystem

Result = TypeVar("Result", Solution, SteadyState)


def followed(
    run: Callable[[AbstractSystem, Species, bool], Result],
    setting: Setting,
    y0: Species,
    throw: bool,
    *,
    at_once: bool = False,
) -> Result:
    """`run(system, y0, throw)`. If two results cannot be merged, it frees species `at_once`."""
    dynamics, args = setting.dynamics, setting.args
    if not (args.signed and dynamics.equations.description.is_signed):
        return run(dynamics.system(frozenset(), args.signed), y0, throw)

    def quietly(free: frozenset[str], y0: Species = y0) -> Result:
        with warnings.catch_warnings(action="ignore", category=OverdrawnWarning):
            return run(dynamics.system(free, True), y0, False)

    def unproven(*negative: str) -> frozenset[str]:
        found = (dynamics.unproven(x, args.timed, negative) for x in setting.typical())
        return frozenset[str]().union(*found)

    def sunk(result: Result) -> Bool[Array, " n"]:
        return _below_zero(result) & ~dynamics.drawn

    first = quietly(frozenset()) if is_concrete((y0, args)) else None
    free = frozenset[str]() if first is not None and is_concrete(first.status) else unproven()
    if free and at_once:
        return _announced(quietly(free), dynamics.drawn, throw)
    if free:
        first = unless(lambda x: sunk(x).any(), lambda: quietly(frozenset()))
    first = first or quietly(frozenset())
    if is_concrete(marks := sunk(first)):
        if not (names := [dynamics.variables[i] for i in np.flatnonzero(marks)]):
            return _announced(first, dynamics.drawn, throw)
        result = _announced(quietly(unproven(*names)), dynamics.drawn, throw)
        warnings.warn(
            f"The model's own equations take {listed(names)} below zero, and the result follows "
            "them there. If that is meant, name them in `free` when you load the model.",
            OverdrawnWarning,
            stacklevel=4,
        )
    elif free:
        again = marks.any()
        second = unless(lambda _: ~again, lambda: quietly(free, jnp.where(again, y0, jnp.nan)))
        both = jax.tree.map(lambda a, b: jnp.where(again, a, b), second, first)
        result = _announced(both, dynamics.drawn, throw)
    else:
        return _announced(first, dynamics.drawn, throw)
    if isinstance(result, SteadyState):
        return result
    return dataclasses.replace(result, overdrawn=result.overdrawn | marks)


def _below_zero(result: Solution | SteadyState) -> Bool[Array, " n"]:
    """The species that a solve had to keep from going there, or that made it fail."""
    xp = np if is_concrete(result.status) else jnp
    status, entry = xp.asarray(result.status), xp.asarray(result._outcome.entry)
    blamed = np.arange(len(result.species or ()), dtype=entry.dtype) == entry
    blamed &= (status == Status.BAD_UPDATE) | (status == Status.OVERDRAWN)
    return blamed | xp.asarray(result.overdrawn) if isinstance(result, Solution) else blamed


def _announced(result: Result, drawn: Bool[np.ndarray, " n"], throw: bool) -> Result:
    """A species that was kept at zero makes it another model's result, unless it is `drawn`."""
    outcome, concerns = result._outcome, Concerns()
    if isinstance(result, Solution):
        kept = np.asarray(result.overdrawn) if is_concrete(result.overdrawn) else result.overdrawn
        if not is_concrete(kept) or (kept & ~drawn).any():
            outcome = outcome.unless_overdrawn(result.overdrawn & ~drawn)
            ys = _spoilt(outcome, result.ys)
            result = dataclasses.replace(result, ys=ys, _outcome=outcome)
        if drawn.any():
            concerns = Concerns(jnp.where(kept.any(), first_of(result.overdrawn), -1))
    return announce(outcome if throw else None, result, concerns)


def _spoilt(outcome: Outcome, ys: Array) -> Array:
    is_other: Flag = outcome.status == Status.OVERDRAWN
    return ys * jnp.where(is_other, jnp.nan, 1).astype(ys.dtype)
