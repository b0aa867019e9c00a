"""Errors and warnings about a result: now if it is known, or else when it is computed."""

import functools
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mprk_jax.core.arrays import if_needed, is_concrete
from mprk_jax.core.compiled import compiled
from mprk_jax.core.status import (
    AccuracyWarning,
    DoseWarning,
    Outcome,
    OverdrawnWarning,
    SolveError,
    Status,
    name_of,
)
from mprk_jax.core.types import Known, PyTree
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.systems.base import AbstractSystem
from mprk_jax.systems.network import ReactionNetwork

Names = tuple[str, ...] | None


class Concerns(NamedTuple):
    """What a solve warns of: the first species that is overdrawn, or -1, and a flag."""

    overdrawn: Known | None = None
    late_dose: Known | None = None


def warn_of_invariants(system: AbstractSystem, scheme: AbstractScheme, stacklevel: int) -> None:
    at_risk = isinstance(system, ReactionNetwork) and not scheme.keeps_invariants
    if at_risk and (warning := system.invariant_warning(scheme)):  # type: ignore[attr-defined]
        warnings.warn(warning, stacklevel=stacklevel)


def _tell(outcome: Outcome | None, concerns: Concerns, species: Names) -> None:
    if outcome is not None and int(outcome.status) not in (Status.SUCCESS, Status.INACCURATE):
        raise SolveError(
            f"{outcome.describe(species)} With `throw=False`, each solve gets its own `status`."
        )
    warn = functools.partial(warnings.warn, stacklevel=4)
    if concerns.overdrawn is not None and int(concerns.overdrawn) >= 0:
        warn(
            f"The equations take from species {name_of(int(concerns.overdrawn), species)} although "
            "it is empty, and would make it negative. It was kept from that. Make each rate vanish "
            "with its donor, or list the variable in `free`.",
            OverdrawnWarning,
        )
    if outcome is not None and int(outcome.status):
        warn(outcome.describe(species), AccuracyWarning)
    if concerns.late_dose:
        warn("A dose lies after ts[-1], outside the span, and has no effect.", DoseWarning)


def announce(outcome: Outcome | None, results: PyTree, concerns: Concerns = Concerns()) -> PyTree:  # noqa: B008
    """Return `results`, or raise. Without an `outcome`, nothing is left to say at run time."""
    species = getattr(results, "species", None)
    now = Concerns(*(x if is_concrete(x) else None for x in concerns))
    _tell(outcome if is_concrete(outcome) else None, now, species)
    later = Concerns(*(None if is_concrete(x) else x for x in concerns))
    if outcome is None or is_concrete((outcome, later)):
        return results
    outcome = outcome._replace(status=0 * outcome.status) if is_concrete(outcome) else outcome
    floats, rest = eqx.partition(results, eqx.is_inexact_array)
    return eqx.combine(_at_run_time(jax.lax.stop_gradient(outcome), later, floats, species), rest)


@jax.custom_batching.custom_vmap
def _worst(outcome: Outcome, concerns: Concerns) -> tuple[Outcome, Concerns]:
    """One failed member of every enclosing `vmap`, if there is any, and the concerns of all."""
    return outcome, concerns


@_worst.def_vmap
def _worst_batched(size: int, _: object, outcome: Outcome, concerns: Concerns) -> PyTree:
    rows = [jnp.broadcast_to(x, size) for x in outcome]
    gravity = jnp.where(rows[0] == Status.INACCURATE, 1, 2 * (rows[0] != Status.SUCCESS))
    member = jnp.argmax(gravity)
    result = _worst(Outcome(*(x[member] for x in rows)), jax.tree.map(jnp.max, concerns))
    return result, jax.tree.map(lambda _: False, result)


def _callback(species: Names, outcome: Outcome, concerns: Concerns) -> PyTree:
    outcome, concerns = jax.tree.map(np.asarray, (outcome, concerns))
    _tell(outcome, concerns, species)
    return np.ones((), np.float32)


@compiled
def _at_run_time(outcome: Outcome, concerns: Concerns, results: PyTree, species: Names) -> PyTree:
    one, kind = jnp.ones_like(outcome.t, jnp.float32, ()), jax.ShapeDtypeStruct((), jnp.float32)
    outcome, concerns = _worst(outcome, concerns)
    flags = [x if x.dtype == bool else x >= 0 for x in jax.tree.leaves(concerns)]
    tell = functools.partial(jax.pure_callback, functools.partial(_callback, species), kind)
    needed = jnp.stack([~outcome.success, *flags]).any()
    one = if_needed(needed, lambda: one * tell(outcome, concerns), one)
    # The product keeps the check alive in a program that uses only a derivative.
    return jax.tree.map(lambda x: x * one.astype(x.dtype), results)
