"""Exact null spaces, so that invariants come out as small whole numbers."""

import math
from fractions import Fraction

import numpy as np
from jaxtyping import Float

Sparse = dict[int, Fraction]


def left_nullspace(columns: list[Sparse], size: int) -> Float[np.ndarray, "count size"]:
    """A basis of the vectors that are orthogonal to each of the sparse `columns`."""
    basis = {i: {i: Fraction(1)} for i in range(size)}
    holders = [{i} for i in range(size)]  # The vectors that have an entry at each place.
    for column in columns:
        near = sorted(set().union(*(holders[i] for i in column)))
        products = {
            k: sum(c * basis[k][i] for i, c in column.items() if i in basis[k]) for k in near
        }
        met = [k for k in near if products[k]]
        if not met:
            continue
        # Removing the shortest, and of those the last, keeps the vectors short.
        pivot = min(reversed(met), key=lambda k: len(basis[k]))
        for k in met:
            if k != pivot:
                ratio = Fraction(products[k]) / products[pivot]
                for i, value in basis[pivot].items():
                    basis[k][i] = basis[k].get(i, 0) - ratio * value
                    holders[i].add(k)
        for i in basis.pop(pivot):
            holders[i].remove(pivot)

    result = np.zeros((len(basis), size))
    for row, vector in zip(result, basis.values(), strict=True):
        scale = math.lcm(*(value.denominator for value in vector.values()))
        row[list(vector)] = [value * (scale if scale <= 1000 else 1) for value in vector.values()]
    return result
