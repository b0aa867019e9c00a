"""Where each rate of a system moves mass from, and where to.

A *rate* is what the user writes: a flux, a source, a sink or a reaction. It feeds *fluxes*, each
from one donor to one receiver, either of which may be the outside.
"""

import abc
import dataclasses
import functools
import hashlib

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mprk_jax.core.arrays import divide, take
from mprk_jax.core.types import Indices, Rates, Species, State
from mprk_jax.linalg.dense import AbstractLinearSolver
from mprk_jax.linalg.plan import Plan
from mprk_jax.linalg.table import Table

Fluxes = Float[Array, " fluxes"]


class AbstractFluxGraph(abc.ABC):
    """The constant structure of a system. It is hashable, to be static under `jit`."""

    size: int
    rates: int
    closed: bool
    """Whether no flux reaches the outside, so that the total is constant."""
    free: Bool[np.ndarray, " n"] | None = None
    """The variables that may be negative, if there are any."""
    draws: frozenset[tuple[int, int]] = frozenset()
    """The `(species, rate)` of each product after a minus, which KPP allows. The reaction uses it
    up while there is any, and goes on without it."""

    @property
    @abc.abstractmethod
    def stoichiometry(self) -> Table:
        """The change in each species by a unit of each rate."""

    def net(self, rates: Rates) -> Species:
        """The change in each species that `rates` add up to."""
        return self.stoichiometry(rates)

    @functools.cached_property
    def gross(self) -> Table:
        """The stoichiometry without its signs."""
        entries = self.stoichiometry.matrix.tocoo()
        return Table(entries.row, entries.col, abs(entries.data), entries.shape)

    @functools.cached_property
    def limiting(self) -> Table:
        """The entries of the stoichiometry whose species stops its rate when it runs out.

        A negative one limits the rate forwards, and a positive one backwards. Free variables and
        `draws` are left out.
        """
        entries = self.stoichiometry.matrix.tocoo()
        rows, columns = entries.row.astype(int), entries.col
        kept = ~np.isin(rows * self.rates + columns, [i * self.rates + e for i, e in self.draws])
        if self.free is not None:
            kept &= ~self.free[rows]
        return Table(rows[kept], columns[kept], entries.data[kept], entries.shape)

    @abc.abstractmethod
    def to_fluxes(self, amounts: Rates) -> Fluxes:
        """What each flux moves, from what each rate does."""

    @abc.abstractmethod
    def to_rates(self, weights: Fluxes) -> Rates:
        """For each rate, the mean of `weights` over its fluxes."""

    @abc.abstractmethod
    def at_ends(self, values: Species, outside: float) -> tuple[Fluxes, Fluxes]:
        """The value at each flux's donor, and at its receiver. A free one counts as outside."""

    @abc.abstractmethod
    def solve(self, y: Species, forward: Fluxes, backward: Fluxes | None, s: Species) -> Species:
        """The Patankar solve, for non-negative amounts along and against the fluxes."""

    def by_flux(self) -> "AbstractFluxGraph":
        """This graph with a rate for each flux, or itself if each rate has one."""
        return self

    def except_free(self, values: Array, others: Array) -> Array:
        """`values` for each species, but `others` for the free variables."""
        return values if self.free is None else jnp.where(self.free, others, values)

    def has_tally(self, y: State) -> bool:
        return len(y) > self.size

    def species(self, y: State) -> Species:
        return y[: self.size] if self.has_tally(y) else y

    def state(self, like: State, species: Array, tally: Array) -> State:
        """The `species`, and the `tally` if the state `like` has one."""
        return jnp.concatenate([species, tally]) if self.has_tally(like) else species

    def with_species(self, y: State, species: Species) -> State:
        return self.state(y, species, y[self.size :]) if self.has_tally(y) else species

    def moved_to(self, y: State, species: Species, amounts: Rates) -> State:
        """The state with these `species`, which `amounts` have led to from `y`."""
        return self.state(y, species, y[self.size :] + amounts) if self.has_tally(y) else species


def _with_outside(values: Array, outside: float) -> Array:
    return jnp.concatenate([values, np.full(1, outside, values.dtype)])


class _PatankarMatrix:
    """The solve for `x / s`, when amount `e` goes from `donors[e]` to `receivers[e]`."""

    def __init__(self, size: int, donors: Indices, receivers: Indices) -> None:
        every, count = np.arange(size), len(donors)
        given = np.flatnonzero(donors < size)
        rows, columns = np.r_[receivers[given], np.full(size, size)], np.r_[donors[given], every]
        self.plan = Plan(size, rows, columns, True)
        shape = len(self.plan.rows), count + size
        self.entries = Table(self.plan.slots, np.r_[given, count + every], -1.0, shape)
        entering = np.flatnonzero((donors == size) & (receivers < size))
        self.sources = Table(receivers[entering], entering, 1.0, (size, count))

    def __call__(self, y: Species, amounts: Fluxes, s: Species) -> Species:
        supply = y + self.sources(amounts) if self.sources.matrix.nnz else y
        return self.plan.factor(self.entries(jnp.concatenate([amounts, s]))).solve(supply, s)


class SparseGraph(AbstractFluxGraph):
    """A part `shares[l]` of rate `owners[l]` goes from `donors[l]` to `receivers[l]`.

    Index `size` is the outside. The parts between the same two species form one flux.
    """

    def __init__(
        self,
        net: Table,
        owners: Indices,
        donors: Indices,
        receivers: Indices,
        shares: Float[np.ndarray, " parts"],
        free: tuple[int, ...],
    ) -> None:
        self.size, self.rates = size, rates = shape = net.matrix.shape
        pairs, flux = np.unique(donors * (size + 1) + receivers, return_inverse=True)
        self.donors, self.receivers = np.divmod(pairs, size + 1)
        self._net, self._free = net, free
        self.free = np.isin(np.arange(size), free) if free else None
        self._ends = [np.where(np.isin(x, free), size, x) for x in (self.donors, self.receivers)]
        self.closed = bool(np.all(np.maximum(donors, receivers) < size))

        self._to_fluxes = Table(flux, owners, shares, (len(pairs), rates))
        whole = np.bincount(owners, shares, rates)
        idle = np.flatnonzero(whole == 0)  # These take the weight 1 of the outside.
        self._to_rates = Table(
            np.append(owners, idle),
            np.append(flux, np.full(len(idle), len(pairs))),
            np.append(shares / whole[owners], np.ones(len(idle))),
            (rates, len(pairs) + 1),
        )
        arrays = (np.array([*shape, *free]), owners, donors, receivers, shares)
        self._digest = hashlib.sha256(b"".join(a.tobytes() for a in arrays)).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SparseGraph) and self._digest == other._digest

    @property
    def stoichiometry(self) -> Table:
        return self._net

    def to_fluxes(self, amounts: Rates) -> Fluxes:
        return self._to_fluxes(amounts)

    def to_rates(self, weights: Fluxes) -> Rates:
        return self._to_rates(_with_outside(weights, 1.0))

    def at_ends(self, values: Species, outside: float) -> tuple[Fluxes, Fluxes]:
        padded = _with_outside(values, outside)
        return take(padded, self._ends[0]), take(padded, self._ends[1])

    def solve(self, y: Species, forward: Fluxes, backward: Fluxes | None, s: Species) -> Species:
        if backward is None:
            x = self.one_way(y, forward, s)
        else:
            x = self._two_way(y, jnp.concatenate([forward, backward]), s)
        if self.free is None:
            return x
        donors, receivers = self.at_ends(divide(x, s), 1.0)
        moved = forward * donors
        if backward is not None:
            moved -= backward * receivers
        return self.except_free(x, y + self._incidence(moved))

    def by_flux(self) -> "SparseGraph":
        if np.diff(self._to_rates.matrix.indptr).max() == 1:
            return self
        return flux_graph(self.size, self.donors, self.receivers, self._free)

    @functools.cached_property
    def _incidence(self) -> Table:
        return _incidence(self.size, self.donors, self.receivers)

    @functools.cached_property
    def one_way(self) -> _PatankarMatrix:
        return _PatankarMatrix(self.size, self._ends[0], self._ends[1])

    @functools.cached_property
    def _two_way(self) -> _PatankarMatrix:
        ends = np.concatenate(self._ends), np.concatenate(self._ends[::-1])
        return _PatankarMatrix(self.size, *ends)


def _incidence(size: int, donors: Indices, receivers: Indices) -> Table:
    rows = np.append(receivers, donors)
    columns = np.tile(np.arange(len(donors)), 2)
    signs = np.repeat([1.0, -1.0], len(donors))
    inside = rows < size
    return Table(rows[inside], columns[inside], signs[inside], (size, len(donors)))


def flux_graph(
    size: int, donors: Indices, receivers: Indices, free: tuple[int, ...]
) -> SparseGraph:
    """The graph in which rate `e` goes whole from `donors[e]` to `receivers[e]`."""
    moves = np.flatnonzero(donors != receivers)
    parts = moves, donors[moves], receivers[moves], np.ones(len(moves))
    return SparseGraph(_incidence(size, donors, receivers), *parts, free)


def all_pairs(size: int) -> tuple[Indices, Indices]:
    """The donor and the receiver of each entry of a matrix whose index 0 is the outside."""
    index = np.r_[size, np.arange(size)]
    return np.tile(index, size + 1), np.repeat(index, size + 1)


@dataclasses.dataclass(frozen=True)
class FullGraph(AbstractFluxGraph):
    """One rate for each of `all_pairs`."""

    size: int
    closed: bool
    solver: AbstractLinearSolver
    rates: int

    def _matrix(self, amounts: Rates) -> Float[Array, "n+1 n+1"]:
        return amounts.reshape(self.size + 1, self.size + 1)

    @property
    def stoichiometry(self) -> Table:
        return _incidence(self.size, *all_pairs(self.size))

    def net(self, rates: Rates) -> Species:
        matrix = self._matrix(rates)
        return (matrix - matrix.T).sum(axis=1)[1:]

    def to_fluxes(self, amounts: Rates) -> Fluxes:
        return amounts

    def to_rates(self, weights: Fluxes) -> Rates:
        return weights

    def at_ends(self, values: Species, outside: float) -> tuple[Fluxes, Fluxes]:
        padded = jnp.pad(values, (1, 0), constant_values=outside)
        return jnp.tile(padded, self.size + 1), jnp.repeat(padded, self.size + 1)

    def solve(self, y: Species, forward: Fluxes, backward: Fluxes | None, s: Species) -> Species:
        amounts = self._matrix(forward)
        if backward is not None:
            amounts += self._matrix(backward).T
        return self.solver(y, amounts, s)
