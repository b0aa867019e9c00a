"""A sparse elimination as lists of operations, worked out once from its pattern."""

import functools
from typing import Any

import numpy as np

from mprk_jax.linalg.operations import ONE, Indices, Operations, spans
from mprk_jax.linalg.ordering import Filled


class Elimination:
    """`M = L U P`, with unit triangles `L` and `U` and the pivots `P`, all kept in one array.

    The array starts with the entries `(rows, columns)` of `M`. If `M` is `conservative`, its
    columns sum to zero with the help of a row `size`, and its diagonal is not given. Each pivot
    is then the sum of its column and nothing cancels (Grassmann, Taksar and Heyman 1985).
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
        self._below = np.flatnonzero(self.rank[self.rows] > self.rank[self.columns])
        self._above = np.flatnonzero(self.rank[self.rows] < self.rank[self.columns])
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
        return _ordered(3 * pivot + turn, targets, divisors, divisors != one, owners, left, right)

    def _substitution(self, rows: Indices, columns: Indices) -> Operations:
        size, rank = self._size, self.rank
        terms = np.flatnonzero((self.rows < size) & (rows != columns))
        owners = rows[terms] + size * (rank[rows[terms]] < rank[columns[terms]])
        time = np.r_[rank[:size], 2 * size - rank[:size]]
        return _ordered(
            time, np.tile(np.arange(size), 2), None, False, owners, terms, columns[terms]
        )

    @functools.cached_property
    def substitute(self) -> Operations:
        """The solve with `L U`."""
        return self._substitution(self.rows, self.columns)

    @functools.cached_property
    def transposed(self) -> Operations:
        return self._substitution(self.columns, self.rows)


def _ordered(
    time: Indices,
    targets: Indices,
    divisors: Indices | None,
    divides: Any,
    owners: Indices,
    left: Indices,
    right: Indices,
) -> Operations:
    """The operations that do something, in the order of `time`."""
    busy = np.flatnonzero(divides | (np.bincount(owners, minlength=len(time)) > 0))
    busy = busy[np.argsort(time[busy], kind="stable")]
    place = np.zeros(len(time), int)
    place[busy] = np.arange(len(busy))
    terms = np.argsort(place[owners], kind="stable")
    kept = None if divisors is None else divisors[busy]
    return Operations(targets[busy], kept, place[owners][terms], left[terms], right[terms])
