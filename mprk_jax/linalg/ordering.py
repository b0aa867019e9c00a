"""The order of elimination that makes little fill, and the fill that it makes."""

import heapq
from typing import NamedTuple

import numpy as np
import scipy.sparse

from mprk_jax.core.types import Indices

FEW = 256
"""More species than this are eliminated in rounds, of many that do not meet."""

TILE = 1024
"""The rounds take so many neighbouring species at a time, while they are in the cache."""


class Filled(NamedTuple):
    """The place of each species in the order, and the entries off the factors' diagonal."""

    rank: Indices
    rows: Indices
    columns: Indices


def order_pivots(size: int, rows: Indices, columns: Indices, budget: float) -> Filled | None:
    """Order by Markowitz's rule, or give `None` if that takes more than `budget` products.

    Rounds halve a chain again and again. So mass is handed on, and rounded, only a few times,
    and an accelerator finds much to do at once.
    """
    graph = _graph(size, rows, columns)
    left, parts, tiles = np.arange(size), [], np.arange(size) // TILE
    while size > FEW and len(left) > 8:
        lower = graph.tocsc()
        cost = np.diff(graph.indptr).astype(np.int64) * np.diff(lower.indptr)
        chosen = _apart(graph, cost)
        if chosen.sum() < (0.02 if len(left) > FEW else 0.1) * len(left):
            break
        if (budget := budget - cost[chosen].sum()) < 0:
            return None
        i, j = graph.nonzero()
        met = chosen[i] | chosen[j]
        parts.append((left[chosen], left[i[met]], left[j[met]]))
        for pivots, others in ((i, j), (j, i)):  # What meets a pivot must come after it.
            np.maximum.at(tiles, left[others[chosen[pivots]]], tiles[left[pivots[chosen[pivots]]]])
        kept = graph[~chosen]
        rest = kept[:, ~chosen] + kept[:, chosen] @ graph[chosen][:, ~chosen]
        left = left[~chosen]
        graph = _graph(len(left), *rest.nonzero())
    if (last := _one_by_one(graph, budget)) is None:
        return None
    order, rows, columns = (left[np.array(x, int)] for x in last)
    parts.append((order, rows, columns))
    order, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    tiles[left] = size
    return Filled(np.argsort(order[np.argsort(tiles[order], kind="stable")]), rows, columns)


def _graph(size: int, rows: Indices, columns: Indices) -> scipy.sparse.csr_array:
    off = (rows != columns) & (rows < size)
    links = np.ones(off.sum(), bool), (rows[off], columns[off])
    return scipy.sparse.csr_array(links, shape=(size, size))


def _apart(graph: scipy.sparse.csr_array, cost: Indices) -> np.ndarray:
    """Cheap pivots, of which no two meet. Along a chain they are every other one."""
    size = len(cost)
    shuffled = np.random.default_rng(0).permutation(size)
    priority = np.argsort(np.lexsort((shuffled, np.arange(size) % 2, cost)))
    i, j = (graph + graph.T).nonzero()
    chosen, candidate = np.zeros(size, bool), cost <= np.quantile(cost, 0.3)
    while candidate.any():
        beaten = np.zeros(size, bool)
        beaten[i[candidate[j] & (priority[j] < priority[i])]] = True
        chosen |= candidate & ~beaten
        candidate &= ~chosen
        candidate[i[chosen[j]]] = False
    return chosen


def _one_by_one(graph: scipy.sparse.csr_array, budget: float) -> tuple[list[int], ...] | None:
    def sets(matrix: scipy.sparse.csr_array) -> list[set[int]]:
        return [set(x.tolist()) for x in np.split(matrix.indices, matrix.indptr[1:])[:-1]]

    if graph.nnz > 1e5 and graph.nnz**2 > 8 * budget * graph.shape[0]:  # Plainly too dense.
        return None
    right, below = sets(graph), sets(graph.tocsc())
    heap = [(len(a) * len(b), k) for k, (a, b) in enumerate(zip(right, below, strict=True))]
    heapq.heapify(heap)
    order: dict[int, None] = {}
    rows, columns = [], []
    while heap:
        cost, k = heapq.heappop(heap)
        if k in order or cost != len(right[k]) * len(below[k]):
            continue
        if (budget := budget - cost) < 0:
            return None
        order[k] = None
        rows += [*below[k], *[k] * len(right[k])]
        columns += [*[k] * len(below[k]), *right[k]]
        for own, others in ((right, below), (below, right)):
            for i in others[k]:
                own[i] |= own[k]
                own[i] -= {i, k}
        for i in right[k] | below[k]:
            heapq.heappush(heap, (len(right[i]) * len(below[i]), i))
    return list(order), rows, columns
