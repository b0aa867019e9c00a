"""Sums of many lengths, laid out for a loop that takes several at once.

Each term of a sum waits for the one before it, and the end of each sum is a branch that a processor
cannot foresee. Sums of like lengths, side by side, hide both. Each keeps the order of its terms.
"""

from typing import NamedTuple

import numpy as np

from mprk_jax.core.types import Indices
from mprk_jax.linalg.operations import Operations, spans

ABREAST = 4

NEARBY = 1024
"""Only among so many neighbours do sums change places, so that they stay in the cache."""


class Groups(NamedTuple):
    """A group takes a term for each of its sums until the last has none left, then for the others
    until the last of those has none, and so on. These are its stretches."""

    sums: Indices
    """`ABREAST` for each group, from the longest. Spare places repeat the first, with no terms."""
    bounds: Indices
    """Where each stretch starts among the `terms`, and where the last ends."""
    terms: Indices


def in_groups(counts: Indices, rounds: Indices) -> Groups:
    """For sums of these `counts`. Those of one round need nothing of each other."""
    every = np.arange(len(counts))
    rounds = np.unique(rounds + every // NEARBY * (rounds.max(initial=0) + 1), return_inverse=True)[
        1
    ]
    sizes, order = np.bincount(rounds), np.lexsort((-counts, rounds))
    room = -(-sizes // ABREAST) * ABREAST
    sums = np.full((room.sum() // ABREAST, ABREAST), -1)
    sums.flat[spans(np.cumsum(room) - room, sizes)] = order
    lengths = np.where(sums < 0, 0, counts[sums])
    stretches = np.diff(lengths[:, ::-1], prepend=0) * np.arange(ABREAST, 0, -1)

    places, lengths = np.arange(sums.size).repeat(lengths.ravel()), lengths.ravel()
    terms, turns = (
        spans(x, lengths) for x in ((np.cumsum(counts) - counts)[sums.flat], 0 * lengths)
    )
    terms = terms[np.argsort(places // ABREAST * counts.max() + turns, kind="stable")]
    return Groups(
        np.where(sums < 0, sums[:, :1], sums).ravel(), np.r_[0, stretches.cumsum()], terms
    )


def rounds_of(operations: Operations) -> Indices:
    """A new round starts at each operation that has to wait for one of the present round."""
    targets, count = operations.targets, len(operations.targets)
    every = np.arange(count)
    reads = [(operations.right, operations.owners), (targets, every)]
    if operations.divisors is not None:
        reads += [(operations.left, operations.owners), (operations.divisors, every)]
    writes, waits = np.r_[-1, np.sort(targets * count + every), -1], np.full(count, -1)
    for places, readers in reads:
        found = np.searchsorted(writes[:-1], places * count + readers)
        before, after = (writes[x] - places * count for x in (found - 1, found))
        np.maximum.at(waits, readers, before)
        is_later = (readers < after) & (after < count)
        np.maximum.at(waits, after[is_later], readers[is_later])
    starts = [0]
    for op, waited in enumerate(waits.tolist()):
        if waited >= starts[-1]:
            starts.append(op)
    return np.searchsorted(starts, every, side="right")
