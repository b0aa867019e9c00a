"""Coefficients in the forms that the predictors use."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float


def latest_last(rows: Sequence[Sequence[float]]) -> tuple[Float[np.ndarray, " stages"], ...]:
    """Over the stages of a tableau: the weights of the earlier ones, up to the one just before.

    A sum in this order has to wait only for its last term.
    """
    return tuple(np.array([np.pad(row, (len(rows) - len(row), 0)) for row in rows]).T)


def bernstein_points(powers: Float[np.ndarray, "powers stages"]) -> np.ndarray:
    """The Bernstein points after the first, of the polynomials with these coefficients."""
    degree, every = len(powers) - 1, range(len(powers))
    weights = [[math.comb(i, j) / math.comb(degree, j) for j in every] for i in every[1:]]
    return np.array(weights) @ powers
