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

DENSE_SPEED = 40
"""So many products in a dense block take the time of one from a list."""

LEAST_TAIL = 150
"""A smaller block does not repay its compiling."""


class Filled(NamedTuple):
    """The place of each species in the order, and the entries off the factors' diagonal.

    The last `tail` species are left for dense blocks, after so many `products` for the others.
    """

    rank: Indices
    rows: Indices
    columns: Indices
    tail: int
    products: float


def order_pivots(size: int, rows: Indices, columns: Indices, budget: float) -> Filled:
    """Order by Markowitz's rule, until the `budget` of products is spent or the rest is dense.

    Rounds halve a chain again and again. So mass is handed on, and rounded, only a few times,
    and an accelerator finds much to do at once.
    """
    graph = _graph(size, rows, columns)
    spent = 0.0
    left, parts, tiles = np.arange(size), [], np.arange(size) // TILE
    while size > FEW and len(left) > 8:
        lower = graph.tocsc()
        cost = np.diff(graph.indptr).astype(np.int64) * np.diff(lower.indptr)
        chosen = _apart(graph, cost)
        if chosen.sum() < (0.02 if len(left) > FEW else 0.1) * len(left):
            break
        if spent + cost[chosen].sum() > budget or _is_dense(cost[chosen].max(), len(left)):
            break
        spent += cost[chosen].sum()
        i, j = graph.nonzero()
        met = chosen[i] | chosen[j]
        parts.append((left[chosen], left[i[met]], left[j[met]]))
        for pivots, others in ((i, j), (j, i)):  # What meets a pivot must come after it.
            np.maximum.at(tiles, left[others[chosen[pivots]]], tiles[left[pivots[chosen[pivots]]]])
        kept = graph[~chosen]
        rest = kept[:, ~chosen] + kept[:, chosen] @ graph[chosen][:, ~chosen]
        left = left[~chosen]
        graph = _graph(len(left), *rest.nonzero())
    *last, tail, more = _one_by_one(graph, budget - spent)
    order, rows, columns = (left[x] for x in last)
    parts.append((order, rows, columns))
    order, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    tiles[left] = size
    rank = np.argsort(order[np.argsort(tiles[order], kind="stable")])
    return Filled(rank, rows, columns, tail, spent + more)


def _is_dense(cost: float, left: int) -> bool:
    """Whether a pivot of that cost would be quicker in a dense block with all that is `left`."""
    return left > LEAST_TAIL and DENSE_SPEED * cost > left**2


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


def _one_by_one(
    graph: scipy.sparse.csr_array, budget: float
) -> tuple[Indices, Indices, Indices, int, float]:
    """The order, the entries, how many species are left at its end, and the products."""

    def sets(matrix: scipy.sparse.csr_array) -> list[set[int]]:
        return [set(x.tolist()) for x in np.split(matrix.indices, matrix.indptr[1:])[:-1]]

    size, spent = graph.shape[0], 0
    costs = np.diff(graph.indptr).astype(np.int64) * np.diff(graph.tocsc().indptr)
    if size and (costs.min() > budget or _is_dense(costs.min(), size)):
        i, j = graph.nonzero()
        return np.arange(size), i, j, size, 0
    right, below = sets(graph), sets(graph.tocsc())
    heap = sorted(zip(costs.tolist(), range(size), strict=True))
    order: dict[int, None] = {}
    rows, columns = [], []
    while heap:
        cost, k = heapq.heappop(heap)
        if k in order or cost != len(right[k]) * len(below[k]):
            continue
        if spent + cost > budget or _is_dense(cost, size - len(order)):
            break
        order[k], spent = None, spent + cost
        rows += [*below[k], *[k] * len(right[k])]
        columns += [*[k] * len(below[k]), *right[k]]
        for own, others in ((right, below), (below, right)):
            for i in others[k]:
                own[i] |= own[k]
                own[i] -= {i, k}
        for i in right[k] | below[k]:
            heapq.heappush(heap, (len(right[i]) * len(below[i]), i))
    tail = sorted(set(range(size)) - order.keys(), key=lambda k: len(right[k]) * len(below[k]))
    for k in tail:
        rows += [k] * len(right[k])
        columns += right[k]
    return (
        np.array([*order, *tail], int),
        np.array(rows, int),
        np.array(columns, int),
        len(tail),
        spent,
    )
