"""Nested dissection: a tree of separators, in which only a node and its ancestors meet."""

import math

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from mprk_jax.core.types import Indices
from mprk_jax.linalg.fronts import Tree

LEAF = 40
"""About how many species a leaf holds."""


def dissect(size: int, rows: Indices, columns: Indices) -> Tree:
    inner = rows < size
    graph = scipy.sparse.csr_array(
        (np.ones(inner.sum()), (rows[inner], columns[inner])), (size, size)
    )
    graph = graph + graph.T
    depth, node = np.zeros(size, int), np.zeros(size, int)
    cuts = 2 * max(round(math.log(size / LEAF, 4)), 0)

    def split(members: Indices, graph: scipy.sparse.csr_array, cut: int, path: int) -> None:
        depth[members], node[members] = cut // 2, path >> cut % 2
        if cut < cuts and len(members):
            for side, part in enumerate(_halves(graph)):
                split(members[part], graph[part][:, part], cut + 1, 2 * path + side)

    degree = np.diff(graph.indptr)
    rest = np.flatnonzero(degree <= 8 * np.median(degree) + 32)  # Hubs stay at the root.
    split(rest, graph[rest][:, rest], 0, 0)
    return Tree(depth, node, 4)


def _halves(graph: scipy.sparse.csr_array) -> tuple[Indices, Indices]:
    """Two sets of like size that do not meet, and between which little is left."""
    size = graph.shape[0]
    _, component = connected_components(graph, directed=False)
    sizes = np.bincount(component)
    if sizes.max() <= 0.6 * size:
        order = np.argsort(-sizes)
        first = order[: np.argmin(abs(np.cumsum(sizes[order]) - size / 2)) + 1]
        return np.flatnonzero(np.isin(component, first)), np.flatnonzero(~np.isin(component, first))

    # Cut at one distance from a far corner.
    start, best = int(np.argmax(component == sizes.argmax())), (np.inf, np.zeros(size, int))
    for _ in range(3):
        distance = dijkstra(graph, indices=start, unweighted=True)
        start = int(np.argmax(np.where(distance < np.inf, distance, -1)))
        level = np.minimum(distance, distance[start] + 2).astype(int)
        counts = np.bincount(level)
        cost = counts + abs(2 * np.cumsum(counts) - counts - size) / 2
        if cost.min() < best[0]:
            best = cost.min(), level - cost.argmin()
    far = best[1] > 0
    if not far.any():
        return np.arange(0), np.arange(0)
    return np.flatnonzero(~far & (graph @ far.astype(float) == 0)), np.flatnonzero(far)
