"""One plan for a sparse pattern, which serves the Patankar solve and MPRosenbrock alike.

Pivots stay on the diagonal. Swapping rows would leak the rounding of large species into small.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.arrays import divide, take
from mprk_jax.core.types import Indices, PyTree, Species
from mprk_jax.linalg.dissection import dissect
from mprk_jax.linalg.elimination import Elimination
from mprk_jax.linalg.fronts import Fronts, chain, products_of_chain
from mprk_jax.linalg.ordering import DENSE_SPEED, order_pivots
from mprk_jax.linalg.running import run
from mprk_jax.linalg.table import Table

Entries = Float[Array, " entries"]

MAX_FILL = 200_000_000
"""The most values that the dense blocks of an elimination may hold."""


def max_products(size: int) -> int:
    """A list of more products than this takes too long to make."""
    return 2_000_000 + 16 * size


def max_stepwise_products(size: int) -> int:
    """Beyond this, differentiating every product of an elimination would cost too much."""
    return 100_000 + 16 * size


class Plan:
    """How to solve with a matrix whose entries lie at `(rows, columns)`.

    Repeated places are one entry: `slots` says which. A `conservative` matrix is given without
    its diagonal, which is whatever makes each column sum to zero, and with one more row `size`.
    """

    def __init__(self, size: int, rows: Indices, columns: Indices, conservative: bool) -> None:
        keys, self.slots = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
        self.rows, self.columns = rows, columns = np.divmod(keys, size)
        self.size, self.conservative = size, conservative
        self.stepwise = False
        """Whether derivatives follow the elimination operation by operation, and not the equations
        that it solves. That keeps a conservative solve accurate at any stiffness."""
        self.head: Elimination | None = None
        self.blocks: Fronts | None = None
        """The species of the `head` go one by one, and the others in dense `blocks`."""
        filled = order_pivots(size, rows, columns, max_products(size))
        self.cost = filled.products + products_of_chain(filled.tail) / DENSE_SPEED
        """In products from a list."""
        if filled.tail:
            nested = Fronts(dissect(size, rows, columns), rows, columns, conservative, MAX_FILL)
            if nested.fill <= MAX_FILL and nested.products / DENSE_SPEED < self.cost:
                self.blocks, self.cost = nested, nested.products / DENSE_SPEED
                return
            if (fill := min(nested.fill, 2 * filled.tail**2)) > MAX_FILL:
                raise ValueError(
                    f"The elimination of {size:,} species with {len(keys):,} couplings would fill "
                    f"at least {fill:,} entries, above the limit of {MAX_FILL:,}. Use a coarser "
                    "grid or fewer couplings, or give `vector_field` to an iterative solver."
                )
        self.head = head = Elimination(size, rows, columns, filled, conservative)
        if filled.tail:
            ends = (head.rank[x[head.remaining]] for x in (head.rows, head.columns))
            rows, columns = (x - (size - filled.tail) for x in ends)
            self.blocks = Fronts(chain(filled.tail), rows, columns, conservative, np.inf)
        elif conservative:
            self.stepwise = len(head.factor.left) <= max_stepwise_products(size)

    def factor(self, entries: Entries) -> "Factors":
        return Factors(
            entries, *(eliminate if self.stepwise else implicit_eliminate)(self, entries), self
        )

    def multiply(self, entries: Entries, x: Species) -> Species:
        """The matrix times `x`."""
        return self._sums(entries * take(x, self.columns))

    @functools.cached_property
    def _sums(self) -> Table:
        every, inside = np.arange(len(self.rows)), np.flatnonzero(self.rows < self.size)
        lost = every[: len(every) * self.conservative]
        signs = np.repeat([1.0, -1.0], [len(inside), len(lost)])
        rows = np.r_[self.rows[inside], self.columns[lost]]
        return Table(rows, np.r_[inside, lost], signs, (self.size, len(every)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factors:
    """A matrix of `entries`, as the `triangles` of its method times a diagonal matrix."""

    entries: Entries
    triangles: PyTree
    diagonal: Species
    inverses: Species
    pivots: Species
    plan: Plan = dataclasses.field(metadata={"static": True})

    def solve(self, right: Species, scale: Species | None = None) -> Species:
        """`scale * (M^-1 right)`, even where the second factor alone would overflow."""
        through = (substitute if self.plan.stepwise else implicit_substitute)(self, right)
        # A quotient, so that a species that gives nothing keeps it all.
        return (self.inverses if scale is None else divide(scale, self.diagonal)) * through


def eliminate(plan: Plan, entries: Entries) -> tuple[PyTree, Species, Species, Species]:
    head, blocks = plan.head, None
    if head is None:
        assert plan.blocks is not None
        blocks, sizes, pivots = plan.blocks.factor(entries)
        return (None, blocks), sizes, 1 / sizes, pivots
    values = factor_values(head, entries)
    diagonal = pivots = take(values, head.diagonal)
    if plan.blocks is not None:
        blocks, *own = plan.blocks.factor(take(values, head.remaining))
        diagonal, pivots = (_with_tail(head, pivots, x) for x in own)
    inverses = divide(jnp.ones_like(diagonal), diagonal)
    scales = take(jnp.concatenate([inverses, np.ones(1, inverses.dtype)]), head.scales)
    return (values * scales, blocks), diagonal, inverses, pivots


def _with_tail(head: Elimination, whole: Species, tail: Array) -> Species:
    places = np.arange(len(whole))
    places[head.tail] = len(whole) + np.arange(len(tail))
    return take(jnp.concatenate([whole, tail]), places)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def factor_values(method: Elimination, entries: Entries) -> Float[Array, " places"]:
    rest = np.zeros(method.places - len(entries), entries.dtype)
    rest[-2] = 1
    return run(method.factor, jnp.concatenate([entries, rest]))


def substitute(factors: Factors, right: Species) -> Species:
    """What passes through each species: the solution, but for the diagonal factor."""
    head, dense, (values, blocks) = factors.plan.head, factors.plan.blocks, factors.triangles
    if head is None:
        assert dense is not None
        return dense.solve(blocks, right)
    if dense is None:
        return run(head.substitute, right, values)
    down, up = head.substitute.parts
    x = run(down, right, values)
    return run(up, _with_tail(head, x, dense.solve(blocks, take(x, head.tail))), values)


implicit_eliminate = jax.custom_jvp(eliminate, nondiff_argnums=(0,))
implicit_substitute = jax.custom_jvp(substitute)
"""The same two, with the derivatives of the equations that they solve."""
