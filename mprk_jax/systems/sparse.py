"""Systems given by a list of fluxes between fixed pairs of species."""

import dataclasses
import functools
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.types import Free, Indices, PyTree, Scalar, Species
from mprk_jax.systems.base import (
    AbstractSystem,
    Labels,
    RateFunction,
    call,
    check_functions,
)
from mprk_jax.systems.graph import SparseGraph, flux_graph
from mprk_jax.systems.names import EVERY, as_free, as_names, species_index


@dataclasses.dataclass(frozen=True)
class _Pattern:
    """Donors and receivers as bytes, which hash and compare quickly at any size."""

    donors: bytes = dataclasses.field(repr=False)
    receivers: bytes = dataclasses.field(repr=False)


class SparsePDS(AbstractSystem):
    """A system in which `fluxes(t, y, args)[e]` goes from `donors[e]` to `receivers[e]`.

    Its elimination is planned once from the pattern. The state may have any shape, which the
    functions are given and the indices count through flattened.

    Args:
        fluxes: returns one flux a pair.
        donors: indices of species, or their names. Pairs may repeat.
        receivers: likewise.
        source: returns what enters each species from outside.
        sink: returns what leaves each species for the outside.
        species: names, for `solution["name"]`, plots and a `y0` given by name.
        signed: whether a rate may be negative, and then flow the other way. Without
            it a negative rate is a failure.
        free: the variables that may be negative, by index or name, or `True` for all. It
            implies `signed`.
    """

    fluxes: RateFunction
    source: RateFunction | None
    sink: RateFunction | None
    species: tuple[str, ...] | None = eqx.field(static=True)
    signed: bool = eqx.field(static=True)
    free: tuple[int, ...] = eqx.field(static=True)
    _pattern: _Pattern = eqx.field(static=True)
    any_shape = True

    def __init__(
        self,
        fluxes: RateFunction,
        donors: Iterable[int | str],
        receivers: Iterable[int | str],
        *,
        source: RateFunction | None = None,
        sink: RateFunction | None = None,
        species: Iterable[str] | None = None,
        signed: bool = False,
        free: Free = None,
    ) -> None:
        check_functions(fluxes=fluxes, source=source, sink=sink)
        self.fluxes, self.source, self.sink = fluxes, source, sink
        self.species = as_names(species)
        self.free = as_free(free, self.species)
        self.signed = bool(signed or self.free)
        donors = _as_indices("donors", donors, self.species)
        receivers = _as_indices("receivers", receivers, self.species)
        if len(donors) != len(receivers):
            raise ValueError(
                "`donors` and `receivers` must have one entry a flux, but have "
                f"{len(donors)} and {len(receivers)}."
            )
        if np.all(donors == receivers) and source is None and sink is None:
            raise ValueError(
                "The system moves nothing: it needs `donors` and `receivers` that differ, "
                "a `source` or a `sink`."
            )
        self._pattern = _Pattern(donors.tobytes(), receivers.tobytes())
        if (
            len(donors) and self.free != EVERY
        ):  # Plan now, to refuse a pattern that is too wide at once.
            size = (
                len(self.species or ()) or int(max(donors.max(), receivers.max(), *self.free)) + 1
            )
            _ = self.graph(size).one_way

    @property
    def donors(self) -> Indices:
        return np.frombuffer(self._pattern.donors, np.int64)

    @property
    def receivers(self) -> Indices:
        return np.frombuffer(self._pattern.receivers, np.int64)

    def graph(self, size: int) -> SparseGraph:
        ends = self.source is not None, self.sink is not None
        return _graph(self._pattern, size, *ends, self.free)

    def all_rates(self, t: Scalar, y: Species, args: PyTree) -> Float[Array, " rates"]:
        rates = [call("fluxes", self.fluxes, t, y, args, self.donors.shape)]
        for name, function in (("source", self.source), ("sink", self.sink)):
            if function is not None:
                rates.append(call(name, function, t, y, args, y.shape).ravel())
        return jnp.concatenate(rates)

    @property
    def labels(self) -> Labels:
        return Labels(
            self.species,
            self.free,
            len(self.donors),
            self.source is not None,
            self.sink is not None,
        )


def _as_indices(name: str, value: Iterable[int | str], species: tuple[str, ...] | None) -> Indices:
    if not is_concrete(value):
        raise TypeError(f"`{name}` must be known before tracing: use a list or NumPy.")
    indices = np.asarray(value)
    if indices.ndim == 1 and indices.dtype.kind == "U":
        keys = indices.tolist()
        indices = np.array([species_index(species, key, name, ValueError) for key in keys])
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(f"`{name}` must be a list of integers or names, but is {value!r}.")
    if np.any(indices < 0):
        raise ValueError(f"`{name}` must not be negative, but holds {indices.min()}.")
    return indices.astype(np.int64)


@functools.lru_cache(maxsize=32)
def _graph(
    pattern: _Pattern,
    size: int,
    source: bool,
    sink: bool,
    free: tuple[int, ...],
) -> SparseGraph:
    donors = np.frombuffer(pattern.donors, np.int64)
    receivers = np.frombuffer(pattern.receivers, np.int64)
    for name, indices in (("donors", donors), ("receivers", receivers)):
        if np.any(indices >= size):
            raise ValueError(
                f"`{name}` holds the index {indices.max()}, but there are {size} species."
            )
    species, outside = np.arange(size), np.full(size, size)
    if source:
        donors, receivers = np.append(donors, outside), np.append(receivers, species)
    if sink:
        donors, receivers = np.append(donors, species), np.append(receivers, outside)
    return flux_graph(size, donors, receivers, free)
