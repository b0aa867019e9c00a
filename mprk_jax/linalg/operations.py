"""Lists of operations on the rows of an array, as eliminations and sparse products make them."""

import dataclasses
import functools

import numpy as np

from mprk_jax.core.types import Indices

ONE, ZERO = -2, -1
"""The last two places of the factors hold these constants."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Operations:
    """In order, `x[target] = (x[target] - sum(f[left] * x[right])) / x[divisor]`.

    `f` holds the factors. While they are being made it is `x` itself, and only then are there
    `divisors`. A product reads `right` from another array. `owners` says which operation each
    term belongs to, and never decreases.

    A list without divisors is linear in `x`. It is *triangular* if it writes no place twice, and
    none that it has read. Otherwise it is made of `parts` that are.
    """

    targets: Indices
    divisors: Indices | None
    owners: Indices
    left: Indices
    right: Indices
    parts: tuple["Operations", ...] = ()

    @functools.cached_property
    def counts(self) -> Indices:
        return np.bincount(self.owners, minlength=len(self.targets))

    @functools.cached_property
    def transposed(self) -> "Operations":
        if self.parts:
            return joined(*(part.transposed for part in reversed(self.parts)))
        turn = np.full(1 + max(self.targets.max(initial=0), self.right.max(initial=0)), 1)
        turn[self.targets] = -np.arange(len(self.targets))
        return triangular(turn, self.right, self.left, self.targets[self.owners])


def in_order(
    time: Indices,
    targets: Indices,
    divisors: Indices | None,
    divides: np.ndarray | bool,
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


def triangular(time: Indices, targets: Indices, left: Indices, right: Indices) -> Operations:
    """`x[target] -= f[left] * x[right]` for each term, place by place in the order of `time`.

    Each sum takes first the terms that were ready first, so that it waits only for its last.
    """
    ready = np.argsort(time[right], kind="stable")
    terms = targets[ready], left[ready], right[ready]
    return in_order(time, np.arange(len(time)), None, False, *terms)


def joined(*parts: Operations) -> Operations:
    """Triangular lists, one after another."""
    starts = np.cumsum([0, *(len(part.targets) for part in parts)])
    columns = [
        (p.targets, p.owners + s, p.left, p.right) for p, s in zip(parts, starts, strict=False)
    ]
    targets, owners, left, right = map(np.concatenate, zip(*columns, strict=True))
    return Operations(targets, None, owners, left, right, parts)


def spans(starts: Indices, counts: Indices) -> Indices:
    """The ranges of these `starts` and `counts`, one after another."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
