"""Systems given by a full production matrix."""

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.core.types import Free, PyTree, Scalar, Species
from mprk_jax.linalg.dense import LU, AbstractLinearSolver
from mprk_jax.systems.base import (
    AbstractSystem,
    Labels,
    RateFunction,
    call,
    check_functions,
)
from mprk_jax.systems.graph import AbstractFluxGraph, FullGraph, all_pairs, flux_graph
from mprk_jax.systems.names import as_free, as_names

_DEFAULT_SOLVER = LU()


class PDS(AbstractSystem):
    """A system in which `production(t, y, args)[i, j]` is the flux from `j` to `i`.

    The diagonal moves nothing, and a negative flux flows the other way.

    Args:
        production: returns the N x N matrix of fluxes.
        source: returns what enters each species from outside.
        sink: returns what leaves each species for the outside.
        species: names, for `solution["name"]`, plots and a `y0` given by name.
        linear_solver: `LU()` or `Elimination()`.
        free: the variables that may be negative, by index or name, or `True` for all.
    """

    production: RateFunction
    source: RateFunction | None
    sink: RateFunction | None
    species: tuple[str, ...] | None = eqx.field(static=True)
    linear_solver: AbstractLinearSolver = eqx.field(static=True)
    signed: bool = eqx.field(static=True)
    free: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        production: RateFunction,
        *,
        source: RateFunction | None = None,
        sink: RateFunction | None = None,
        species: Iterable[str] | None = None,
        linear_solver: AbstractLinearSolver = _DEFAULT_SOLVER,
        free: Free = None,
    ) -> None:
        check_functions(production=production, source=source, sink=sink)
        if not isinstance(linear_solver, AbstractLinearSolver):
            raise TypeError(
                f"`linear_solver` must be LU() or Elimination(), but is {linear_solver!r}."
            )
        self.production, self.source, self.sink = production, source, sink
        self.species, self.linear_solver = as_names(species), linear_solver
        self.signed, self.free = True, as_free(free, self.species)

    def graph(self, size: int) -> AbstractFluxGraph:
        if self.free:
            return flux_graph(size, *all_pairs(size), self.free)
        closed = self.source is None and self.sink is None
        return FullGraph(size, closed, self.linear_solver, (size + 1) ** 2)

    def all_rates(self, t: Scalar, y: Species, args: PyTree) -> Float[Array, " rates"]:
        size = len(y)
        production = call("production", self.production, t, y, args, (size, size))
        source, sink = (
            jnp.zeros_like(y) if function is None else call(name, function, t, y, args, y.shape)
            for name, function in (("source", self.source), ("sink", self.sink))
        )
        fluxes = jnp.where(jnp.eye(size, dtype=bool), 0, production)
        inner = jnp.concatenate([source[:, None], fluxes], axis=1)
        return jnp.concatenate([jnp.pad(sink, (1, 0)), inner.ravel()])

    @property
    def labels(self) -> Labels:
        return Labels(
            self.species, self.free, "matrix", self.source is not None, self.sink is not None
        )
