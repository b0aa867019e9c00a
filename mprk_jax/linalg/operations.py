"""Lists of operations on the rows of an array, as eliminations and sparse products make them."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Int

Indices = Int[np.ndarray, " n"]

ONE, ZERO = -2, -1
"""The last two places of the factors hold these constants."""


@dataclasses.dataclass(frozen=True, eq=False)
class Operations:
    """In order, `x[target] = (x[target] - sum(f[left] * x[right])) / x[divisor]`.

    `f` holds the factors. While they are being made it is `x` itself, and only then are there
    `divisors`. A product reads `right` from another array. `owners` says which operation each
    term belongs to, and never decreases.
    """

    targets: Indices
    divisors: Indices | None
    owners: Indices
    left: Indices
    right: Indices

    @functools.cached_property
    def counts(self) -> Indices:
        return np.bincount(self.owners, minlength=len(self.targets))


def spans(starts: Indices, counts: Indices) -> Indices:
    """The ranges of these `starts` and `counts`, one after another."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
