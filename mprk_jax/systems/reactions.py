"""The graph of a reaction network, which knows its coefficients exactly, and so its invariants."""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from mprk_jax.core.types import Flag, Indices, Rates, Scalar, Species
from mprk_jax.linalg.nullspace import left_nullspace
from mprk_jax.linalg.table import Table
from mprk_jax.systems.graph import SparseGraph

Change = tuple[tuple[int, Fraction], ...]
"""The `(species, net coefficient)` of what a reaction changes."""

Draws = frozenset[tuple[int, int]]

MAX_DENOMINATOR = 2**20
"""Up to this, a reaction's coefficients are scaled to whole numbers for an exact sum."""


def shares(change: Change, outside: int) -> list[tuple[int, int, float]]:
    """A reaction as `(donor, receiver, share)`, from each reactant to each product.

    What does not balance comes from the outside, or goes there.
    """
    used = {i: -c for i, c in change if c < 0}
    made = {i: c for i, c in change if c > 0}
    surplus = sum(made.values(), Fraction(0)) - sum(used.values())
    if surplus:
        (used if surplus > 0 else made)[outside] = abs(surplus)
    total = sum(used.values())
    return [(i, j, float(a * b / total)) for i, a in used.items() for j, b in made.items()]


class ReactionGraph(SparseGraph):
    """A graph whose rates are reactions. `y + S a` keeps every invariant, whatever `a` is."""

    def __init__(
        self, changes: tuple[Change, ...], size: int, free: tuple[int, ...], draws: Draws
    ) -> None:
        self._changes, self.draws = changes, draws
        entries = [(i, e, float(c)) for e, row in enumerate(changes) for i, c in row]
        rows, columns, values = map(np.array, zip(*entries, strict=True))
        parts = [(e, *part) for e, row in enumerate(changes) for part in shares(row, size)]
        owners, donors, receivers, portions = map(np.array, zip(*parts, strict=True))
        shape = size, len(changes)
        net = Table(rows, columns, values, shape)
        super().__init__(net, owners, donors, receivers, portions, free)
        self._digest += repr(("reactions", sorted(draws))).encode()

        drawn = np.array([entry[:2] in draws for entry in entries])
        self.drawn = Table(rows[drawn], columns[drawn], values[drawn], shape)
        """The entries of the stoichiometry that are `draws`."""
        self.is_transfer: Bool[np.ndarray, " rates"]
        """The reactions from one donor to one receiver, which a Patankar solve keeps whole."""
        self.is_transfer = np.bincount(owners, minlength=self.rates) <= 1
        self.is_transfer[columns[drawn | np.isin(rows, free)]] = False

    @functools.cached_property
    def transfers(self) -> "ReactionGraph | None":
        """The graph in which only the transfers move anything, if there are any."""
        kept = tuple(row * bool(x) for row, x in zip(self._changes, self.is_transfer, strict=True))
        return ReactionGraph(kept, self.size, (), frozenset()) if any(kept) else None

    @functools.cached_property
    def reverses(self) -> Indices:
        """For each reaction, one that undoes it, or else the number of reactions."""
        places = {frozenset(row): e for e, row in enumerate(self._changes)}
        undone = (frozenset((i, -c) for i, c in row) for row in self._changes)
        return np.array([places.get(row, self.rates) for row in undone])

    @functools.cached_property
    def invariants(self) -> Float[np.ndarray, "count species"]:
        """A basis of the weights `w` for which `w @ S` is zero."""
        return left_nullspace([dict(row) for row in self._changes], self.size)

    @functools.cached_property
    def _weights(self) -> tuple[Table, Table]:
        """The invariants that no product after a minus can break, with and without signs."""
        basis = self.invariants
        if drawn := [{i: Fraction(1)} for i in sorted({i for i, _ in self.draws})]:
            basis = left_nullspace([*drawn, *map(dict, self._changes)], self.size)
        (rows, columns), shape = np.nonzero(basis), (len(basis), self.size)
        values = (basis / abs(basis).max(axis=1, keepdims=True))[rows, columns]
        return Table(rows, columns, values, shape), Table(rows, columns, abs(values), shape)

    def keeps(self, changes: Sequence[Species], allowed: Species, *, signed: bool = True) -> Flag:
        """Whether no change moves an invariant by more than `allowed` in all its species would.

        If they are not `signed`, the `changes` are bounds on the sizes of changes.
        """
        weights, sizes = self._weights
        if not sizes.matrix.nnz:
            return jnp.ones((), bool)
        drifts = (abs((weights if signed else sizes)(x)) for x in changes)
        return jnp.all(functools.reduce(jnp.maximum, drifts) <= sizes(allowed))

    @functools.cached_property
    def _whole(self) -> tuple[Table, Float[np.ndarray, " rates"]]:
        """The stoichiometry in whole numbers, and what each reaction was multiplied by."""
        scales = [math.lcm(*(c.denominator for _, c in row)) for row in self._changes]
        scales = [x if x <= MAX_DENOMINATOR else 1 for x in scales]
        terms = [(i, e, float(c * scales[e])) for e, r in enumerate(self._changes) for i, c in r]
        rows, columns, values = map(np.array, zip(*terms, strict=True))
        return Table(rows, columns, values, (self.size, self.rates)), np.array(scales, float)

    def exact_net(self, amounts: Rates, sizes: Species) -> Species:
        """`net`, with the rounding of species of these positive `sizes`, not that of the amounts.

        The amounts are cut into slices of so few digits that their sums are exact (Rump, Ogita
        and Oishi's extraction). What goes round a cycle then cancels to nothing.
        """
        whole, scales = self._whole
        digits = math.ceil(math.log2(abs(whole.matrix).sum(axis=1).max() + 2)) + 1
        room = 2.0 ** min(digits, jnp.finfo(amounts.dtype).nmant - 4)

        # What is below the least of the invariants needs no slicing.
        least = jnp.concatenate([self._weights[1](sizes), sizes.max(keepdims=True)]).min()

        def remains(state: tuple[Species, Rates, Scalar]) -> Flag:
            return (state[2] > least) & (state[2] < jnp.inf)

        def take_slice(state: tuple[Species, Rates, Scalar]) -> tuple[Species, Rates, Scalar]:
            total, rest, grid = state
            head = (rest + grid) - grid
            return total + whole(head), rest - head, room * abs(rest - head).max()

        rest = amounts / scales.astype(amounts.dtype)
        first = jnp.zeros(self.size, rest.dtype), rest, room * abs(rest).max()
        total, rest, _ = jax.lax.while_loop(remains, take_slice, first)
        return total + whole(rest)
