"""Elimination in dense blocks, for patterns that fill so much that matrix products pay.

Each node of a tree, such as a nested dissection, has a front `[[A, B], [C, D]]`: its own species,
and those of its ancestors that they meet. It hands `D - C A^-1 B` to its parent. The fronts at one
depth are padded to one shape and eliminated together.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.arrays import take
from mprk_jax.core.types import Indices, PyTree, Species
from mprk_jax.linalg.table import Table

BLOCK, LINKS = 16, 4


class _Level(NamedTuple):
    """The species of each front at one depth. Padding is an index out of range."""

    own: np.ndarray
    border: np.ndarray
    entries: Indices
    places: Indices
    """Where those entries of the matrix go, in the flattened fronts."""
    rows: np.ndarray
    columns: np.ndarray
    """For each child: where its border goes among all rows, and the inverse of that."""


class Tree(NamedTuple):
    """The depth and the node of each species. The children of `n` start at `ways * n`."""

    depth: Indices
    node: Indices
    ways: int


def chain(size: int) -> Tree:
    """One front after another, which is a dense LU in blocks."""
    width = BLOCK * -(-size // (LINKS * BLOCK))
    return Tree((size - 1 - np.arange(size)) // width, np.zeros(size, int), 1)


def products_of_chain(size: int) -> float:
    return (
        size**3 * (LINKS * (LINKS + 1) * (2 * LINKS + 1) / 6 - LINKS * (LINKS - 1) / 2) / LINKS**3
    )


class Fronts:
    """The plan. Its fronts hold `fill` values and take so many `products`, or more than `limit`."""

    def __init__(
        self, tree: Tree, rows: Indices, columns: Indices, conservative: bool, limit: float
    ) -> None:
        (depth, node, ways), size = tree, len(tree.depth)
        self.size, self.conservative, self.fill, self.products = size, conservative, 0, 0
        self._sums = Table(columns, np.arange(len(rows)), -1.0, (size, len(rows)))
        self._columns = columns
        depth, node = np.append(depth, -1), np.append(node, 0)  # The outside is above the root.
        deeper = depth[rows] >= depth[columns]
        low, high = np.where(deeper, rows, columns), np.where(deeper, columns, rows)
        self.levels: list[_Level] = []
        below = np.zeros((0, 1), int)
        for d in range(depth.max(), -1, -1):
            entries, own = np.flatnonzero(depth[low] == d), np.flatnonzero(depth == d)
            child, slot = np.nonzero(below <= size)
            if ways == 1:  # What such a front hands on is then the whole of the next.
                met = np.flatnonzero(depth[: size + conservative] < d)
                fronts = np.zeros_like(met)
            else:
                met = np.r_[high[entries], below[child, slot]]
                fronts = np.r_[node[low[entries]], child // ways]
            own = _padded(node[own], own, ways**d, size, BLOCK)
            border = _padded(fronts[depth[met] < d], met[depth[met] < d], ways**d, size, 2**31)
            members = np.c_[own, border]
            count, width = members.shape
            self.fill += count * width**2
            p, q = own.size // count, border.size // count
            self.products += count * p * (p * p + p * q + q * q)
            if self.fill > limit:
                return
            keys = (np.arange(count)[:, None] * (size + 2) + members).ravel()
            order = np.argsort(keys)

            def find(
                front: np.ndarray,
                species: np.ndarray,
                keys: np.ndarray = keys,
                order: np.ndarray = order,
            ) -> Indices:
                return order[np.searchsorted(keys, front * (size + 2) + species, sorter=order)]

            i, j = (find(node[low[entries]], x[entries]) for x in (rows, columns))
            to = np.full(below.shape, count * width)
            to[child, slot] = find(child // ways, below[child, slot])
            back = np.full((len(below), width), below.shape[1])
            back[child, to[child, slot] % width] = slot
            self.levels.append(_Level(own, border, entries, i * width + j % width, to, back))
            below = border
        pivots = np.concatenate([level.own.ravel() for level in self.levels])
        self._pivots = np.argsort(pivots)[:size]

    def factor(self, entries: Float[Array, " entries"]) -> tuple[Any, Species, Species]:
        """The factors of the matrix over a size for each column, those sizes, and the pivots."""
        sizes = jnp.ones_like(entries, shape=self.size)
        if self.conservative:  # Columns of size 1 keep the inverse blocks in range.
            sizes = self._sums(entries)
            entries = entries / take(sizes, self._columns)
        factors, pivots, handed = [], [], jnp.zeros((0, 1, 1), entries.dtype)
        for own, border, used, places, rows, columns in self.levels:
            (count, p), width = own.shape, own.shape[1] + border.shape[1]
            front = _gathered(handed, rows, columns, count, width).ravel()
            front = front.at[places].add(take(entries, used), mode="promise_in_bounds")
            front = front.reshape(count, width, width)
            padding = (own > self.size).astype(entries.dtype)
            a, b, c, d = front[:, :p, :p], front[:, :p, p:], front[:, p:, :p], front[:, p:, p:]
            if self.conservative:
                inverse, pivot = _invert(a, c.sum(axis=1) - padding)
            else:
                inverse, pivot = _invert(
                    a + padding[:, None] * jnp.eye(p, dtype=a.dtype)[None], None
                )
            x = inverse @ b
            handed = d - c @ x
            factors.append((inverse, c, x))
            pivots.append(pivot.ravel())
        return factors, sizes, sizes * take(jnp.concatenate(pivots), self._pivots)

    def solve(self, factors: PyTree, right: Float[Array, " n"]) -> Float[Array, " n"]:
        def times(matrices: Array, vectors: Array) -> Array:
            return jnp.einsum("fij,fj->fi", matrices, vectors)

        def read(x: Array, places: np.ndarray) -> Array:
            return x.at[places].get(mode="fill", fill_value=0)

        parts = []
        for level, (inverse, c, _) in zip(self.levels, factors, strict=True):
            parts.append(times(inverse, read(right, level.own)))
            right = right.at[level.border].add(-times(c, parts[-1]), mode="drop")
        x = jnp.zeros_like(right)
        for level, (*_, later), part in reversed(
            list(zip(self.levels, factors, parts, strict=True))
        ):
            x = x.at[level.own].add(part - times(later, read(x, level.border)), mode="drop")
        return x


def _gathered(handed: Array, rows: Indices, columns: Indices, count: int, width: int) -> Array:
    """Fronts that hold the sum of what their children have `handed` up."""
    front, spare = jnp.zeros((count * width, width), handed.dtype), width - handed.shape[1]
    if not len(handed):
        return front
    if len(handed) == 1:
        return jnp.pad(handed[0], (0, spare)) if spare else handed[0]
    padded = jnp.pad(handed.mT, ((0, 0), (0, 1), (0, 0)))
    spread = jax.vmap(lambda x, i: x.at[i].get(mode="promise_in_bounds"))(padded, columns)
    return front.at[rows].add(spread.mT, mode="drop")


def _padded(fronts: Indices, species: Indices, count: int, size: int, unit: int) -> np.ndarray:
    """The distinct `species` of each front, as rows. Beyond `unit`, the width is a multiple."""
    fronts, species = np.divmod(np.unique(fronts * (size + 2) + species), size + 2)
    counts = np.bincount(fronts, minlength=count)
    width = max(int(counts.max()), 1)
    table = np.full((count, width if width <= unit else -(-width // unit) * unit), size + 1)
    table[fronts, np.arange(len(fronts)) - (np.cumsum(counts) - counts)[fronts]] = species
    return table


def _invert(
    a: Float[Array, "fronts p p"], outside: Float[Array, "fronts p"] | None
) -> tuple[Float[Array, "fronts p p"], Float[Array, "fronts p"]]:
    """Gauss-Jordan in blocks. With the row `outside`, each pivot is the sum of its column."""
    size = a.shape[2]
    if size == 1:
        pivot = a[:, 0] if outside is None else -outside
        return 1 / pivot[:, None], pivot
    width = BLOCK if size > BLOCK else 1
    product = jnp.matmul if width > 1 else jnp.multiply
    if outside is not None:
        a = jnp.concatenate([a, outside[:, None]], axis=1)

    def sweep(a: Array, start: Array) -> tuple[Array, Array]:
        row, column = (jax.lax.dynamic_slice_in_dim(a, start, width, axis) for axis in (1, 2))
        block = jax.lax.dynamic_slice_in_dim(row, start, width, 2)
        later = (np.arange(a.shape[1], dtype=np.int32) >= start + width)[None, :, None]
        rest = None if outside is None else jnp.where(later, column, 0).sum(axis=1)
        inverse, pivots = _invert(block, rest)
        row = jax.lax.dynamic_update_slice_in_dim(product(inverse, row), inverse, start, 2)
        a = jax.lax.dynamic_update_slice_in_dim(a, jnp.zeros_like(column), start, 2)
        return jax.lax.dynamic_update_slice_in_dim(a - product(column, row), row, start, 1), pivots

    a, pivots = jax.lax.scan(sweep, a, jnp.arange(0, size, width, dtype=np.int32))
    return a[:, :size], pivots.swapaxes(0, 1).reshape(len(a), size)
