"""Rates that would go on draining a donor that is empty.

Such a donor gives what it gets, and no more: each rate that drains it is cut to the *share* that
its inflow covers. This is the limit of ever shorter Patankar steps, and Filippov's (1988) sliding
along `y = 0`. A right side shows no fluxes. But what a *gate* such as `y > 0` or `y / y` turns off
in it belongs to that donor, in whichever slope it stands.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool

from mprk_jax.core.arrays import by_precision, if_needed, snap, take
from mprk_jax.core.types import Rates, Scalar, Species
from mprk_jax.systems.flow import ROUNDING
from mprk_jax.systems.graph import AbstractFluxGraph, FullGraph
from mprk_jax.systems.laws import (
    AbstractRateLaw,
    Partials,
    Structure,
    TracedLaw,
    WithPairs,
    colours_of,
    partials_by_colour,
    pattern_of,
)
from mprk_jax.tracing.guards import NOTHING
from mprk_jax.tracing.held import Held, On
from mprk_jax.tracing.program import Program

LINKS = 10
"""An inflow is passed on along a chain of so many empty donors. A later one fills for a moment."""

Empty = Bool[Array, " n"]


class Ration(NamedTuple):
    rates: Callable[[Species | None], Rates]
    """Given how much larger each share is to be made, where it is below one."""
    demand: Species
    """What would be taken from each species if it were not."""
    owed: Species | None = None
    """For a right side: the drain that no gate turns off, and whose receivers are unknown."""


class Rationed(AbstractRateLaw):
    """A `law` whose `empty` donors give only what they get. A `sliver` of one counts as none."""

    law: AbstractRateLaw
    empty: Empty
    sliver: Scalar
    graph: AbstractFluxGraph = eqx.field(static=True)
    has_fluxes: bool = eqx.field(static=True)

    @property
    def autonomous(self) -> bool:
        return self.law.autonomous

    @property
    def linear(self) -> bool:
        return self.law.linear

    @property
    def may_be_steep(self) -> np.ndarray:
        return self.law.may_be_steep

    @property
    def structure(self) -> Structure:
        return _with_donors(self.law.structure, self.graph)

    def __call__(self, t: Scalar, y: Species) -> Rates:
        y = self._seen(y)
        return self._cut(t, y, self.law(t, y), None)

    def checked(self, t: Scalar, y: Species, signed: bool) -> Rates:
        y = self._seen(y)
        return self._cut(t, y, self.law.checked(t, y, signed), None)

    def _seen(self, y: Species) -> Species:
        """The rounding that a stage leaves in an empty donor must not feed others."""
        return snap(self.empty, jnp.minimum(y, self.sliver), y)

    def _cut(self, t: Scalar, y: Species, rates: Rates, more: Species | None) -> Rates:
        # Reverse mode would otherwise keep room for each link, in every stage that needs none.
        cut = jax.checkpoint(lambda: self.ration(t, y, rates).rates(more), prevent_cse=False)
        return if_needed(self.empty.any(), cut, rates)

    def partials(self, t: Scalar, y: Species) -> Partials:
        """A share is an algebraic unknown. It takes its donor's column, as if that were stiff."""
        if not isinstance(self.law, TracedLaw):
            return self.law.partials(t, y)

        def rates(moved: Species, at: Species) -> Rates:
            own, more = self.law(t, moved), (moved - at) / self.sliver
            cut = self._cut(t, moved, own, more)
            if not self.has_fluxes or not (blind := _blind(self.structure, self.graph)).any():
                return cut
            return jnp.where(blind & (own < 0) & (cut != own), jax.lax.stop_gradient(cut), cut)

        return partials_by_colour(self.structure, rates, y)

    def ration(self, t: Scalar, y: Species, rates: Rates) -> Ration:
        """For the `rates` of the law itself."""
        if self.has_fluxes or not isinstance(self.law, TracedLaw):
            return _by_donor(self.graph, self.empty, rates)
        law, gated = self.law.function, Ration(lambda _: rates, jnp.zeros_like(y))
        if law.reading.ratios or any(On.STATE in x.on for x in law.reading.switches):
            gated = _by_gate(law, self.empty, t, y)

        def both(more: Species | None) -> Rates:
            return _by_donor(self.graph, self.empty, gated.rates(more)).rates(more)

        owed = jnp.maximum(-self.graph.net(gated.rates(None)), 0)
        return Ration(both, gated.demand + owed, owed)


def _settled(covered: Callable[[Species], Species], demand: Species, empty: Empty) -> Species:
    """The least shares that are each what is `covered` of the `demand`, given the others."""
    is_drained = empty & (demand > 0)

    def link(shares: Species, _: None) -> tuple[Species, None]:
        part = covered(shares) / jnp.where(is_drained, demand, 1)
        return jnp.where(is_drained & ~(part >= 1), jnp.maximum(part, 0), 1), None

    none = (~is_drained).astype(demand.dtype)
    return jax.lax.scan(link, none, length=LINKS)[0]


def _raised(shares: Species, more: Species | None) -> Species:
    if more is None:
        return shares
    return jax.lax.stop_gradient(shares) + jnp.where(shares < 1, more, 0)


def _by_donor(graph: AbstractFluxGraph, empty: Empty, rates: Rates) -> Ration:
    """A rate takes the least share among its donors."""

    def cut(shares: Species) -> Rates:
        padded = jnp.append(shares, 1)
        ahead, back = (take(padded, x.ravel()).reshape(x.shape).min(0) for x in _ends(graph))
        return rates * jnp.where(rates >= 0, ahead, back)

    def gained(rates: Rates) -> Species:
        return (graph.gross(abs(rates)) + graph.net(rates)) / 2

    def rationed(more: Species | None) -> Rates:
        """Most steps ask for the demand alone, and settle no shares."""
        return cut(_raised(_settled(lambda shares: gained(cut(shares)), demand, empty), more))

    demand = gained(-rates)
    return Ration(rationed, demand)


def _by_gate(law: Held, empty: Empty, t: Scalar, y: Species) -> Ration:
    """The gates of species that share no slope are opened together."""
    structure, size = law.function.program, len(y)
    colours, (slopes, species) = colours_of(structure), pattern_of(structure)
    owners = np.full((colours.max() + 1, size), size)
    owners[colours[species], slopes] = species
    of_time = law.holding(
        law.modes, [jnp.array(On.STATE not in x.on) for x in law.reading.switches]
    )
    at_trace, held = of_time.read(t, y), law.read(t, y)

    def with_open(is_open: Empty) -> Species:
        """Only the switches that tell a trace from nothing are gates. The others stay held."""
        at_zero = of_time.read(t, jnp.where(empty & ~is_open, 0, y))
        modes = jax.tree.map(lambda a, b, c: jnp.where(a != b, a, c), at_zero, at_trace, held)
        lowered = snap(empty & ~is_open, jnp.full_like(y, by_precision(y, *NOTHING)), y)
        return law.holding(modes).vanishing(t, lowered if law.reading.ratios else y)[0]

    found = jax.lax.map(with_open, colours == np.arange(-1, len(owners))[:, None])
    shut, opened = found[0], found[1:] - found[:1]
    demand = -take(opened.ravel(), colours * size + np.arange(size))

    def cut(shares: Species) -> Species:
        each = take(jnp.append(shares, 1), owners.ravel()).reshape(owners.shape)
        return shut + (opened * each).sum(0)

    shares = _settled(lambda shares: cut(shares) + demand * shares, demand, empty)

    def rates(more: Species | None) -> Species:
        slopes = cut(_raised(shares, more))
        noise = ROUNDING * jnp.finfo(y.dtype).eps * demand
        is_balanced = (shares > 0) & (shares < 1) & (abs(slopes) <= noise)
        return snap(is_balanced, jnp.zeros_like(y), slopes)

    return Ration(rates, jnp.maximum(demand, 0))


@functools.lru_cache(maxsize=32)
def _ends(graph: AbstractFluxGraph) -> tuple[np.ndarray, ...]:
    """For each rate a column of its donors, padded with `size`; and likewise of its receivers."""

    def padded(matrix: scipy.sparse.csc_array) -> np.ndarray:
        counts = np.diff(matrix.indptr)
        table = np.full((max(counts.max(), 1), graph.rates), graph.size)
        rates = np.repeat(np.arange(graph.rates), counts)
        table[np.arange(matrix.nnz) - matrix.indptr[rates], rates] = matrix.indices
        return table

    changes = graph.limiting.matrix
    return padded((changes < 0).tocsc()), padded((changes > 0).tocsc())


@functools.lru_cache(maxsize=32)
def _with_donors(structure: Structure, graph: AbstractFluxGraph) -> Structure:
    """A rate with no donor drains its receiver when it is negative. A full matrix is left out, as
    most of its rates may be zero."""
    if isinstance(graph, FullGraph) or not isinstance(structure, Program):
        return structure
    donors, receivers = _ends(graph)
    drained = np.r_[donors, np.where(donors[0] == graph.size, receivers[:1], graph.size)]
    rows, rates = np.nonzero(drained < graph.size)
    return WithPairs(structure, rates.tobytes(), drained[rows, rates].tobytes())


@functools.lru_cache(maxsize=32)
def _blind(structure: Structure, graph: AbstractFluxGraph) -> np.ndarray:
    """The rates that lack the column of a receiver. While one runs backwards and is cut, it gets
    no slopes, as that of the share would land in another species' column."""
    if isinstance(graph, FullGraph):
        return np.zeros(1, bool)
    (rates, species), receivers, stride = pattern_of(structure), _ends(graph)[1], graph.size + 1
    has_column = np.isin(np.arange(graph.rates) * stride + receivers, rates * stride + species)
    return (~has_column & (receivers < graph.size)).any(axis=0)
