"""One plan for a sparse pattern, which serves the Patankar solve and MPRosenbrock alike.

Pivots stay on the diagonal. Swapping rows would leak the rounding of large species into small.
"""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mprk_jax.core.tracing import divide, once
from mprk_jax.core.vector import Vec
from mprk_jax.linalg import kernels
from mprk_jax.linalg.elimination import Elimination
from mprk_jax.linalg.fronts import Fronts
from mprk_jax.linalg.ordering import order_pivots
from mprk_jax.linalg.table import Indices, Table, gather, take

MAX_FILL = 200_000_000
"""The most values that the dense blocks of an elimination may hold."""


def max_products(size: int) -> int:
    """An elimination of more products than this is quicker in dense blocks."""
    return 2_000_000 + 16 * size


class Plan:
    """How to solve with a matrix whose entries lie at `(rows, columns)`.

    Repeated places are one entry: `slots` says which. A `conservative` matrix is given without
    its diagonal, which is whatever makes each column sum to zero, and with one more row `size`.
    """

    def __init__(
        self, size: int, rows: Indices, columns: Indices, conservative: bool, unrolled: bool
    ) -> None:
        keys, self.slots = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
        self.rows, self.columns = rows, columns = np.divmod(keys, size)
        self.size, self.conservative, self.unrolled = size, conservative, unrolled
        self.method: Elimination | Fronts
        if filled := order_pivots(size, rows, columns, max_products(size)):
            self.method = Elimination(size, rows, columns, filled, conservative)
            return
        self.method = Fronts(size, rows, columns, conservative, MAX_FILL)
        if self.method.fill > MAX_FILL:
            raise ValueError(
                f"The elimination of {size:,} species with {len(keys):,} couplings would fill at "
                f"least {self.method.fill:,} entries, above the limit of {MAX_FILL:,}. Use a "
                "coarser grid or fewer couplings, or give `vector_field` to an iterative solver."
            )

    def factor(self, entries: Vec) -> "Factors":
        return Factors(entries, *(eliminate if self.unrolled else factor)(self, entries), self)

    def multiply(self, entries: Vec, x: Vec) -> Vec:
        """The matrix times `x`."""
        return self._sums(entries.map(operator.mul, take(x, self.columns)))

    @functools.cached_property
    def _sums(self) -> Table:
        every, inside = np.arange(len(self.rows)), np.flatnonzero(self.rows < self.size)
        lost = every[: len(every) * self.conservative]
        signs = np.repeat([1.0, -1.0], [len(inside), len(lost)])
        rows = np.r_[self.rows[inside], self.columns[lost]]
        return Table(rows, np.r_[inside, lost], signs, (self.size, len(every)))

    @functools.cached_property
    def _column_sums(self) -> Table:
        count = len(self.rows)
        return Table(self.columns, np.arange(count), -1.0, (self.size, count))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factors:
    """A matrix of `entries`, factorised."""

    entries: Vec
    values: Any
    pivots: Vec
    plan: Plan = dataclasses.field(metadata={"static": True})

    def solve(self, right: Vec, scale: Vec | None = None) -> Vec:
        """`scale * (M^-1 right)`, even where the second factor alone would overflow."""
        method, (values, inverses) = self.plan.method, self.values
        if right.unrolled:
            assert isinstance(method, Elimination)
            x = list(right.parts)
            kernels.run_unrolled(method.substitute, x, values, lambda _: None)
            through = Vec(tuple(x))
        else:
            through = Vec((solve(self, right.array),))
        if scale is not None:  # A quotient, so that a species that gives nothing keeps it all.
            divisors = inverses.map(jnp.reciprocal) if isinstance(method, Fronts) else self.pivots
            inverses = scale.map(divide, divisors)
        return inverses.map(operator.mul, through)


def _factor_unrolled(method: Elimination, entries: Vec) -> tuple[Any, Vec]:
    values: list[Any] = [
        *entries.parts,
        *[None] * (method.places - len(entries.parts) - 2),
        1,
        None,
    ]

    @functools.cache
    def inverse(place: int) -> Any:
        return divide(jnp.ones_like(values[place]), values[place])

    kernels.run_unrolled(method.factor, values, values, inverse)
    pivots = Vec(tuple(values[place] for place in method.diagonal))
    inverses: list[Any] = [*map(inverse, method.diagonal.tolist()), None]
    scaled = {}
    for place in set(method.substitute.left.tolist()):
        scale = inverses[method.scales[place]]
        scaled[place] = values[place] if scale is None else values[place] * scale
    return (scaled, Vec(tuple(inverses[:-1]))), pivots


def eliminate(plan: Plan, given: Vec) -> tuple[Any, Vec]:
    method = plan.method
    if isinstance(method, Elimination) and plan.unrolled:
        return _factor_unrolled(method, given)
    entries = given.array
    if isinstance(method, Elimination):
        rest = jnp.zeros_like(entries, shape=method.places - len(entries) - 2)
        values = jnp.concatenate([entries, rest, np.array([1, 0], entries.dtype)])
        values = kernels.run(method, "factor", values)
        pivots = gather(values, method.diagonal)
        inverses = once(jnp.concatenate([1 / pivots, jnp.ones_like(pivots[:1])]))
        return (once(values * gather(inverses, method.scales)), Vec((inverses[:-1],))), Vec(
            (pivots,)
        )
    # Columns of size 1 keep the inverse blocks in range.
    sizes = (
        plan._column_sums.dot(entries)
        if plan.conservative
        else jnp.ones_like(entries, shape=plan.size)
    )
    values, pivots = method.factor(entries / gather(sizes, plan.columns))
    return (values, Vec((1 / sizes,))), Vec((pivots * sizes,))


def substitute(plan: Plan, values: Any, right: jax.Array) -> jax.Array:
    """What passes through each species: the solution, but for a last factor of its own."""
    if isinstance(plan.method, Fronts):
        return plan.method.solve(values, right)
    return kernels.run(plan.method, "substitute", right, values)


factor = jax.custom_jvp(eliminate, nondiff_argnums=(0,))
solve = jax.custom_jvp(lambda factors, right: substitute(factors.plan, factors.values[0], right))
