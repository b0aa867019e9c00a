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
from mprk_jax.linalg.elimination import Elimination
from mprk_jax.linalg.fronts import Fronts
from mprk_jax.linalg.ordering import order_pivots
from mprk_jax.linalg.running import run
from mprk_jax.linalg.table import Table

Entries = Float[Array, " entries"]

MAX_FILL = 200_000_000
"""The most values that the dense blocks of an elimination may hold."""


def max_products(size: int) -> int:
    """An elimination of more products than this is quicker in dense blocks."""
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
        self.method: Elimination | Fronts
        if filled := order_pivots(size, rows, columns, max_products(size)):
            self.method = Elimination(size, rows, columns, filled, conservative)
            products = len(self.method.factor.left)
            self.stepwise = conservative and products <= max_stepwise_products(size)
            return
        self.method = Fronts(size, rows, columns, conservative, MAX_FILL)
        if self.method.fill > MAX_FILL:
            raise ValueError(
                f"The elimination of {size:,} species with {len(keys):,} couplings would fill at "
                f"least {self.method.fill:,} entries, above the limit of {MAX_FILL:,}. Use a "
                "coarser grid or fewer couplings, or give `vector_field` to an iterative solver."
            )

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

    @functools.cached_property
    def column_sums(self) -> Table:
        count = len(self.rows)
        return Table(self.columns, np.arange(count), -1.0, (self.size, count))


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
    method = plan.method
    if isinstance(method, Fronts):  # Columns of size 1 keep the inverse blocks in range.
        ones = jnp.ones_like(entries, shape=plan.size)
        sizes = plan.column_sums(entries) if plan.conservative else ones
        triangles, pivots = method.factor(entries / take(sizes, plan.columns))
        return triangles, sizes, 1 / sizes, pivots * sizes
    values = factor_values(method, entries)
    pivots = take(values, method.diagonal)
    inverses = divide(jnp.ones_like(pivots), pivots)
    scales = take(jnp.concatenate([inverses, np.ones(1, inverses.dtype)]), method.scales)
    return values * scales, pivots, inverses, pivots


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def factor_values(method: Elimination, entries: Entries) -> Float[Array, " places"]:
    rest = np.zeros(method.places - len(entries), entries.dtype)
    rest[-2] = 1
    return run(method.factor, jnp.concatenate([entries, rest]))


def substitute(factors: Factors, right: Species) -> Species:
    """What passes through each species: the solution, but for the diagonal factor."""
    if isinstance(factors.plan.method, Fronts):
        return factors.plan.method.solve(factors.triangles, right)
    return run(factors.plan.method.substitute, right, factors.triangles)


implicit_eliminate = jax.custom_jvp(eliminate, nondiff_argnums=(0,))
implicit_substitute = jax.custom_jvp(substitute)
"""The same two, with the derivatives of the equations that they solve."""
