"""A sparse elimination as lists of operations, worked out once from its pattern."""

import functools
from typing import NamedTuple

import numpy as np

from mprk_jax.core.types import Indices
from mprk_jax.linalg.operations import ONE, Operations, in_order, joined, spans, triangular
from mprk_jax.linalg.ordering import Filled


class Tangent(NamedTuple):
    """A triangular list, which takes the tangents of the entries to those of the factors.

    With `m` the values at the places `shares` and `p` those at `pivots`, its own factors are
    `-1 / p`, then `m / p`, then all values. Each value's tangent ends at its place in `results`.
    """

    operations: Operations
    shares: Indices
    pivots: Indices
    results: Indices


class Elimination:
    """`M = L U P`, with unit triangles `L` and `U` and the pivots `P`, all kept in one array.

    The array starts with the entries `(rows, columns)` of `M`. If `M` is `conservative`, its
    columns sum to zero with the help of a row `size`, and its diagonal is not given. Each pivot
    is then the sum of its column and nothing cancels (Grassmann, Taksar and Heyman 1985).

    The species of the `tail` are not eliminated. What is left of their block is at `remaining`.
    """

    def __init__(
        self, size: int, rows: Indices, columns: Indices, filled: Filled, conservative: bool
    ) -> None:
        every = np.arange(size)
        extra = every[: size * conservative]
        given = rows * size + columns
        keys = np.r_[filled.rows * size + filled.columns, every * (size + 1), size * size + extra]
        keys = np.r_[given, np.setdiff1d(keys, given)]
        self.places, self._sorted = len(keys) + 2, np.argsort(keys)
        self._keys, self._size = keys[self._sorted], size
        self.rows, self.columns = np.divmod(keys, size)
        self.rank = np.append(filled.rank, size)
        self.diagonal = self._find(every, every)
        down, across, head = self.rank[self.rows], self.rank[self.columns], size - filled.tail
        self._below = np.flatnonzero((down > across) & (across < head))
        self._above = np.flatnonzero((down < across) & (down < head))
        self.tail = np.argsort(filled.rank)[head:]
        is_given = (down != across) | (not conservative)
        self.remaining = np.flatnonzero((down >= head) & (across >= head) & is_given)
        self.factor = self._factor(conservative)
        self.scales = np.full(self.places, size)
        """The pivot that each place is divided by once `factor` has run, or `size` for none."""
        self.scales[self._above] = self.columns[self._above]

    def _find(self, rows: Indices, columns: Indices) -> Indices:
        return self._sorted[np.searchsorted(self._keys, rows * self._size + columns)]

    def _factor(self, conservative: bool) -> Operations:
        rows, columns, below, count = self.rows, self.columns, self._below, len(self.rows)
        above = self._above[np.argsort(rows[self._above], kind="stable")]
        lengths = np.bincount(rows[above], minlength=self._size)
        meets = lengths[columns[below]]
        left = np.repeat(below, meets)
        right = above[spans((np.cumsum(lengths) - lengths)[columns[below]], meets)]
        owners = self._find(rows[left], columns[right])

        # Pivot by pivot: its row and column, then the pivot, then the column over the pivot.
        one = self.places + ONE
        targets, divisors, turn = np.arange(count), np.full(count, one), np.zeros(count, int)
        turn[self.diagonal] = 1
        if conservative:
            off = turn[owners] == 0
            owners = np.r_[owners[off], self.diagonal[columns[below]]]
            left, right = np.r_[left[off], below], np.r_[right[off], np.full(len(below), one)]
            targets, turn = np.r_[targets, below], np.r_[turn, np.full(len(below), 2)]
            divisors = np.r_[divisors, self.diagonal[columns[below]]]
        else:
            turn[below], divisors[below] = 2, self.diagonal[columns[below]]
        pivot = np.minimum(self.rank[rows], self.rank[columns])[targets]
        return in_order(3 * pivot + turn, targets, divisors, divisors != one, owners, left, right)

    @functools.cached_property
    def substitute(self) -> Operations:
        """The solve with `L U`."""
        rows, columns, rank = self.rows, self.columns, self.rank[: self._size]
        below = self._below[rows[self._below] < self._size]
        return joined(
            triangular(rank, rows[below], below, columns[below]),
            triangular(-rank, rows[self._above], self._above, columns[self._above]),
        )

    @functools.cached_property
    def tangent(self) -> Tangent:
        """The derivative of each operation of `factor`, for a conservative matrix."""
        steps, count, one = self.factor, len(self._below), self.places + ONE
        divided = self.places + np.arange(count)
        results = np.arange(self.places)
        results[self._below] = divided
        assert steps.divisors is not None
        time = np.full(self.places + count, -1)
        time[np.where(steps.divisors == one, steps.targets, results[steps.targets])] = np.arange(
            len(steps.targets)
        )
        targets, is_sum = steps.targets[steps.owners], steps.right == one
        pivots, values = self.diagonal[self.columns[self._below]], 2 * count
        terms = [  # A product has two, a pivot's sum one, and a division two.
            (targets[~is_sum], values + steps.left[~is_sum], results[steps.right[~is_sum]]),
            (targets, values + steps.right, np.where(is_sum, steps.left, results[steps.left])),
            (divided, np.arange(count), self._below),
            (divided, count + np.arange(count), pivots),
        ]
        operations = triangular(time, *map(np.concatenate, zip(*terms, strict=True)))
        return Tangent(operations, self._below, pivots, results)
